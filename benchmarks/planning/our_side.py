"""Our planner on one case. It is called as `emhass_side` is, and prints the same."""

import json
import resource
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.planning.cases import CASES, MIDNIGHT_S, SOC_END, SOC_MAX, SOC_MIN, STEP_H, STEPS, Case
from ems.forecast.forecast import Climate, Forecast
from ems.planning.assets.battery import BatteryState
from ems.planning.plan import Plan, PlanRequest
from ems.planning.planner import Planner
from ems.series import HOUR_S
from ems.site import Site
from ems.site.validate import validate

OFFSETS_S = HOUR_S * STEP_H * np.arange(STEPS + 1, dtype=np.float64)
SLACK_W, SLACK = 0.1, 1e-5


def site_of(case: Case) -> Site:
    """The forecasts come with each request, so the site's own sources are only placeholders."""
    all_day = {"from": "00:00", "to": "24:00"}
    band = {"soc_min": SOC_MIN, "soc_max": SOC_MAX, "soc_target": SOC_END}
    tables: dict[str, Any] = {
        "site": {"name": "bench", "timezone": "UTC", "latitude": 45.2, "longitude": 5.7},
        "tariff": {"periods": [all_day | {"per_kwh": 0}]},
        "weather": {"source": "generated"},
        "grid": {"import_limit_w": case.grid_limit_w, "export_limit_w": case.grid_limit_w},
        "pv": [{"name": "pv", "peak_w": 1, "curtailable": True}],
        "load": [{"name": "load", "generated": {"profile": "constant", "mean_w": 0}}],
        "battery": [
            {"name": f"bank{n}", "capacity_wh": bank.capacity_wh, **band}
            | dict.fromkeys(("charge_w", "discharge_w"), bank.power_w)
            | dict.fromkeys(("charge_efficiency", "discharge_efficiency"), bank.efficiency)
            for n, bank in enumerate(case.banks)
        ],
        "shiftable": [
            {
                "name": f"on-off{n}",
                "power_w": o.power_w,
                "energy_wh": o.power_w * o.hours,
                "windows": [all_day],
            }
            for n, o in enumerate(case.on_off)
        ],
    }
    if heater := case.heater:
        # The 1R1C room whose exact step is the case's.
        r_k_per_w = heater.rise_k_per_h / heater.power_w / heater.loss_per_h
        tau_s = -HOUR_S * STEP_H / np.log(1 - heater.loss_per_h * STEP_H)
        model = {"kind": "1R1C", "r_k_per_w": r_k_per_w, "c_j_per_k": float(tau_s / r_k_per_w)}
        tables["zone"] = [
            {"name": "room", "model": model, "heat_w": heater.power_w, "temperature_c": heater.start_c}
        ]
    return validate(Site, tables, "case", Path())


def request_of(case: Case) -> PlanRequest:
    none, climate = np.zeros(STEPS), {}
    if heater := case.heater:
        # EMHASS has no temperature after the last step, so that one is free here too.
        min_c = np.append(np.full(STEPS - 1, heater.min_c), 10.0)
        climate["room"] = Climate(case.outdoor_c, none, none + 1, none + 1, min_c, none + heater.max_c)
    # EMHASS may run a load anywhere in its horizon. Our windows go by the clock, so only the data rolls.
    start_s = MIDNIGHT_S if case.on_off else case.start_s
    forecast = Forecast(
        *(start_s + OFFSETS_S, case.import_price, case.export_price, none > 0, none),
        pv_w={"pv": case.pv_w},
        load_w={"load": case.load_w},
        climate=climate,
    )
    states = {f"bank{n}": BatteryState(bank.soc, SOC_MIN) for n, bank in enumerate(case.banks)}
    return PlanRequest(forecast, "cost", states)


def broken_limits(case: Case, plan: Plan) -> list[str]:
    """Replays the plan's powers through the case's own equations."""
    powers_w = {name: asset.setpoint_w for name, asset in plan.assets.items() if name != "load"}
    pv_w = powers_w.pop("pv")
    grid_w = case.load_w + sum(powers_w.values()) - pv_w
    kept = {
        "balance": np.allclose(grid_w, plan.grid_w, atol=SLACK_W),
        "grid": np.abs(grid_w).max() <= case.grid_limit_w + SLACK_W,
        "pv": np.all((pv_w >= -SLACK_W) & (pv_w <= case.pv_w + SLACK_W)),
    }
    for n, bank in enumerate(case.banks):
        power_w = powers_w[f"bank{n}"]
        gained_wh = STEP_H * np.where(power_w > 0, power_w * bank.efficiency, power_w / bank.efficiency)
        soc = bank.soc + np.cumsum(gained_wh) / bank.capacity_wh
        in_band = soc.min() >= SOC_MIN - SLACK and soc.max() <= SOC_MAX + SLACK and soc[-1] >= SOC_END - SLACK
        kept[f"bank{n}"] = in_band and np.abs(power_w).max() <= bank.power_w + SLACK_W
    for n, load in enumerate(case.on_off):
        on = powers_w[f"on-off{n}"] / load.power_w
        kept[f"on-off{n}"] = np.allclose(on, on > 0.5) and abs(on.sum() * STEP_H - load.hours) < SLACK
    if heater := case.heater:
        share, air_c = powers_w["room"] / heater.power_w, [heater.start_c]
        for heating, outdoor_c in zip(share[:-1], case.outdoor_c, strict=False):
            rate = heater.rise_k_per_h * heating - heater.loss_per_h * (air_c[-1] - outdoor_c)
            air_c.append(air_c[-1] + STEP_H * rate)
        comfortable = min(air_c) >= heater.min_c - 1e-3 and max(air_c) <= heater.max_c + 1e-3
        kept["room"] = comfortable and share.min() >= -SLACK and share.max() <= 1 + SLACK
    return [name for name, holds in kept.items() if not holds]


def main(name: str, solves: int) -> None:
    planner = Planner(site_of(CASES[name]))
    for hours in range(solves):
        case = CASES[name].replanned(hours)
        started_s = time.process_time()
        plan = planner.plan(request_of(case))
        result = {
            "cost": case.cost(plan.grid_w),
            "seconds": time.process_time() - started_s,
            "status": plan.status,
            "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        }
        print(json.dumps(result | {"broken": broken_limits(case, plan)}), flush=True)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
