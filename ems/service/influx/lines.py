"""Stored rows as line protocol. Text is always a string and all else a float, so no field changes type."""

import math
import sqlite3
from collections.abc import Mapping
from typing import Any, NamedTuple

# Servers disagree on what a backslash in a tag means, so a look-alike stands in for it.
TAG = str.maketrans({",": r"\,", " ": r"\ ", "=": r"\=", "\\": "\N{FULLWIDTH REVERSE SOLIDUS}", "\n": r"\ "})
STRING = str.maketrans({'"': r"\"", "\\": r"\\", "\n": " ", "\r": " "})


class Source(NamedTuple):
    measurement: str
    table: str
    id_column: str
    tags: tuple[str, ...]


SOURCES = {
    "cycles": (
        Source("ems_site", "cycles", "id", ()),
        Source("ems_asset", "readings", "cycle", ("kind", "name")),
    ),
    "alarms": (Source("ems_alarm", "alarms", "id", ("alarm", "event")),),
}
"""By the table whose ids the cursor counts."""


def line(measurement: str, tags: Mapping[str, str], fields: Mapping[str, Any], time_s: float) -> str:
    """Its time is in milliseconds. What is missing is left out."""
    keys = "".join(f",{key}={value.translate(TAG)}" for key, value in tags.items())
    values = ",".join(
        f'{key}="{value.translate(STRING)}"' if isinstance(value, str) else f"{key}={float(value)!r}"
        for key, value in fields.items()
        if isinstance(value, str) or (value is not None and math.isfinite(value))
    )
    return f"{measurement}{keys} {values} {round(time_s * 1000)}"


def lines_after(
    connection: sqlite3.Connection, site: str, table: str, after_id: int, count: int
) -> tuple[list[str], int]:
    """The lines of the next rows of that table, and the id of the last."""
    (last_id,) = connection.execute(
        f"SELECT max(id) FROM (SELECT id FROM {table} WHERE id > ? ORDER BY id LIMIT ?)", (after_id, count)
    ).fetchone()
    lines = []
    for source in SOURCES[table] if last_id else ():
        key = source.id_column
        rows = connection.execute(
            f"SELECT * FROM {source.table} WHERE {key} > ? AND {key} <= ?", (after_id, last_id)
        )
        columns = [column[0] for column in rows.description]
        for row in rows:
            fields = dict(zip(columns, row, strict=True))
            del fields[key]
            tags, time_s = {tag: fields.pop(tag) for tag in source.tags}, fields.pop("time_s")
            lines.append(line(source.measurement, {**tags, "site": site}, fields, time_s))
    return lines, last_id or after_id
