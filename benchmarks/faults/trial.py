"""Runs one case: the real daemon and device layer, on the simulated driver and a manual clock."""

import asyncio
from dataclasses import replace
from typing import cast

from benchmarks.faults.cases import Case
from benchmarks.faults.judge import Judge
from ems.clock import ManualClock
from ems.control.plant import Commands
from ems.series import HOUR_S
from ems.service.assemble import build
from ems.service.daemon import Daemon
from ems.service.hardware import DevicePlant
from simulators.driver import SimulatedDriver


async def _at_rest(daemon: Daemon, running: asyncio.Task[None]) -> None:
    """Until the cycles, looks and plans that are called for have run."""
    while not running.done():
        await daemon.planner.idle()
        await asyncio.sleep(0)
        if daemon.record and not (daemon._acting.locked() or daemon._wake.is_set() or daemon.planner.busy):
            return
    running.result()


def _watch_commands(plant: DevicePlant, case: Case) -> dict[str, float | None]:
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
