"""Dates that are written as plain numbers, which only a header tells from values."""

import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from itertools import chain, islice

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


def _peek(rows: Iterable[Row]) -> tuple[list[Row], Iterator[Row]]:
    rest = iter(rows)
    return list(islice(rest, PROBE_ROWS + 1)), rest


def _with_serial_dates(rows: Iterable[Row], notes: Notes) -> Iterator[Row]:
    """A spreadsheet's day numbers as dates, in the columns whose header speaks of time."""
    head, rest = _peek(rows)
    for index, (_, names) in enumerate(head[:-1]):
        below = head[index + 1][1]
        timed = {column for column, name in enumerate(names) if TIME_NAME.search(words(name))}
        if serial := {c for c in timed if _serial_as_date(cell_at(below, c)) != cell_at(below, c)}:
            notes.assumed.append("Dates are a spreadsheet's day numbers, counted from 1900.")
            written = (
                (line, [_serial_as_date(cell) if c in serial else cell for c, cell in enumerate(cells)])
                for line, cells in chain(head[index + 1 :], rest)
            )
            return chain(head[: index + 1], written)
    return chain(head, rest)


def _with_joined_parts(rows: Iterable[Row]) -> Iterator[Row]:
    """The columns year, month, day and perhaps hour and minute, as one date and one time or hour."""

    def joined(cells: list[str], at: dict[str, int]) -> list[str]:
        year, month, day, hour, minute = (cell_at(cells, at[p]).zfill(2) if p in at else "" for p in _PARTS)
        time = [f"{hour}:{minute}" if minute else hour] if hour else []
        return [f"{year}-{month}-{day}", *time, *(c for i, c in enumerate(cells) if i not in at.values())]

    head, rest = _peek(rows)
    for index, (line, names) in enumerate(head):
        at = {words(name): column for column, name in enumerate(names) if words(name) in _PARTS}
        if at.keys() >= set(_PARTS[:3]):
            header = ["date", *["hour"] * ("hour" in at), *(n for n in names if words(n) not in at)]
            written = ((n, joined(cells, at)) for n, cells in chain(head[index + 1 :], rest))
            return chain(head[:index], [(line, header)], written)
    return chain(head, rest)


def with_written_dates(rows: Iterable[Row], notes: Notes) -> Iterator[Row]:
    head, rest = _peek(rows)
    if date_column(head) is not None:
        return chain(head, rest)
    return _with_serial_dates(_with_joined_parts(chain(head, rest)), notes)
