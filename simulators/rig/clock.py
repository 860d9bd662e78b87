"""The rig's clock at raised speed. It goes from one piece of work to the next, its own or a follower's."""

import asyncio
import fcntl
import json
import math
import socket
import sys
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ems.errors import InputError
from ems.service.hardware.rig_clock import (
    FILE_NAME,
    HOST,
    LONGEST_TICK_REAL_S,
    PATIENCE_REAL_S,
    VERSION,
    SteppedClock,
    try_lock,
)

# After waiting for a follower, it makes up this much real time at most.
CATCH_UP_REAL_S = 2.0


@dataclass(eq=False)
class _Follower:
    writer: asyncio.StreamWriter
    told_real_s: float = 0.0
    idle_until_s: float | None = None
    """None while it works."""

    def tell(self, now_s: float) -> None:
        self.told_real_s, self.idle_until_s = time.monotonic(), None
        self.writer.write(f"{now_s!r}\n".encode())

    @property
    def awaited(self) -> bool:
        """One that hangs is left behind, as a real building would leave it."""
        return self.idle_until_s is None and time.monotonic() - self.told_real_s < PATIENCE_REAL_S


class LeadingClock(SteppedClock):
    """It stands until `begin` or the first follower, and again at `end_s`."""

    def __init__(self, start_s: float, speed: float, end_s: float = math.inf) -> None:
        super().__init__(start_s, speed)
        self._end_s = end_s
        self._real_s: float | None = None
        """When `now_s` was due."""
        self._listener: socket.socket | None = None
        self._followers: set[_Follower] = set()

    def begin(self) -> None:
        if self._real_s is None:
            self._real_s = time.monotonic()

    def on_contact(self) -> None:
        if self._real_s is None:
            print("A client does not follow this clock. If it is `ems run`, start it again.", file=sys.stderr)
        self.begin()

    @contextmanager
    def shared(self, state_dir: Path) -> Iterator[None]:
        """Meanwhile, the site's other commands find this clock."""
        path = state_dir / FILE_NAME
        state_dir.mkdir(parents=True, exist_ok=True)
        with path.open("a") as file, socket.create_server((HOST, 0)) as self._listener:
            for _ in range(5):  # a command that is looking for a rig holds the lock for an instant
                if try_lock(file.fileno(), fcntl.LOCK_EX):
                    break
                time.sleep(0.02)
            else:
                raise InputError(f"Another rig is running this site, and holds {path}. Stop it first.")
            port = self._listener.getsockname()[1]
            path.write_text(json.dumps({"version": VERSION, "speed": self.speed, "port": port}))
            yield

    async def lead(self, deliver: Callable[[], Awaitable[None]]) -> None:
        """`deliver` returns once all that the devices have sent so far has arrived."""
        server = await asyncio.start_server(self._hear, sock=self._listener)
        try:
            while True:
                while any(follower.awaited for follower in self._followers):
                    await self._stirs(LONGEST_TICK_REAL_S)
                self._wake()
                await self._calm()
                await deliver()
                await self._calm()
                await self._advance()
        finally:
            server.close()
            for follower in self._followers:
                follower.writer.close()

    async def _advance(self) -> None:
        """To the next work, at its due real time, unless something new comes up first."""
        if self._real_s is None or self.now_s >= self._end_s:
            await asyncio.sleep(LONGEST_TICK_REAL_S)
            return
        if any(follower.awaited for follower in self._followers):
            return
        idle = {f: f.idle_until_s for f in self._followers if f.idle_until_s is not None}
        tick_s = self.now_s + LONGEST_TICK_REAL_S * self.speed
        next_s = max(min(self._due_s, self._end_s, tick_s, *idle.values()), self.now_s)
        real_s = max(self._real_s, time.monotonic() - CATCH_UP_REAL_S) + (next_s - self.now_s) / self.speed
        if (left_s := real_s - time.monotonic()) > 0 and await self._stirs(left_s):
            return
        self.now_s, self._real_s = next_s, real_s
        for follower in idle.keys() & self._followers:
            follower.tell(next_s)

    async def _stirs(self, within_real_s: float) -> bool:
        self._stirred.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(within_real_s):
                await self._stirred.wait()
        return self._stirred.is_set()

    async def _hear(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        follower = _Follower(writer)
        self._followers.add(follower)
        follower.tell(self.now_s)
        self.begin()
        # Python 3.11 logs a connection's task that ends cancelled.
        with suppress(OSError, ValueError, asyncio.CancelledError):
            while True:
                self._stirred.set()
                follower.idle_until_s = float(await reader.readline())
        self._followers.discard(follower)
        self._stirred.set()
        writer.close()
