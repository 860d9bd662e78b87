"""The history as CSV."""

import csv
import json
import os
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from functools import lru_cache, partial
from typing import Any, TextIO
from zoneinfo import ZoneInfo

from ems.errors import InputError
from ems.reports.trace import as_text
from ems.series import iso, parse_time
from ems.service.history import schema
from ems.service.history.database import history_path, open_to_read, stand_in_path
from ems.service.history.rows import CycleRow, unpack_steps
from ems.service.history.sums import sums_json
from ems.site import Site

TABLES = {
    "site": ("cycles", CycleRow._fields[1:]),
    "readings": ("readings", ("name", "kind", "power_w", "soc", "health", "temperature_c", "is_metered")),
    "decisions": ("readings", ("name", "kind", "is_on", "setpoint_w", "reason")),
    "reasons": ("reasons", ("name", "reason", "text")),
    "plans": ("plans", ("status", "cost", "breaches", "steps")),
    "alarms": ("alarms", ("alarm", "event", "message")),
    "commands": ("commands", ("command_id", "origin", "command", "reply")),
}
PERIOD = "time_s >= ? AND time_s < ? ORDER BY time_s"


@contextmanager
def reading_history(site: Site, dry_run: bool = False) -> Iterator[sqlite3.Connection]:
    """One unchanging view of the file. Any fault in reading it is an `InputError`."""
    path = history_path(site, dry_run)
    if os.path.lexists(path.parent) and not os.access(path.parent, os.X_OK):
        raise InputError(f"{path.parent} is closed to this user. Run this as root, or as the daemon's user.")
    if not path.exists():
        tried = not dry_run and history_path(site, True).exists()
        fix = "Add --dry-run to read what dry runs recorded." if tried else "`ems run` makes it."
        raise InputError(f"{path}: there is no history yet. {fix}")
    try:
        with closing(open_to_read(path)) as connection:
            newer = schema.is_newer(connection)
        if newer and not (path := stand_in_path(path)).exists():
            raise InputError(f"{history_path(site, dry_run)} is from a newer release. Upgrade predis-ems.")
        with closing(open_to_read(path)) as connection:
            connection.execute("BEGIN")
            yield connection
    except (sqlite3.Error, zlib.error) as error:
        raise InputError(
            f"{path}: cannot be read ({error}). Check its rights, or restore a backup."
        ) from None


def write_csv(
    connection: sqlite3.Connection, table: str, start_s: float, end_s: float, zone: ZoneInfo, file: TextIO
) -> None:
    if table == "days":
        _write_days(connection, start_s, end_s, zone, file)
        return
    if table == "sessions":
        _write_sessions(connection, start_s, end_s, zone, file)
        return
    source, columns = TABLES[table]
    query = f"SELECT time_s, {schema.select_list(connection, source, columns)} FROM {source} WHERE {PERIOD}"
    local = lru_cache(4096)(partial(iso, zone=zone))
    rows: Iterable[Iterable[Any]]
    if table == "plans":
        # The site's assets may have changed, so the columns are those of all the plans.
        plans = partial(connection.execute, query, (start_s, end_s))
        keys = list({key: None for *_, packed in plans() for key in unpack_steps(packed)})[2:]
        columns = (*columns[:-1], "start", "end", *keys)
        rows = (
            (local(time_s), *summary, local(step[0]), local(step[1]), *step[2:])
            for time_s, *summary, packed in plans()
            for step in _steps(packed, ["start_s", "end_s", *keys])
        )
    elif not schema.columns_of(connection, source):
        rows = ()
    else:
        rows = ((local(time_s), *rest) for time_s, *rest in connection.execute(query, (start_s, end_s)))
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["time", *map(as_text, columns)])
    writer.writerows([as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)


def _write_sessions(
    connection: sqlite3.Connection, start_s: float, end_s: float, zone: ZoneInfo, file: TextIO
) -> None:
    """Those that ended in the period. The file can be read again as a car park's `sessions`."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["arrival", "departure", "energy_kwh", "cost", "car_park", "charger", "driver"])
    query = f"SELECT arrival_s, time_s, energy_kwh, cost, name, charger, driver FROM sessions WHERE {PERIOD}"
    for row in (
        connection.execute(query, (start_s, end_s)) if schema.columns_of(connection, "sessions") else ()
    ):
        writer.writerow([iso(row[0], zone), iso(row[1], zone), *row[2:4], *map(as_text, row[4:])])


def _write_days(
    connection: sqlite3.Connection, start_s: float, end_s: float, zone: ZoneInfo, file: TextIO
) -> None:
    if not schema.columns_of(connection, "totals"):
        raise InputError("This history has no daily totals yet. `ems run` adds them as it starts.")
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["day", *list(sums_json("", {}))[1:]])
    for day, text in connection.execute("SELECT day, json FROM totals ORDER BY day"):
        if start_s <= parse_time(day, zone) < end_s:
            figures = sums_json(day, json.loads(text)).values()
            writer.writerow([round(cell, 5) if isinstance(cell, float) else cell for cell in figures])


def _steps(packed: bytes, keys: list[str]) -> Iterator[tuple[Any, ...]]:
    steps = unpack_steps(packed)
    return zip(*(steps.get(key, [None] * len(steps["start_s"])) for key in keys), strict=True)
