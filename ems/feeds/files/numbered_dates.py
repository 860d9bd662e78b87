"""Dates that are written as plain numbers, which only a header tells from values."""

import re
from datetime import UTC, datetime

from ems.feeds.files.contents import Notes
from ems.feeds.files.grid import PROBE_ROWS, TIME_NAME, Row, cell_at, date_column
from ems.feeds.files.text import words

_SERIAL_1970 = 25569
_PARTS = ("year", "month", "day", "hour", "minute")


def _serial_as_date(cell: str) -> str:
    if not re.fullmatch(r"[3-6]\d{4}([.,]\d+(e0)?)?", cell):
        return cell
    # A CSV file keeps about five decimals, which is not quite a second.
    minutes = round((float(cell.replace(",", ".")) - _SERIAL_1970) * 1440)
    return f"{datetime.fromtimestamp(minutes * 60, UTC):%Y-%m-%d %H:%M}"


def _with_serial_dates(rows: list[Row], notes: Notes) -> list[Row]:
    """A spreadsheet's day numbers as dates, in the columns whose header speaks of time."""
    for index, (_, names) in enumerate(rows[: min(PROBE_ROWS, len(rows) - 1)]):
        below = rows[index + 1 :]
        timed = {column for column, name in enumerate(names) if TIME_NAME.search(words(name))}
        if serial := {
            c for c in timed if _serial_as_date(cell_at(below[0][1], c)) != cell_at(below[0][1], c)
        }:
            notes.assumed.append("Dates are a spreadsheet's day numbers, counted from 1900.")
            return rows[: index + 1] + [
                (line, [_serial_as_date(cell) if c in serial else cell for c, cell in enumerate(cells)])
                for line, cells in below
            ]
    return rows


def _with_joined_parts(rows: list[Row]) -> list[Row]:
    """The columns year, month, day and perhaps hour and minute, as one date and one time or hour."""

    def joined(cells: list[str], at: dict[str, int]) -> list[str]:
        year, month, day, hour, minute = (cell_at(cells, at[p]).zfill(2) if p in at else "" for p in _PARTS)
        time = [f"{hour}:{minute}" if minute else hour] if hour else []
        return [f"{year}-{month}-{day}", *time, *(c for i, c in enumerate(cells) if i not in at.values())]

    for index, (line, names) in enumerate(rows[:PROBE_ROWS]):
        at = {words(name): column for column, name in enumerate(names) if words(name) in _PARTS}
        if at.keys() >= set(_PARTS[:3]):
            header = ["date", *["hour"] * ("hour" in at), *(n for n in names if words(n) not in at)]
            return [
                *rows[:index],
                (line, header),
                *((n, joined(cells, at)) for n, cells in rows[index + 1 :]),
            ]
    return rows


def with_written_dates(rows: list[Row], notes: Notes) -> list[Row]:
    return rows if date_column(rows) is not None else _with_serial_dates(_with_joined_parts(rows), notes)
