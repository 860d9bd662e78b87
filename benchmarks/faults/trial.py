"""Runs one case: the real daemon and device layer, on the simulated driver and a manual clock."""

import asyncio
from contextlib import suppress
from dataclasses import replace
from typing import cast

from benchmarks.faults.cases import Case
from benchmarks.faults.judge import Judge
from ems.alarms import Alarms
from ems.clock import ManualClock
from ems.control.cycle import Cycle
from ems.control.orders import Orders
from ems.control.plant import Commands, Plant
from ems.forecast import make_forecaster
from ems.planning.plan import PlanningError, PlanRequest
from ems.planning.planner import Planner
from ems.planning.search import QUICK
from ems.series import DAY_S, HOUR_S
from ems.service.assemble import build
from ems.service.daemon import Daemon
from ems.service.hardware import DevicePlant
from simulators.building import Building
from simulators.driver import SimulatedDriver
from simulators.plant import SimulatedPlant
from simulators.terminals import offline_inputs


async def _at_rest(daemon: Daemon, running: asyncio.Task[None]) -> None:
    """Until the cycles, looks and plans that are called for have run."""
    while not running.done():
        await daemon.planner.idle()
        await asyncio.sleep(0)
        if daemon.record and not (daemon._acting.locked() or daemon._wake.is_set() or daemon.planner.busy):
            return
    running.result()


def _watch_commands(plant: Plant, case: Case) -> dict[str, float | None]:
    """The last set-point that each asset was sent. A laptop's outlet counts as 1 or 0."""
    asked_w: dict[str, float | None] = {}
    act, laptops = plant.act, {fleet.name: fleet.laptop_names for fleet in case.site.fleet}

    async def noting(commands: Commands) -> None:
        asked_w.update(commands.power_w)
        for fleet, on in commands.outlets.items():
            asked_w.update(zip(laptops[fleet], map(float, on), strict=True))
        await act(commands)

    plant.act = noting  # type: ignore[method-assign]
    return asked_w


async def run_case_directly(case: Case, planned: bool = True) -> Judge:
    """Several times as fast: the cycle on the backtest's plant, which raises no alarm for a silent device."""
    site, clock, look_s = case.site, ManualClock(case.start_s), case.site.control.follow_seconds
    inputs = offline_inputs(site, case.start_s - 2 * DAY_S, case.start_s + 9 * DAY_S)
    building, alarms, planner = (
        Building(site, lambda *_: inputs, case.start_s),
        Alarms(clock),
        Planner(site, QUICK),
    )
    plant = SimulatedPlant(building, clock)

    def submit(request: PlanRequest) -> None:
        with suppress(PlanningError):
            if planned:
                cycle.adopt(planner.plan(request))

    cycle = Cycle(
        site, plant, make_forecaster(site, inputs, "realistic" if planned else "perfect"), alarms, submit
    )
    cycle.orders = Orders(overrides=(case.hold,) if case.hold else ())
    for fault in case.faults:
        building.schedule(fault)
    judge, asked_w = Judge(case, building, unnamed=("silent", "trip")), _watch_commands(plant, case)
    for look in range(round(case.hours * HOUR_S / look_s)):
        await (cycle.follow(1.5 * look_s) if look % round(site.step_s / look_s) else cycle.run())
        clock.jump(look_s / 2)
        building.advance_to(clock.now())
        judge.look(look_s, alarms.active.values(), asked_w)
        clock.jump(look_s / 2)
    return judge


async def run_case(case: Case) -> Judge:
    clock, look_s = ManualClock(case.start_s), case.site.control.follow_seconds
    daemon = build(case.site, clock)
    plant = cast(DevicePlant, daemon.plant)
    building = cast(SimulatedDriver, plant.drivers["simulated"]).building
    for fault in case.faults:
        building.schedule(fault)
    if case.hold:
        daemon.cycle.orders = replace(daemon.orders, overrides=(case.hold,))
    judge, asked_w = Judge(case, building), _watch_commands(plant, case)
    running = asyncio.create_task(daemon.run())
    try:
        await _at_rest(daemon, running)
        for _ in range(round(case.hours * HOUR_S / look_s)):
            # Halfway between looks, a device that lags has followed the last one.
            for judged in (True, False):
                await clock.advance(look_s / 2)
                await _at_rest(daemon, running)
                if judged:
                    building.advance_to(clock.now())
                    judge.look(look_s, daemon.alarms.active.values(), asked_w)
    finally:
        daemon.stop(hand_over=True)
        await running
        await plant.close()
    return judge
