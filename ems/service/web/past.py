"""`/api/v1/history`, `alarms` and `commands`. The file is read on a thread, so that no cycle waits for it."""

import asyncio
import json
import math
import re
import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from datetime import date, datetime, time, timedelta
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

from ems.errors import InputError
from ems.series import iso
from ems.service.daemon import Daemon
from ems.service.history import History, browse
from ems.service.history.browse import PAGE_ROWS, Span
from ems.service.history.database import DiskError, open_to_read
from ems.service.history.sums import sums_json
from ems.service.history.totals import MONTH, YEAR

T = TypeVar("T")

FLUSH_S = 0.2
NEWEST = 2**62


class UnreadableError(Exception):
    """The history's file cannot be read just now."""


def span_of(period: str, zone: ZoneInfo) -> Span:
    if period == "all":
        return Span(-math.inf, math.inf)
    with suppress(ValueError):
        if re.fullmatch(r"[12]\d{3}(-\d\d){0,2}", period, re.ASCII):
            first = date.fromisoformat(period + "0000-01-01"[len(period) :])
            after = first + timedelta(days={YEAR: 366, MONTH: 31}.get(len(period), 1))
            after = after.replace(day=1) if len(period) <= MONTH else after
            return Span(*(datetime.combine(day, time(), zone).timestamp() for day in (first, after)))
    raise InputError(f"{period[:40]!a} is not a period. Write 2025-03-10, 2025-03, 2025 or all.")


async def _read(history: History, work: Callable[[sqlite3.Connection], T]) -> T:
    def read() -> T:
        with closing(open_to_read(history.writer.database.path)) as connection:
            return work(connection)

    with suppress(TimeoutError):  # what has just happened should be there, unless the disk is slow
        await asyncio.wait_for(history.writer.flush(), FLUSH_S)
    try:
        return await asyncio.to_thread(read)
    except DiskError as error:
        raise UnreadableError(f"The history cannot be read ({error}). Check the disk.") from None


async def history_json(daemon: Daemon, history: History, period: str) -> dict[str, Any]:
    site, now_s, totals = daemon.site, daemon.clock.now(), history.totals
    span = span_of(period, site.tz)
    shown: dict[str, Any] = {"period": period, "totals": sums_json(period, totals.of(period), assets=True)}
    if period != "all":
        shown |= {"start": iso(span.start_s, site.tz), "end": iso(span.end_s, site.tz)}
    if len(period) <= MONTH:
        return shown | {"parts": [sums_json(*part) for part in totals.parts(period).items()]}
    try:
        detail = await _read(history, lambda file: browse.day_detail(file, span, site.step_s, now_s))
    except UnreadableError as error:
        return shown | {"problem": str(error)}
    decisions = [
        {"time": iso(time_s, site.tz), "name": name, "reason": reason, "text": text}
        for time_s, name, reason, text in detail["decisions"]
    ]
    return shown | {"cycles": detail["cycles"], "decisions": decisions}


def _older(rows: list[tuple[Any, ...]]) -> int | None:
    return rows[PAGE_ROWS - 1][0] if len(rows) > PAGE_ROWS else None


async def past_alarms_json(daemon: Daemon, history: History, period: str, before: int) -> dict[str, Any]:
    zone = daemon.site.tz
    span = span_of(period, zone)
    rows = await _read(history, lambda file: browse.past_alarms(file, span, before))
    alarms = [
        {
            "id": alarm_id,
            "message": message,
            "raised": iso(raised_s, zone),
            "cleared": iso(ended_s, zone) if ending == "cleared" else None,
            "active": ending is None and alarm_id in daemon.alarms.active,
        }
        for _, raised_s, alarm_id, message, ending, ended_s in rows[:PAGE_ROWS]
    ]
    return {"alarms": alarms, "older": _older(rows)}


async def past_commands_json(daemon: Daemon, history: History, period: str, before: int) -> dict[str, Any]:
    zone = daemon.site.tz
    span = span_of(period, zone)
    rows = await _read(history, lambda file: browse.past_commands(file, span, before))
    commands = []
    for _, time_s, origin, *texts in rows[:PAGE_ROWS]:
        command, reply = map(json.loads, texts)
        said = {"time": iso(time_s, zone), "origin": origin, "user": command.get("user")}
        commands.append(said | {"text": _words(command, reply), "command": command, "reply": reply})
    return {"commands": commands, "older": _older(rows)}


def _words(command: dict[str, Any], reply: dict[str, Any]) -> str:
    if "override" in reply:
        return str(reply["override"]["text"])
    match command["command"]:
        case "mode":
            return "Safe mode: control was stopped" if command["mode"] == "safe" else "Control was resumed"
        case "replan":
            return "A new plan was asked for"
        case "acknowledge":
            return f"Acknowledged: {', '.join(reply['acknowledged']) or 'no alarm'}"
        case "cancel":
            count = len(reply["cancelled"])
            return "An override was cancelled" if count == 1 else f"{count} overrides were cancelled"
    if "cancelled" in reply:
        return f"{command.get('target', 'It')} was handed back to the plan"
    return " ".join(str(value) for key, value in command.items() if key not in ("id", "user"))
