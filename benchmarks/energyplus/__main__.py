"""`python -m benchmarks.energyplus --month M [--weather NAME] [--building school] [--json]`."""

import argparse
import asyncio
import json
import logging
import os
import sys
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from pathlib import Path
from statistics import median
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.energyplus.case import SCORED_DAYS, Case, Score
from benchmarks.energyplus.control import Control, installed_driver, site_for
from benchmarks.energyplus.engine import Bands, Model, Step, bundled
from ems.errors import InputError

# Each zone's ratings are round guesses on the high side. The office has heat pumps, and the school burns gas.
BUILDINGS: dict[str, tuple[str, dict[str, float]]] = {
    "office": ("ASHRAE901_OfficeSmall_STD2019_Denver", {"heat_w": 3000, "cool_w": 3000, "cop": 3}),
    "school": ("ASHRAE901_SchoolPrimary_STD2019_Denver", {"heat_w": 30000, "cool_w": 10000}),
}
STRATEGIES = ("schedule", "thermostat", "mpc")

Policy = Callable[[int, Step], Awaitable[Bands]]
"""From the next step's number, and what the last ended with."""


async def scored(model: Model, weather: Path, case: Case, policy: Policy) -> dict[str, Any]:
    """The scored month is a run of its own, so that every strategy starts it from the same state."""
    score, number = Score(case), 0
    for first, last in case.runs:
        with closing(model.run(weather, first, last)) as steps, suppress(StopIteration):
            step = next(steps)
            while True:
                score.add(number, step)
                number += 1
                step = steps.send(await policy(number, step))
    return {key: value for key, value in vars(score).items() if key != "case"}


async def run(strategy: str, building: str, weather: Path, case: Case) -> dict[str, Any]:
    name, equipment = BUILDINGS[building]
    model = Model(bundled("model", "*.idf", name))

    async def fixed(number: int, step: Step) -> Bands:
        return dict.fromkeys(model.zones, case.thermostat_c(number)) if strategy == "thermostat" else {}

    if strategy != "mpc":
        return await scored(model, weather, case, fixed)
    with installed_driver() as folder:
        control = Control(site_for(case, model.zones, weather, equipment, folder), case)
        try:
            result = await scored(model, weather, case, lambda number, step: control.setpoints(step))
        finally:
            await control.plant.close()
    zone_days = len(model.zones) * (case.learning_days + case.scored_days)
    return result | {
        "plan_cpu_s": {"median": median(control.plan_cpu_s), "longest": max(control.plan_cpu_s)},
        "writes_per_zone_and_day": control.driver.writes / zone_days,
        "alarms": dict(control.alarms),
        "models": {
            name: {
                "error_k": zone.model.error_k,
                "unchanged_k": zone.model.unchanged_k,
                "problem": zone.model.problem,
            }
            for name, zone in control.forecaster.zones.items()
        },
    }


def worst_week_kh(results: dict[str, dict[str, Any]]) -> float | None:
    """The most discomfort that plans add to the thermostat's in any week. None unless both were run."""
    if not {"mpc", "thermostat"} <= results.keys():
        return None
    planned, plain = (results[name]["weekly_discomfort_kh"] for name in ("mpc", "thermostat"))
    return float(max(one - other for one, other in zip(planned, plain, strict=True)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--month", type=int, required=True, choices=range(1, 13), metavar="M")
    parser.add_argument("--weather", default="Denver", help="a part of a bundled weather file's name")
    parser.add_argument("--building", choices=BUILDINGS, default="office")
    parser.add_argument("--learning-days", type=int, default=28, choices=range(57), metavar="N")
    parser.add_argument("--scored-days", type=int, default=SCORED_DAYS, choices=range(1, 29), metavar="N")
    parser.add_argument("--only", choices=STRATEGIES, nargs="+", default=STRATEGIES)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    case = Case(options.month, options.learning_days, options.scored_days)
    try:
        weather = bundled("weather", "*.epw", options.weather)
    except InputError as error:
        parser.error(str(error))
    results = {name: asyncio.run(run(name, options.building, weather, case)) for name in options.only}
    worst_kh = worst_week_kh(results)
    if options.json:
        print(
            json.dumps(
                {
                    "month": case.month,
                    "weather": weather.stem,
                    "building": options.building,
                    "strategies": results,
                    "worst_week_over_thermostat_kh": worst_kh,
                }
            )
        )
        return 0
    print(f"The {options.building} in month {case.month}, with the weather of {weather.stem}")
    for name, result in results.items():
        print(f"  {name:<12}cost {result['cost']:8.1f}   discomfort {result['discomfort_kh']:6.1f} K·h")
    if worst_kh is not None:
        print(f"In its worst week from the cold start, mpc had {worst_kh:.1f} K·h more than the thermostat.")
    if "mpc" in results:
        print(f"The longest plan took {results['mpc']['plan_cpu_s']['longest']:.2f} s of CPU.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
