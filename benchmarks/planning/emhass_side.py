"""EMHASS on one case, in its own environment: `python -m benchmarks.planning.emhass_side CASE SOLVES`.

It prints one JSON line for each solve. The first builds the model, and each other starts an hour later.
"""

import csv
import json
import logging
import resource
import sys
import time
from collections import defaultdict
from importlib.resources import files
from typing import Any

import pandas as pd
from emhass.optimization import Optimization

from benchmarks.planning.cases import CASES, SOC_END, SOC_MAX, SOC_MIN, STEP_H, STEPS, Case

STEP = pd.Timedelta(hours=STEP_H)


def _per_bank(values: list[float]) -> float | list[float]:
    return values if len(values) > 1 else values[0]


def _bank_settings(case: Case) -> dict[str, Any]:
    efficiency = _per_bank([bank.efficiency for bank in case.banks])
    return {
        "set_use_battery": True,
        "number_of_batteries": len(case.banks),
        "battery_nominal_energy_capacity": _per_bank([bank.capacity_wh for bank in case.banks]),
        "battery_charge_power_max": _per_bank([bank.power_w for bank in case.banks]),
        # Its limit is on the cells' side of the losses.
        "battery_discharge_power_max": _per_bank([bank.power_w / bank.efficiency for bank in case.banks]),
        "battery_charge_efficiency": efficiency,
        "battery_discharge_efficiency": efficiency,
        "battery_minimum_state_of_charge": SOC_MIN,
        "battery_maximum_state_of_charge": SOC_MAX,
        "battery_target_state_of_charge": SOC_END,
    }


def _load_settings(case: Case, defaults: dict[str, Any]) -> dict[str, Any]:
    loads: list[tuple[float, int, bool, dict[str, Any]]] = [
        (o.power_w, o.hours, True, {}) for o in case.on_off
    ]
    if heater := case.heater:
        room = {
            "heating_rate": heater.rise_k_per_h,
            "cooling_constant": heater.loss_per_h,
            "start_temperature": heater.start_c,
            "min_temperatures": [heater.min_c] * STEPS,
            "max_temperatures": [heater.max_c] * STEPS,
        }
        loads.append((heater.power_w, 0, False, {"thermal_config": room}))
    # Its defaults describe two loads, and each such list must have one entry per load.
    settings: dict[str, Any] = {
        key: value[:1] * len(loads)
        for key, value in defaults.items()
        if isinstance(value, list) and len(value) == 2 and not key.startswith("sensor")
    }
    keys = (
        "nominal_power_of_deferrable_loads",
        "operating_hours_of_each_deferrable_load",
        "treat_deferrable_load_as_semi_cont",
        "def_load_config",
    )
    settings |= {key: [load[column] for load in loads] for column, key in enumerate(keys)}
    return settings | {"number_of_deferrable_loads": len(loads)}


def optimiser(case: Case) -> Optimization:
    """With its shipped defaults, except that it may export from the battery and curtail PV, as ours may."""
    shipped = files("emhass") / "data"
    settings = json.loads((shipped / "config_defaults.json").read_text())
    settings |= _bank_settings(case) | _load_settings(case, settings)
    settings |= {
        "optimization_time_step": STEP,
        "num_threads": 1,  # as ours has. A second one mostly waits, which would count as CPU time
        "set_use_pv": True,
        "compute_curtailment": True,
        "set_nodischarge_to_grid": False,
        "maximum_power_from_grid": case.grid_limit_w,
        "maximum_power_to_grid": case.grid_limit_w,
    }
    groups: dict[str, dict[str, Any]] = defaultdict(dict)
    for row in csv.DictReader((shipped / "associations.csv").read_text().splitlines()):
        if row["parameter"] in settings:
            groups[row["config_categorie"]][row["parameter"]] = settings[row["parameter"]]
    return Optimization(
        groups["retrieve_hass_conf"] | {"time_zone": "UTC"},
        groups["optim_conf"] | {"def_load_config": settings["def_load_config"]},
        groups["plant_conf"],
        *("unit_load_cost", "unit_prod_price", "profit", {}, logging.getLogger("emhass")),
        num_timesteps=STEPS,
    )


def main(name: str, solves: int) -> None:
    planner = None
    for hours in range(solves):
        case = CASES[name].replanned(hours)
        times = pd.date_range(pd.Timestamp(case.start_s, unit="s", tz="UTC"), periods=STEPS, freq=STEP)
        weather = pd.DataFrame({"outdoor_temperature_forecast": case.outdoor_c}, index=times)
        started_s = time.process_time()
        planner = planner or optimiser(case)
        plan = planner.perform_optimization(
            *(weather, case.pv_w, case.load_w, case.import_price, case.export_price),
            soc_init=_per_bank([bank.soc for bank in case.banks]),
            soc_final=_per_bank([SOC_END] * len(case.banks)),
        )
        result = {
            "seconds": time.process_time() - started_s,
            "cost": case.cost(plan["P_grid"].to_numpy()) if "P_grid" in plan else None,
            "status": planner.optim_status,
            "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        }
        print(json.dumps(result), flush=True)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
