"""Clocks. Everything that waits or reads the time is given one, so that a day can pass in a second."""

import asyncio
import heapq
import itertools
import time
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol


class Clock(Protocol):
    speed: float
    """Building seconds per real second. Divide a wait by it to get real time."""
    lockstep: bool = False
    """It stands still while devices are called and plans are made, as a co-simulation's clock does."""

    def now(self) -> float:
        """Seconds since the Unix epoch. It can jump either way."""

    async def sleep(self, seconds: float) -> None: ...

    def held(self) -> AbstractContextManager[None]:
        """Marks work that takes real time. A lockstep clock stands until it ends."""
        return nullcontext()

    def hold_for_plans(self, planner_idle: Callable[[], Awaitable[None]]) -> None:
        """A lockstep clock awaits this before each of its steps."""
        return

    def elapsed_in_call_s(self, real_s: float) -> float:
        """How far the clock runs on during a device call of so many real seconds."""
        return 0.0 if self.lockstep else real_s * self.speed


class SystemClock(Clock):
    speed = 1.0

    def now(self) -> float:
        return time.time()

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)


class ScaledClock(Clock):
    """Reads `start_s` at the real time `anchor_s`, and runs faster. Processes that share all three agree."""

    def __init__(self, start_s: float, speed: float, anchor_s: float | None = None) -> None:
        self.start_s, self.speed = start_s, speed
        self.anchor_s = time.time() if anchor_s is None else anchor_s

    def now(self) -> float:
        return self.start_s + (time.time() - self.anchor_s) * self.speed

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds / self.speed)


class ManualClock(Clock):
    """Moves only when told to."""

    speed = 1.0

    def __init__(self, start_s: float) -> None:
        self._start_s, self._elapsed_s = start_s, 0.0
        self._sleepers: list[tuple[float, int, asyncio.Future[None]]] = []
        self._order = itertools.count()

    def now(self) -> float:
        return self._start_s + self._elapsed_s

    async def sleep(self, seconds: float) -> None:
        woken = asyncio.get_running_loop().create_future()
        heapq.heappush(self._sleepers, (self._elapsed_s + max(seconds, 0.0), next(self._order), woken))
        await woken

    def jump(self, seconds: float) -> None:
        """Change the reading with no time passing, as a time server's correction does."""
        self._start_s += seconds

    async def advance(self, seconds: float) -> None:
        """Let time pass, waking each sleeper in turn. Work on threads or sockets is not waited for."""
        until_s = self._elapsed_s + seconds
        await self._settle()
        while self._sleepers and self._sleepers[0][0] <= until_s:
            due_s, _, woken = heapq.heappop(self._sleepers)
            if not woken.done():
                self._elapsed_s = due_s
                woken.set_result(None)
                await self._settle()
        self._elapsed_s = until_s

    @staticmethod
    async def _settle() -> None:
        # A woken task needs a few turns of the loop to reach its next wait.
        for _ in range(12):
            await asyncio.sleep(0)
