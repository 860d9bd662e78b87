"""Sends on what SQLite holds, from a saved cursor. An outage only makes the copy late."""

import asyncio
import sqlite3
from collections.abc import Callable
from functools import partial

from ems.series import HOUR_S
from ems.service.daemon import Daemon
from ems.service.history import History
from ems.service.influx.lines import SOURCES, line, lines_after
from ems.service.influx.servers import Version1, Version2, WriteError
from ems.site.records import Influx

LINES_AT_ONCE = 5000
PAUSE_REAL_S = 0.2
RETRY_REAL_S = (0.5, 60.0)
TOO_LARGE, REFUSED = 413, (400, 413, 422)
KEPT_THE_REST = "partial write:"
"""How InfluxDB 1 and 2 say that they have stored a batch's other lines."""


class InfluxCopy:
    def __init__(self, daemon: Daemon, settings: Influx, history: History) -> None:
        site = daemon.site
        self._daemon, self._writer, self._url = daemon, history.writer, settings.url
        self._server = Version2(settings) if settings.bucket else Version1(settings)
        self._site = f"{site.name} (dry run)" if daemon.dry_run else site.name
        # A new destination has a new cursor, and so is sent all that is kept.
        self._destination = f"{settings.url} {settings.bucket or settings.database}"
        self._rows = max(1, LINES_AT_ONCE // (1 + len(site.assets) + sum(f.count for f in site.fleet)))
        self._refused_s = 0.0
        self._written = asyncio.Event()
        history.writer.on_written.append(self._written.set)

    async def keep(self, daemon: Daemon) -> None:
        retry_s = RETRY_REAL_S[0]
        while True:
            self._written.clear()
            try:
                for table in SOURCES:
                    while await self._send_next(table):
                        pass
            except WriteError as error:
                if retry_s > RETRY_REAL_S[0]:  # one failed try is not worth an alarm
                    problem = f"InfluxDB at {self._url} takes no data ({error}). The copy will catch up."
                    daemon.alarms.set("influx", problem)
                await asyncio.sleep(retry_s)
                retry_s = min(2 * retry_s, max(RETRY_REAL_S[1] / daemon.clock.speed, 2.0))
                continue
            retry_s = RETRY_REAL_S[0]
            daemon.alarms.set("influx", None)
            if abs(daemon.clock.now() - self._refused_s) > HOUR_S:
                daemon.alarms.set("influx:refused", None)
            await asyncio.sleep(PAUSE_REAL_S)
            await self._written.wait()

    async def _send_next(self, table: str) -> bool:
        """False once there is nothing more to send."""
        writer = self._writer
        try:
            lines, mark_sent = await writer.use(partial(self._read, table))
            if lines:
                await self._send(lines)
                # Shielded, since some servers store a point twice if it is sent again after a restart.
                await asyncio.shield(writer.use(mark_sent))
        except (sqlite3.Error, OSError):
            return False  # the history has its own alarm, and tells when it writes again
        return bool(lines)

    def _read(self, table: str, file: sqlite3.Connection) -> tuple[list[str], Callable[..., None]]:
        """The cursor is kept only in the file whose ids it counts, so a new file starts from nothing."""
        cursor = (self._destination, table)
        sent = file.execute(
            "SELECT last_id FROM copied WHERE destination = ? AND source = ?", cursor
        ).fetchone()
        lines, last_id = lines_after(file, self._site, table, sent[0] if sent else 0, self._rows)
        fresh_files = self._writer.database.fresh_files

        def mark_sent(file: sqlite3.Connection) -> None:
            if fresh_files == self._writer.database.fresh_files:
                file.execute("INSERT OR REPLACE INTO copied VALUES (?, ?, ?)", (*cursor, last_id))

        return lines, mark_sent

    async def _send(self, lines: list[str]) -> None:
        if not (refusal := await self._write(lines)):
            return
        # A server that refuses this plain point too is badly set up, and the batch must wait for it.
        now_s = self._daemon.clock.now()
        if refusal.status != TOO_LARGE:
            await self._count_refusal(now_s)
        if not (lasting := await self._send_in_halves(lines, refusal)):
            return
        if refusal.status == TOO_LARGE:
            await self._count_refusal(now_s)
        self._refused_s = now_s
        self._daemon.alarms.set(
            "influx:refused",
            f"InfluxDB refused some points ({lasting}). They stay in SQLite; the rest go on.",
        )

    async def _count_refusal(self, now_s: float) -> None:
        await self._server.write(line("ems_copy", {"site": self._site}, {"refused_batches": 1}, now_s))

    async def _send_in_halves(self, lines: list[str], refusal: WriteError) -> WriteError | None:
        """InfluxDB 3 drops a whole batch for one bad line. Returns why some line was refused for good."""
        if len(lines) == 1 or KEPT_THE_REST in str(refusal):
            return refusal
        lasting = None
        for half in (lines[: len(lines) // 2], lines[len(lines) // 2 :]):
            if again := await self._write(half):
                lasting = await self._send_in_halves(half, again) or lasting
        return lasting

    async def _write(self, lines: list[str]) -> WriteError | None:
        """Returns a refusal of these lines, and raises a failure of the server."""
        try:
            await self._server.write("\n".join(lines))
        except WriteError as error:
            if error.status not in REFUSED:
                raise
            return error
        return None
