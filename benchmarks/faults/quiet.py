"""Whether the checks cry wolf: a building with surprises and no fault, with and without them.

python -m benchmarks.faults.quiet [--days 90] [--seed 0] [--rule]
"""

import argparse
import asyncio
import sys
import time
from contextlib import suppress
from typing import NamedTuple

from benchmarks.faults.cases import random_site
from benchmarks.verdict import Figure, report, under
from ems.alarms import Alarm, Alarms
from ems.clock import ManualClock
from ems.control.cycle import Cycle
from ems.forecast import make_forecaster
from ems.planning.plan import PlanningError, PlanRequest
from ems.planning.planner import Planner
from ems.planning.search import QUICK
from ems.series import DAY_S, parse_time
from simulators.backtest import pass_step
from simulators.building import Building
from simulators.plant import SimulatedPlant
from simulators.terminals import offline_inputs

START, MOST_ALARMS = "2025-01-06", 2


class Outcome(NamedTuple):
    alarms: list[Alarm]
    cost: float
    discomfort_kh: float
    cpu_s: float


async def run_quietly(seed: int, days: int, checked: bool = True, planned: bool = True) -> Outcome:
    site = random_site(seed)
    start_s = parse_time(START, site.tz)
    inputs, clock = (
        offline_inputs(site, start_s - 8 * DAY_S, start_s + (days + 9) * DAY_S),
        ManualClock(start_s),
    )
    building, planner = Building(site, lambda *_: inputs, start_s), Planner(site, QUICK)
    alarms, raised = Alarms(clock, logged=False), []
    alarms.listeners.append(lambda event, alarm: raised.extend([alarm] * (event == "raised")))

    def submit(request: PlanRequest) -> None:
        with suppress(PlanningError):
            if planned:
                cycle.adopt(planner.plan(request))

    forecaster = make_forecaster(site, inputs, "realistic" if planned else "perfect")
    cycle = Cycle(site, SimulatedPlant(building, clock), forecaster, alarms, submit, checked=checked)
    cpu_s = time.process_time()
    for _ in range(round(days * DAY_S / site.step_s)):
        await cycle.run()
        await pass_step(cycle, building, clock, clock.now() + site.step_s)
    return Outcome(raised, building.totals.cost, building.totals.discomfort_kh, time.process_time() - cpu_s)


def main() -> int:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.faults.quiet", description=__doc__.partition("\n")[0]
    )
    parser.add_argument("--days", type=int, default=90)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rule", action="store_true", help="make no plans, which is much faster")
    options = parser.parse_args()
    ours, plain = (
        asyncio.run(run_quietly(options.seed, options.days, checked, not options.rule))
        for checked in (True, False)
    )
    for alarm in ours.alarms:
        print(f"{time.strftime('%F %R', time.gmtime(alarm.since_s))}  {alarm.message}", file=sys.stderr)
    figures = [
        Figure("Alarms", str(len(ours.alarms)), f"at most {MOST_ALARMS}", len(ours.alarms) <= MOST_ALARMS),
        Figure("Energy bill, with the checks and without", f"{ours.cost:.2f}, {plain.cost:.2f}"),
        under("The checks add to the bill", 100 * (ours.cost / plain.cost - 1), 1, "%"),
        Figure("Discomfort, with and without", f"{ours.discomfort_kh:.0f}, {plain.discomfort_kh:.0f} K·h"),
        Figure("CPU time, with and without", f"{ours.cpu_s:.0f}, {plain.cpu_s:.0f} s"),
    ]
    return report(f"No fault for {options.days} days, on generated site {options.seed}", figures)


if __name__ == "__main__":
    sys.exit(main())
