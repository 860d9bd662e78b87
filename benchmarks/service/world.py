"""The soak's world: a classroom and a broker that outlive the daemon, and a time that moves when told."""

import asyncio
from collections import Counter
from contextlib import suppress
from typing import cast

from benchmarks.faults.thrift import ration_plans
from benchmarks.service.processes import PATIENCE_S, Process, until
from ems.clock import ManualClock
from ems.control.record import CycleRecord
from ems.service.assemble import assemble
from ems.service.hardware import DevicePlant
from ems.service.history.keeper import History
from ems.site import Site
from simulators.driver import SimulatedDriver
from simulators.faults import READING_FAULTS
from simulators.terminals import Terminals


class TrueClock(ManualClock):
    """The building's time, which a wrong setting of the server's clock does not change."""

    def __init__(self, server: ManualClock) -> None:
        super().__init__(0.0)
        self._server, self.skew_s = server, 0.0

    def now(self) -> float:
        return self._server.now() - self.skew_s

    def set_server_by(self, seconds: float) -> None:
        self._server.jump(seconds)
        self.skew_s += seconds


class World:
    def __init__(self, site: Site, broker: Process, start_s: float, plans_apart_s: float = 0.0) -> None:
        self._plans_apart_s = plans_apart_s
        self.site, self.broker, self.clock = site, broker, ManualClock(start_s)
        self.true_clock = TrueClock(self.clock)
        self.terminals = Terminals(site, self.true_clock)
        self.counts: Counter[str] = Counter()
        self.alarms_seen: Counter[str] = Counter()
        self._cycled = asyncio.Event()
        self._cycled_s: float | None = None

    async def start_daemon(self) -> None:
        self.daemon = daemon = assemble(self.site, self.clock)
        if self._plans_apart_s:
            ration_plans(daemon.cycle, self._plans_apart_s)
        (driver,) = cast(DevicePlant, daemon.plant).drivers.values()
        self.driver = cast(SimulatedDriver, driver)
        self.driver.terminals = self.terminals
        owners = (getattr(listener, "__self__", None) for listener in daemon.on_cycle)
        self._history = next(owner for owner in owners if isinstance(owner, History))
        daemon.on_cycle.append(self._note_cycle)
        daemon.on_plan.append(lambda _: self.counts.update(["plans"]))
        daemon.alarms.listeners.append(
            lambda event, alarm: self.alarms_seen.update([alarm.id.partition(":")[0]] * (event == "raised"))
        )
        self._running = asyncio.create_task(daemon.run())
        await until(lambda: daemon.record or self._running.done())
        await daemon.planner.idle()

    async def stop_daemon(self, release: bool = True) -> None:
        """Without `release` the outlets stay as they are, as after a power cut at the server."""
        self.daemon.stop(hand_over=not release)
        await self._running
        if not release:
            await self.daemon.plant.close()

    @property
    def bills(self) -> tuple[float, float]:
        """The energy bill so far: as the daemon has it, and in truth."""
        self.terminals.catch_up(exactly=True)
        return self._history.totals.of("all").get("cost", 0.0), self.terminals.building.totals.cost

    @property
    def is_billable(self) -> bool:
        """Whether the grid meter is sound and reachable, and the server knows the time and so the price."""
        faults = self.terminals.building.faults
        lying = any(fault.kind in READING_FAULTS and "grid" in fault.names for fault in faults)
        return not (lying or self.driver.down or "grid" in self.driver.silent or self.true_clock.skew_s)

    def _note_cycle(self, _: CycleRecord) -> None:
        self._cycled_s = self.clock.now()
        self._cycled.set()

    async def step(self) -> None:
        """To the next round time on the server's clock, at which a cycle must end."""
        due_s = (self.clock.now() // self.site.step_s + 1) * self.site.step_s
        self._cycled_s = None
        await self.clock.advance(due_s - self.clock.now())
        with suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE_S):
                while self._cycled_s != due_s and "cycle" not in self.daemon.alarms.active:
                    self._cycled.clear()
                    await self._cycled.wait()
        if self._running.done():
            self._running.result()
        self.counts["cycles" if self._cycled_s == due_s else "missed cycles"] += 1
        await self.daemon.planner.idle()
