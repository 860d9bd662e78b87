"""The closed-loop backtest: the daemon's own cycle on the simulated building, beside two baselines."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

from ems.alarms import Alarms
from ems.clock import ManualClock
from ems.control.context import Strategy
from ems.control.cycle import Cycle
from ems.control.orders import Orders
from ems.errors import InputError
from ems.feeds.inputs import Inputs
from ems.forecast import make_forecaster, require_coverage
from ems.forecast.gaps import with_gaps_filled
from ems.forecast.plausibility import loads_without_a_past
from ems.planning.bound import lower_bound, lower_bound_with_demand
from ems.planning.plan import PlanningError, PlanRequest
from ems.planning.planner import Planner
from ems.planning.search import QUICK
from ems.reports.results import Backtest, Run
from ems.series import Floats, step_edges
from ems.site import Site
from simulators.band import BandRecorder
from simulators.building import Building
from simulators.plant import SimulatedPlant
from simulators.recorder import RunRecorder

STRATEGIES: tuple[Strategy, ...] = ("mpc", "rule", "uncontrolled")
# A live battery corrects itself within seconds. Here that takes no time, and a few looks.
FOLLOW_LOOKS = 3

ForecastKind = Literal["perfect", "realistic"]
Progress = Callable[[str, float], None]
"""Told what is running, and the share of it that is done."""


async def _follow(cycle: Cycle) -> None:
    # Where devices lag, each correction brings another look, and noise would keep that going.
    settling_s = lag_s + 0.5 if (lag_s := cycle.site.simulation.lag_seconds) else 0.0
    for _ in range(FOLLOW_LOOKS):
        if not await cycle.follow(settling_s):
            break


async def pass_step(cycle: Cycle, building: Building, clock: ManualClock, end_s: float) -> None:
    """The fast loop, up to the next cycle. To save time, it looks only on a change or when it asks to."""
    await _follow(cycle)
    while (next_s := min(building.steady_until_s, max(cycle.look_again_s, clock.now() + 1))) < end_s - 1:
        clock.jump(next_s - clock.now())
        building.advance_to(clock.now())
        await _follow(cycle)
    clock.jump(end_s - clock.now())


@dataclass
class Scenario:
    site: Site
    inputs: Inputs
    edges_s: Floats
    forecast: ForecastKind = "realistic"
    progress: Progress = field(default=lambda stage, done: None)

    async def run(self, strategy: Strategy, orders: Orders | None = None) -> Run:
        """Plans are made between two steps, so the result does not depend on the machine's speed."""
        site, start_s = self.site, float(self.edges_s[0])
        clock, planner = ManualClock(start_s), Planner(site, QUICK)
        building = Building(site, lambda start_s, end_s: self.inputs, start_s)
        recorder, band, solve_s = RunRecorder(building, self.edges_s), BandRecorder(self.edges_s), []

        def submit(request: PlanRequest) -> None:
            try:
                plan = planner.plan(request)
            except PlanningError:
                return  # as on a live site, the last plan or the rule serves
            solve_s.append(plan.solve_s)
            band.note(plan)
            cycle.adopt(plan)

        # A baseline looks ahead only for its thermostats, and then knows no more than the MPC does.
        forecaster = make_forecaster(
            site, self.inputs, self.forecast if strategy == "mpc" or site.zone else "perfect"
        )
        plant, alarms = SimulatedPlant(building, clock), Alarms(clock, logged=False)
        cycle = Cycle(
            site, plant, forecaster, alarms, submit, strategy=strategy, origin_s=start_s, from_site_file=True
        )
        cycle.orders = orders or Orders()
        for step, end_s in enumerate(self.edges_s[1:].tolist()):
            await cycle.control(await plant.sense())
            await pass_step(cycle, building, clock, end_s)
            recorder.advance()
            if step % 50 == 0:
                self.progress(strategy, step / len(self.edges_s))
        await cycle.control(await plant.sense())  # a deadline at the very end is judged by the cycle after it
        self.progress(strategy, 1.0)
        return replace(recorder.result(solve_s, cycle.dispatcher.missed_wh), net_load_band_w=band.band_w)


def made_up(site: Site, inputs: Inputs) -> tuple[str, ...]:
    """The generated inputs. A zone whose model is learned is simulated as a typical room."""
    return (*inputs.generated, *(f"room {zone.name}" for zone in site.zone if zone.learned))


def backtest(
    site: Site,
    inputs: Inputs,
    start_s: float,
    end_s: float,
    forecast: ForecastKind = "realistic",
    progress: Progress = lambda stage, done: None,
    strategies: tuple[Strategy, ...] = STRATEGIES,
    bound: bool = True,
) -> Backtest:
    if unknown := loads_without_a_past(site):
        raise InputError("\n".join(unknown.values()))
    inputs = with_gaps_filled(site, inputs, start_s, end_s)
    require_coverage(site, inputs, start_s, end_s)
    scenario = Scenario(site, inputs, step_edges(start_s, end_s, site.step_s), forecast, progress)
    truth = make_forecaster(site, inputs, "perfect")
    runs: dict[str, Run] = {strategy: asyncio.run(scenario.run(strategy)) for strategy in strategies}
    bound_cost = with_demand = None
    if bound:
        progress("bound", 0.0)
        bound_cost = lower_bound(site, truth, scenario.edges_s)
        if site.tariff_model().demand:
            with_demand = lower_bound_with_demand(site, truth, scenario.edges_s)
        progress("bound", 1.0)
    return Backtest(
        site,
        forecast,
        truth.forecast(start_s, scenario.edges_s),
        runs,
        bound_cost,
        made_up(site, inputs),
        with_demand,
        inputs.filled_hours,
    )
