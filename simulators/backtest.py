"""The closed-loop backtest: the daemon's own cycle on the simulated building, beside two baselines."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

from ems.alarms import Alarms
from ems.clock import ManualClock
from ems.control.context import Strategy
from ems.control.cycle import Cycle
from ems.control.orders import Orders
from ems.errors import InputError
from ems.feeds.inputs import Inputs
from ems.forecast import make_forecaster, require_coverage
from ems.forecast.forecast import Forecast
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
from simulators.second_core import on_second_core

STRATEGIES: tuple[Strategy, ...] = ("mpc", "rule", "uncontrolled")
# A live battery corrects itself within seconds. Here that takes no time, and a few looks.
FOLLOW_LOOKS = 3

ForecastKind = Literal["perfect", "realistic"]
Progress = Callable[[str, float], None]
"""Told what is running, and the share of it that is done."""


def _untold(stage: str, done: float) -> None:
    """Progress that nobody watches."""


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
    progress: Progress = _untold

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
            await asyncio.sleep(0)  # nothing else here yields, and Ctrl-C waits for that
            if step % 50 == 0:
                self.progress(strategy, step / len(self.edges_s))
        await cycle.control(await plant.sense())  # a deadline at the very end is judged by the cycle after it
        self.progress(strategy, 1.0)
        return replace(recorder.result(solve_s, cycle.dispatcher.missed_wh), net_load_band_w=band.band_w)


def made_up(site: Site, inputs: Inputs) -> tuple[str, ...]:
    """The generated inputs. A zone whose model is learned is simulated as a typical room."""
    return (*inputs.generated, *(f"room {zone.name}" for zone in site.zone if zone.learned))


class _References(NamedTuple):
    """What the MPC is compared with."""

    runs: dict[str, Run]
    truth: Forecast
    bound_cost: float | None
    bound_with_demand: tuple[float, float] | None


def _references(scenario: Scenario, strategies: tuple[Strategy, ...], bound: bool) -> _References:
    site, edges_s = scenario.site, scenario.edges_s
    runs: dict[str, Run] = {name: asyncio.run(scenario.run(name)) for name in strategies if name != "mpc"}
    truth = make_forecaster(site, scenario.inputs, "perfect")
    bound_cost = with_demand = None
    if bound:
        scenario.progress("bound", 0.0)
        bound_cost = lower_bound(site, truth, edges_s)
        if site.tariff_model().demand:
            with_demand = lower_bound_with_demand(site, truth, edges_s)
        scenario.progress("bound", 1.0)
    return _References(runs, truth.forecast(edges_s[0], edges_s), bound_cost, with_demand)


def backtest(
    site: Site,
    inputs: Inputs,
    start_s: float,
    end_s: float,
    forecast: ForecastKind = "realistic",
    progress: Progress = _untold,
    strategies: tuple[Strategy, ...] = STRATEGIES,
    bound: bool = True,
    parallel: bool = False,
) -> Backtest:
    """With `parallel`, the baselines and the bound may run in a second process. The result is the same."""
    if unknown := loads_without_a_past(site):
        raise InputError("\n".join(unknown.values()))
    inputs = with_gaps_filled(site, inputs, start_s, end_s)
    require_coverage(site, inputs, start_s, end_s)
    scenario = Scenario(site, inputs, step_edges(start_s, end_s, site.step_s), forecast, progress)
    apart = partial(_references, replace(scenario, progress=_untold), strategies, bound)
    with on_second_core(apart, wanted=parallel) as wait:
        runs = {"mpc": asyncio.run(scenario.run("mpc"))} if "mpc" in strategies else {}
        references = None
        if wait:
            progress("baselines and bound", 0.0)
            references = wait()
    references = references or _references(scenario, strategies, bound)
    runs |= references.runs
    return Backtest(
        site,
        forecast,
        references.truth,
        {strategy: runs[strategy] for strategy in strategies},
        references.bound_cost,
        made_up(site, inputs),
        references.bound_with_demand,
        inputs.filled_hours,
    )
