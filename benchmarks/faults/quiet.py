"""Whether the checks cry wolf: a building with surprises and no fault, with and without them.

python -m benchmarks.faults.quiet [--days 90] [--seed 0] [--rule] [--step-minutes 6]
"""

import argparse
import sys
import time
from contextlib import suppress
from math import inf
from typing import NamedTuple

from benchmarks.faults.cases import random_site
from benchmarks.faults.thrift import ration_plans, run_cheaply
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


async def run_quietly(
    seed: int, days: int, checked: bool = True, planned: bool = True, step_minutes: int = 6
) -> Outcome:
    site = random_site(seed, step_minutes=step_minutes)
    start_s = parse_time(START, site.tz)
    inputs, clock = (
        offline_inputs(site, start_s - 8 * DAY_S, start_s + (days + 9) * DAY_S),
        ManualClock(start_s),
    )
    building, planner = Building(site, lambda *_: inputs, start_s), Planner(site, QUICK)
    alarms, raised = Alarms(clock, logged=False), []

    def note(event: str, alarm: Alarm) -> None:
        if event == "raised":
            raised.append(alarm)
            when = time.strftime("%F %R", time.gmtime(alarm.since_s))
            print(f"{when}  {alarm.id}: {alarm.message}", file=sys.stderr)

    alarms.listeners.append(note)

    def submit(request: PlanRequest) -> None:
        with suppress(PlanningError):
            cycle.adopt(planner.plan(request))

    forecaster = make_forecaster(site, inputs, "realistic" if planned else "perfect")
    cycle = Cycle(site, SimulatedPlant(building, clock), forecaster, alarms, submit, checked=checked)
    if not planned:
        ration_plans(cycle, inf)
    cpu_s = time.process_time()
    for day in range(1, days + 1):
        for _ in range(round(DAY_S / site.step_s)):
            await cycle.run()
            await pass_step(cycle, building, clock, clock.now() + site.step_s)
        if day % 10 == 0:
            print(
                f"Day {day}: bill {building.totals.cost:.2f}, CPU {time.process_time():.0f} s",
                file=sys.stderr,
            )
    return Outcome(raised, building.totals.cost, building.totals.discomfort_kh, time.process_time() - cpu_s)


def main() -> int:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.faults.quiet", description=__doc__.partition("\n")[0]
    )
    parser.add_argument("--days", type=int, default=90)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rule", action="store_true", help="make no plans, which is much faster")
    parser.add_argument("--step-minutes", type=int, default=6, help="a longer control step is faster")
    options = parser.parse_args()
    ours, plain = (
        run_cheaply(run_quietly(options.seed, options.days, checked, not options.rule, options.step_minutes))
        for checked in (True, False)
    )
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
