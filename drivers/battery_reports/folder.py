"""A drop folder. A report is as old as its file."""

import asyncio
import codecs
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from drivers.battery_reports.inbox import Inbox
from drivers.link import reason
from ems.clock import Clock

UNFINISHED = (".tmp", ".part", ".partial", ".swp")
CLOCK_SKEW_S = 60


@dataclass(frozen=True)
class Dropped:
    inbox: Inbox
    path: Path
    modified_s: float
    content: bytes | OSError


class DropFolder:
    def __init__(self, path: Path, inboxes: Mapping[str, Inbox], max_bytes: int, clock: Clock) -> None:
        self.path, self._inboxes, self._max_bytes, self._clock = path, inboxes, max_bytes, clock
        self.problem: str | None = None
        self._versions: dict[Path, tuple[int, int]] = {}
        self._watched = False
        self._scan: asyncio.Task[None] | None = None

    async def refresh(self, within_s: float) -> None:
        """All the laptops share one scan. It is on a thread, since a network share can hang."""
        if self._scan is None or self._scan.done():
            self._scan = asyncio.create_task(self._collect())
        done, _ = await asyncio.wait([self._scan], timeout=within_s)
        if done:
            done.pop().result()
        else:
            self.problem = f"{self.path} does not respond. Check its network share."

    async def _collect(self) -> None:
        try:
            changed = await asyncio.to_thread(self._changed_files)
        except OSError as error:
            self.problem = f"{self.path} cannot be listed ({reason(error)}). Check `folder` and its rights."
            return
        for file in changed:
            self._deliver(file)
        self.problem, self._watched = None, True

    def _deliver(self, file: Dropped) -> None:
        now_s = self._clock.now()
        age_s = now_s - file.modified_s
        if isinstance(file.content, OSError):
            file.inbox.problem = f"{file.path} cannot be opened ({reason(file.content)}). Check its rights."
        elif age_s < -CLOCK_SKEW_S and not self._watched:
            file.inbox.problem = f"{file.path} is dated in the future, so its age is unknown. Set its clock."
        else:
            time_s, latest = min(file.modified_s, now_s), file.inbox.latest
            if latest is None or not time_s < latest.time_s <= now_s:
                file.inbox.take(file.content, time_s, str(file.path))

    def _changed_files(self) -> list[Dropped]:
        """Oldest first."""
        changed, versions = [], {}
        for path in self.path.iterdir():
            inbox = self._inboxes.get(path.name.casefold()) or self._inboxes.get(path.stem.casefold())
            if not inbox or path.suffix.casefold() in UNFINISHED:
                continue
            try:
                if path.is_file():
                    status = path.stat()
                    version = (status.st_mtime_ns, status.st_size)
                    if self._versions.get(path) != version:
                        changed.append(Dropped(inbox, path, status.st_mtime, self._read_end(path)))
                    versions[path] = version
            except OSError as error:
                changed.append(Dropped(inbox, path, 0, error))
        self._versions = versions
        return sorted(changed, key=lambda file: file.modified_s)

    def _read_end(self, path: Path) -> bytes:
        """A log grows for ever. Its end is read, from a whole UTF-16 character, behind the file's mark."""
        with path.open("rb") as file:
            mark = file.read(2)
            start = max(file.seek(0, os.SEEK_END) - self._max_bytes, 0) // 2 * 2
            file.seek(start)
            is_utf16 = mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            return (mark if start and is_utf16 else b"") + file.read(self._max_bytes + 1)
