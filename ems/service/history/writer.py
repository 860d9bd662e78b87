"""Carries rows from the event loop to the disk, and holds them for as long as the disk fails."""

import asyncio
import sqlite3
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from ems.alarms import Alarms
from ems.service.history.database import Database, DiskError
from ems.service.history.rows import Entry

T = TypeVar("T")

# About 10 MB, which is over three days of a classroom. Beyond it the oldest rows are dropped.
MOST_WEIGHT = 40_000


class Writer:
    def __init__(self, database: Database, alarms: Alarms) -> None:
        self.database, self._alarms = database, alarms
        self.state: dict[str, Any] = {}
        """The latest of everything that is saved by key, whether it has reached the disk or not."""
        self.days: dict[str, Any] = {}
        """Likewise, each day's totals."""
        self.waiting = asyncio.Event()
        self.on_written: list[Callable[[], None]] = []
        self.dropped = 0
        self._entries: deque[Entry] = deque()
        self._weight = 0
        self._changed: set[tuple[str, str]] = set()
        """Tables and keys."""
        self._fresh_files = 0
        self._in_turn = asyncio.Lock()
        self._thread = ThreadPoolExecutor(1, "history")

    def add(self, entry: Entry) -> None:
        self._entries.append(entry)
        self._weight += entry.weight
        self._trim()
        self.waiting.set()

    def save(self, key: str, value: Any) -> None:
        """The value is JSON, and must not be changed afterwards."""
        if self.state.get(key) != value:
            self.state[key] = value
            self._changed.add(("state", key))
            self.waiting.set()

    def save_day(self, day: str, totals: Any) -> None:
        self.days[day] = totals
        self._changed.add(("totals", day))
        self.waiting.set()

    def _trim(self) -> None:
        while self._weight > MOST_WEIGHT and len(self._entries) > 1:
            self._weight -= self._entries.popleft().weight
            self.dropped += 1

    async def use(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """One transaction, on the history's thread. Raises one of `DiskError`."""
        return await self._on_thread(self.database.use, work)

    async def close(self) -> None:
        await self._on_thread(self.database.close)

    async def _on_thread(self, work: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work, *arguments)

    async def flush(self) -> bool:
        """True once everything so far is on the disk. A caller that gives up does not stop the write."""
        return await asyncio.shield(self._flush())

    async def _flush(self) -> bool:
        async with self._in_turn:
            saved = await self._write()
            while self._fresh_files != self.database.fresh_files:
                self._fresh_files = self.database.fresh_files
                self._changed |= {("state", key) for key in self.state} | {
                    ("totals", day) for day in self.days
                }
                self._alarms.set("history:file", self.database.notice)
                saved = await self._write()
            return saved

    async def _write(self) -> bool:
        self.waiting.clear()
        entries, changed = self._entries, self._changed
        if not entries and not changed:
            return True
        self._entries, self._weight, self._changed = deque(), 0, set()
        keyed = {(table, key): (self.state if table == "state" else self.days)[key] for table, key in changed}
        try:
            await self._on_thread(self.database.write, entries, keyed)
        except DiskError as error:
            self._weight += sum(entry.weight for entry in entries)
            self._entries, self._changed = entries + self._entries, changed | self._changed
            self._trim()
            self.waiting.set()
            if self._fresh_files == self.database.fresh_files:
                self._alarms.set("history", self._problem(error))
            return False
        self._alarms.set("history", None)
        for listener in self.on_written:
            listener()
        return True

    def _problem(self, error: Exception) -> str:
        lost = "The oldest unsaved records are being lost" if self.dropped else "Records wait in memory"
        return (
            f"The history cannot be written to {self.database.path} ({getattr(error, 'strerror', error)}). "
            f"Control goes on. {lost}. Free some space, or check the folder's rights."
        )
