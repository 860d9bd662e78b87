"""What outlets and set-points share: one writer per device, and the order in which writes go out."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from typing import Any

from ems.alarms import Alarms
from ems.clock import Clock
from ems.service.hardware.contact import Contact, Tasks, pause
from ems.service.hardware.wiring import Endpoint

CUTS_FIRST_S = 30.0
HURRIED_PAUSE_S, SHORTEST_HURRIED_PAUSE_S = 2.0, 0.15
HURRIED_FAILURES = 5


class Switchboard:
    """Cuts go out before anything is turned on, and outlets come on one by one, to spare the breaker."""

    def __init__(self, clock: Clock, alarms: Alarms, step_s: float, gap_s: float) -> None:
        self.clock, self.alarms, self.step_s = clock, alarms, step_s
        self.tasks = Tasks()
        self.hurried = False
        """During a release. Pauses are then short, and a stop never waits on a clock that may stand still."""
        self.commanded_s = self.changed_s = -float("inf")
        """When commands last came, and when a write last changed what a device does."""
        self._gap_s = gap_s
        self._turn = asyncio.Lock()
        self._cutting: set[object] = set()

    def cutting(self, actuator: object, under_way: bool) -> None:
        (self._cutting.add if under_way else self._cutting.discard)(actuator)

    async def clear(self) -> None:
        """Drop every write that is waiting or under way."""
        await self.tasks.cancel()
        self._cutting.clear()

    async def after_cuts(self) -> None:
        """A cut that hangs holds the others back only for so long."""
        await asyncio.sleep(0)
        for _ in range(3):  # enough turns of the loop for a cut that needs no waiting
            if self._cutting:
                await asyncio.sleep(0)
        deadline_s = self.clock.now() + CUTS_FIRST_S
        while self._cutting and not self.hurried and 0 < deadline_s - self.clock.now() <= CUTS_FIRST_S:
            await pause(self.clock, 0.5)

    async def take_turn(self) -> None:
        await self.after_cuts()
        if self._gap_s:
            async with self._turn:
                await self._sleep(self._gap_s)

    async def pause(self, seconds: float) -> None:
        if not self.hurried:
            await pause(self.clock, seconds)
        else:
            await self._sleep(min(seconds, HURRIED_PAUSE_S), SHORTEST_HURRIED_PAUSE_S)

    async def _sleep(self, seconds: float, shortest_real_s: float = 0.0) -> None:
        # A rig's clock runs for as long as it is followed, and would run far during a pause in real time.
        if self.hurried and not self.clock.lockstep:
            await asyncio.sleep(max(seconds / self.clock.speed, shortest_real_s))
        else:
            await self.clock.sleep(seconds)


class Actuator(ABC):
    def __init__(self, endpoint: Endpoint, board: Switchboard, safe_state: str) -> None:
        self.endpoint, self.safe_state, self._board = endpoint, safe_state, board
        self.contact = Contact(endpoint, board.clock, polled=False)
        self.task: asyncio.Task[Any] | None = None
        self.settled = False
        """The wanted state was written, and nothing says that it was ignored."""
        self.disobeys: str | None = None
        self._one_write = asyncio.Lock()

    @abstractmethod
    def command(self, power_w: float | None) -> None:
        """Returns at once. None hands the device back to its own control."""

    @abstractmethod
    def upkeep(self, now_s: float) -> None:
        """Write again, if a timer or the latest readings call for it."""

    @abstractmethod
    def make_safe(self) -> None: ...

    @abstractmethod
    async def _drive(self) -> None:
        """Bring the device to the wanted state."""

    @property
    def busy(self) -> bool:
        return self.task is not None and not self.task.done()

    def restart(self) -> None:
        if self.task:
            self.task.cancel()
        self.settled = False
        self.task = self._board.tasks.spawn(self._drive())

    async def _write(self, call: Callable[[], Awaitable[object]]) -> bool:
        """Retries with back-off. It gives up only during a release."""
        failures = 0
        # A new command ends this task, but must not cut a frame in two.
        while not await asyncio.shield(self._board.tasks.spawn(self._write_once(call))):
            failures += 1
            if self._board.hurried and failures >= HURRIED_FAILURES:
                return False
            await self._board.pause(self._retry_s)
        return True

    @property
    def _retry_s(self) -> float:
        return self.contact.back_off_s

    async def _write_once(self, call: Callable[[], Awaitable[object]]) -> bool:
        try:
            async with self._one_write:
                return await self.contact.attempt(call)
        finally:
            self._board.cutting(self, False)

    def _report(self, disobeys: str | None) -> None:
        self.disobeys = disobeys
        label = self.endpoint.label
        self._board.alarms.set(f"stuck:{label}", disobeys and f"{label} {disobeys}")
