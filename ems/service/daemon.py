"""The daemon: it runs the cycle on time, plans off the event loop, and keeps its services going."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from ems.alarms import Alarms
from ems.clock import Clock
from ems.control.cycle import Cycle
from ems.control.orders import Orders
from ems.control.plant import Plant
from ems.control.record import CycleRecord
from ems.feeds.inputs import Inputs
from ems.forecast import make_forecaster
from ems.planning.plan import Plan
from ems.service.jobs import cycle_times, next_time_s
from ems.service.planning import BackgroundPlanner
from ems.service.reasons import Explainer
from ems.site import Site

log = logging.getLogger(__name__)

T = TypeVar("T")
Service = Callable[["Daemon"], Awaitable[None]]
"""Runs beside the cycle until it is cancelled. One that fails raises an alarm, and is started again."""

SERVICE_RETRY_S = (1.0, 300.0)
SERVICE_STOP_S = 10.0
# However many commands arrive, cycles out of turn come no closer than this, in real time.
WAKE_GAP_S = 0.5
LONGEST_SLEEP_S = 30.0
FAILURES_BEFORE_RELEASE = 2
# A cycle this late, in real time, is not making progress.
LATE_S = 2.0


def _tell(listeners: Sequence[Callable[[T], None]], news: T) -> None:
    for listener in listeners:
        try:
            listener(news)
        except Exception:  # control goes on, whatever becomes of those who watch it
            log.exception("A listener failed")


class Daemon:
    """Append to `services` and the `on_...` lists, then await `run`. Listeners must not block."""

    def __init__(
        self, site: Site, clock: Clock, plant: Plant, alarms: Alarms, inputs: Inputs, dry_run: bool = False
    ) -> None:
        self.site, self.clock, self.plant, self.alarms, self.dry_run = site, clock, plant, alarms, dry_run
        self.inputs, self.forecaster = inputs, make_forecaster(site, inputs, "realistic")
        self.planner = BackgroundPlanner(site, alarms, self._adopt)
        self.cycle = Cycle(site, plant, self.forecaster, alarms, self.planner.submit, switching=not dry_run)
        self.services: list[Service] = []
        self.on_cycle: list[Callable[[CycleRecord], None]] = []
        self.on_plan: list[Callable[[Plan], None]] = []
        self.on_orders: list[Callable[[Orders], None]] = []
        self.record: CycleRecord | None = None
        """The latest cycle's."""
        self.cycles = 0
        self.due_s = clock.now()
        """When the next cycle is due, or the running one was. Long past means that the cycle is stuck."""
        self.fresh_start = True
        """False if it takes over a running plant, and so skips the safe state."""
        self._explainer = Explainer(site)
        self._handing_over = self._replaced = False
        self._wake, self._stopping = asyncio.Event(), asyncio.Event()
        self._acting = asyncio.Lock()
        self._awaiting_plan, self._failures = True, 0

    @property
    def plan(self) -> Plan | None:
        return self.cycle.plan

    @property
    def orders(self) -> Orders:
        return self.cycle.orders.unexpired(self.now_s())

    def now_s(self) -> float:
        """The time that control goes by: the clock's, unless that cannot be believed."""
        return self.cycle.time_s(self.clock.now())

    @property
    def progressing(self) -> bool:
        """Cycles run, on time. A slow one makes this false for a while, so watchers must be patient."""
        on_time = -LATE_S * self.clock.speed <= self.due_s - self.clock.now() <= 2 * self.site.step_s
        return on_time and self.cycles > 0 and self._failures < FAILURES_BEFORE_RELEASE

    def record_now(self) -> CycleRecord | None:
        """The latest cycle's record, as of the latest look at the meters."""
        fresh = self.record and self.cycle.record_now()
        return fresh and self._explainer.explained(fresh, self.cycle.context)

    def set_orders(self, orders: Orders) -> None:
        """They take effect in a cycle that starts at once, and shape the very next plan."""
        self.cycle.orders = orders
        _tell(self.on_orders, orders)
        self.replan()

    def replan(self) -> None:
        self.cycle.replan()
        self._awaiting_plan = True
        self._wake.set()

    def update_inputs(self, inputs: Inputs) -> None:
        """The feeds have brought something new. The next cycle plans with it."""
        self.inputs = inputs
        self.forecaster.update(inputs)
        self.cycle.replan()

    def stop(self, hand_over: bool = False, replaced: bool = False) -> None:
        """With `hand_over`, the plant is left running as it is, for the next daemon.

        If it is `replaced` by one with other devices, that one finishes any compressor's rest.
        """
        self._handing_over, self._replaced = hand_over, replaced
        self._stopping.set()

    async def run(self) -> None:
        """Starts from the safe state and, however it ends, leaves the building in it."""
        if self.fresh_start:
            await self.plant.start()
        services = [asyncio.create_task(self._keep_running(service)) for service in self.services]
        control = asyncio.create_task(self._control())
        stopping = asyncio.create_task(self._stopping.wait())
        try:
            await asyncio.wait([control, stopping], return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in (control, stopping):
                task.cancel()
            ended, _ = await asyncio.gather(control, stopping, return_exceptions=True)
            self._handing_over &= not isinstance(ended, Exception)
            try:
                if not self._handing_over:
                    await self.plant.release()
                    if not self._replaced:
                        await self.plant.finish_rests()
            finally:
                await self._shut_down(services)
        if isinstance(ended, Exception):
            raise ended

    async def _shut_down(self, services: list[asyncio.Task[None]]) -> None:
        self.planner.close()
        for task in services:
            task.cancel()
        if services:
            await asyncio.wait(services, timeout=SERVICE_STOP_S)
        if not self._handing_over:
            await self.plant.close()

    async def _control(self) -> None:
        if self.fresh_start:
            await self.plant.release()
        async with asyncio.TaskGroup() as group:
            group.create_task(self._follow())
            trigger = cycle_times(self.site)
            while True:
                self._wake.clear()
                async with self._acting:
                    await self._run_cycle()
                # Counted from now, so a stall or a jump of the clock costs one late cycle and not a burst.
                self.due_s = next_time_s(trigger, self.clock.now())
                await self._wait()

    async def _run_cycle(self) -> None:
        try:
            self.record = self._explainer.explained(await self.cycle.run(), self.cycle.context)
        except Exception as error:  # a fault of ours must not leave outlets off with nobody deciding
            log.exception("The cycle failed")
            self._failures += 1
            self.alarms.set("cycle", f"The control cycle fails ({error!r}). See the log.")
            if self._failures == FAILURES_BEFORE_RELEASE:
                await self.cycle.stand_down(self.now_s())
            return
        self._failures = 0
        self.cycles += 1
        self.alarms.set("cycle", None)
        _tell(self.on_cycle, self.record)

    async def _wait(self) -> None:
        """Until the next cycle is due or one is asked for. Short sleeps notice a clock that has jumped."""

        async def until_due() -> None:
            while 0 < (left_s := self.due_s - self.clock.now()) <= 2 * self.site.step_s:
                await self.clock.sleep(min(left_s, LONGEST_SLEEP_S * self.clock.speed))

        async def until_woken() -> None:
            await self._wake.wait()
            with self.clock.held():
                await asyncio.sleep(gap_until_s - asyncio.get_running_loop().time())

        gap_until_s = asyncio.get_running_loop().time() + WAKE_GAP_S
        waits = [asyncio.create_task(until_due()), asyncio.create_task(until_woken())]
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in waits:
                task.cancel()

    async def _follow(self) -> None:
        # At a raised speed, real devices still need real time to answer.
        every_s = max(self.site.control.follow_seconds, 0.2 * self.clock.speed)
        while True:
            await self.clock.sleep(every_s)
            async with self._acting:
                if self._failures:
                    continue
                try:
                    await self.cycle.follow(settling_s=1.5 * every_s)
                except Exception:  # the cycle itself goes on
                    log.exception("Following the grid meter failed")

    def _adopt(self, plan: Plan) -> None:
        self.cycle.adopt(plan)
        _tell(self.on_plan, plan)
        if self._awaiting_plan and not self.planner.busy:
            self._awaiting_plan = False
            self._wake.set()

    async def _keep_running(self, service: Service) -> None:
        name = getattr(service, "__qualname__", type(service).__name__)
        retry_s, loop = SERVICE_RETRY_S[0], asyncio.get_running_loop()
        while True:
            recovered = loop.call_later(SERVICE_RETRY_S[0] * 30, self.alarms.set, f"service:{name}", None)
            try:
                await service(self)
                return
            except Exception as error:  # control does not depend on any service
                log.exception("%s failed", name)
                self.alarms.set(f"service:{name}", f"{name} failed ({type(error).__name__}). See the log.")
            finally:
                recovered.cancel()
            await asyncio.sleep(retry_s)
            retry_s = min(2 * retry_s, SERVICE_RETRY_S[1])
