"""Follows the clock of a running `ems rig`, which skips only the time in which we have nothing to do.

A file in the state folder names a loopback port. There, in turn, the rig sends the time, and we answer with
the time of our next work once the present work is done. So a busy machine makes a run longer, not different.
"""

import asyncio
import fcntl
import json
import logging
import math
import socket
import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from ems.clock import Clock, SystemClock
from ems.errors import InputError
from ems.series import iso
from ems.site import Site

log = logging.getLogger(__name__)

FILE_NAME, VERSION, HOST = "rig-clock.json", 1, "127.0.0.1"
LONGEST_TICK_REAL_S = 0.1
PATIENCE_REAL_S = 60.0
# Every sleep ends this late, so what the devices send at the same time has come first.
LATE_S = 0.01
# Enough turns of the loop for a woken task to reach its next wait.
CALM_TURNS = 16

_in_call = ContextVar("in_call", default=False)


class SteppedClock(Clock):
    """It stands still until its owner sets `now_s`."""

    def __init__(self, start_s: float, speed: float) -> None:
        self.now_s, self.speed = start_s, speed
        self._sleepers: dict[asyncio.Future[None], float] = {}
        self._stirred = asyncio.Event()

    def now(self) -> float:
        return self.now_s

    async def sleep(self, seconds: float) -> None:
        woken = asyncio.get_running_loop().create_future()
        self._sleepers[woken] = self.now_s + seconds
        self._stirred.set()
        try:
            await woken
        finally:
            del self._sleepers[woken]

    @property
    def _due_s(self) -> float:
        return min(self._sleepers.values(), default=math.inf)

    def _wake(self) -> None:
        for woken, due_s in self._sleepers.items():
            if due_s <= self.now_s and not woken.done():
                woken.set_result(None)

    @staticmethod
    async def _calm() -> None:
        for _ in range(CALM_TURNS):
            await asyncio.sleep(0)


class FollowingClock(SteppedClock):
    """If the rig ends, it runs on alone."""

    lockstep = True

    def __init__(self, rig: socket.socket, start_s: float, speed: float) -> None:
        super().__init__(start_s, speed)
        self._planner_idle: Callable[[], Awaitable[None]] = self._calm
        self._rig = rig
        self._following: asyncio.Task[None] | None = None
        self._calls = self._calls_asleep = 0

    async def sleep(self, seconds: float) -> None:
        # A driver that paces its commands needs time to pass, although its calls are under way.
        self._start()
        self._calls_asleep += _in_call.get()
        try:
            await super().sleep(seconds + LATE_S)
        finally:
            self._calls_asleep -= _in_call.get()

    def hold_for_plans(self, planner_idle: Callable[[], Awaitable[None]]) -> None:
        self._planner_idle = planner_idle

    @contextmanager
    def held(self) -> Iterator[None]:
        self._start()
        self._calls += 1
        token = _in_call.set(True)
        try:
            yield
        finally:
            _in_call.reset(token)
            self._calls -= 1
            self._stirred.set()

    def _start(self) -> None:
        self._following = self._following or asyncio.create_task(self._follow())

    async def _follow(self) -> None:
        with self._rig, suppress(OSError, ValueError):
            reader, writer = await asyncio.open_connection(sock=self._rig)
            try:
                while True:
                    await self._until_idle()
                    writer.write(f"{self._due_s!r}\n".encode())
                    self.now_s = float(await reader.readline())
                    await self._calm()  # for what the devices sent before it
            finally:
                writer.close()
        log.warning("The rig has ended. Start this command again after the next rig, to follow its clock.")
        while True:
            await self._until_idle()
            next_s = min(self._due_s, self.now_s + LONGEST_TICK_REAL_S * self.speed)
            await asyncio.sleep((next_s - self.now_s) / self.speed)
            self.now_s = max(next_s, self.now_s)

    async def _until_idle(self) -> None:
        while True:
            self._wake()
            self._stirred.clear()
            await self._calm()
            await self._planner_idle()
            await self._calm()
            if self._stirred.is_set():
                continue
            if self._calls_asleep or not self._calls:
                return
            await self._stirred.wait()


def site_clock(site: Site) -> Clock:
    """The clock of the rig that is serving this site, which it says, or else the system's."""
    path = site.state_dir / FILE_NAME
    try:
        with path.open() as file:
            # A rig keeps the file locked, so one that a killed rig left behind is ignored.
            if try_lock(file.fileno(), fcntl.LOCK_SH):
                return SystemClock()
            text = file.read()
    except OSError:
        return SystemClock()
    try:
        fields = json.loads(text)
        if fields["version"] != VERSION:
            raise ValueError("it is of another version")
        rig = socket.create_connection((HOST, fields["port"]), PATIENCE_REAL_S)
        with rig.makefile("rb", buffering=0) as lines:
            clock = FollowingClock(rig, float(lines.readline()), fields["speed"])
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{path}: the rig that is running cannot be followed ({error}). Restart it."
        ) from None
    print(f"Following the rig's clock: {iso(clock.now(), site.tz)}, at {clock.speed:g}x.", file=sys.stderr)
    return clock


def try_lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
