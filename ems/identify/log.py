"""A log's columns against time, whether it is dated or counts from its own start."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ems.errors import InputError
from ems.feeds.files.columns import find_column, named_column
from ems.feeds.files.contents import Notes, Options
from ems.feeds.files.dialects import dialect_of
from ems.feeds.files.frame import Column
from ems.feeds.files.numbers import Decimal
from ems.feeds.files.sheet import Sheet
from ems.feeds.files.table import table_frame
from ems.feeds.files.text import listed, quoted, words
from ems.feeds.files.timeline import read_timeline
from ems.identify.sheet import is_dated, read_sheet
from ems.series import DAY_S, HOUR_S, Floats, Ints

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": HOUR_S, "d": DAY_S}
_TIME_UNITS = {
    "ms": r"ms|millis\w*",
    "s": r"s|secs?|second[es]*|sekunden?",
    "min": r"mins?|minute[ns]?",
    "h": r"h|hrs?|hours?|heures?|stunden?",
    "d": r"d|days?|jours?|tage?",
}
_TIME_NAME = r"time|temps|zeit|tiempo|elapsed|duration|duree|^(t|s|secs?|seconds?|minutes?|hours?|days?)\b"
_CLOCK = re.compile(r"(?:(\d+)d? +)?(\d+):([0-5]?\d)(?::([0-5]?\d(?:\.\d+)?))?")


@dataclass(frozen=True)
class LogOptions:
    time: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
    decimal: Decimal | None = None
    day_first: bool | None = None


@dataclass(frozen=True, eq=False)
class Log:
    times_s: Floats
    """From its first row, and rising."""
    columns: list[Column]
    rows: Ints
    notes: Notes
    unit_assumed: bool = False
    """Whether its times are bare numbers, which are taken as seconds."""

    def values(self, column: Column) -> Floats:
        return column.read(self.notes)[self.rows]


def label(column: Column) -> str:
    """Its name and unit as plain words, with `cellVoltage` split in two."""
    return words(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", f"{column.name} {column.unit}"))


def _clock_s(cells: Sequence[str], _: Notes) -> Floats:
    """Cells such as 13:05:20 or 1d 02:00:00, which may pass midnight or count beyond 24 hours."""
    found = (_CLOCK.fullmatch(cell.replace(",", ".")) for cell in cells)
    parts = np.array([match.groups("0") if match else ["nan"] * 4 for match in found], dtype=float)
    times_s = parts @ [DAY_S, HOUR_S, 60.0, 1.0]
    return times_s + DAY_S * np.cumsum(np.diff(times_s, prepend=times_s[0]) < -DAY_S / 2)


def _clocks(sheet: Sheet) -> list[Column]:
    pairs = zip(sheet.names, sheet.columns, strict=True)
    return [
        Column(name, "s", partial(_clock_s, cells))
        for name, cells in pairs
        if _CLOCK.fullmatch(cells[0].replace(",", "."))
    ]


def _time_unit(column: Column) -> str | None:
    return next(
        (u for u, pattern in _TIME_UNITS.items() if re.search(rf"\b({pattern})$", label(column))), None
    )


def _counter(clocks: list[Column], columns: list[Column]) -> Column:
    """Of several times, such as a step's and the test's, the one that runs longest."""
    found = []
    for column in clocks + [column for column in columns if re.search(_TIME_NAME, label(column))]:
        values = column.read(Notes())
        values = values[np.isfinite(values)]
        steps = np.diff(values)
        if steps.any() and max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.9:
            found.append((np.ptp(values) * SECONDS[_time_unit(column) or "s"], column))
    if not found:
        names = listed(column.name for column in columns)
        raise InputError(f"no column of dates or times was found. Set --time to one of: {names}.")
    return max(found, key=lambda pair: pair[0])[1]


def _continued(times_s: Floats, notes: Notes) -> Floats:
    """A tester may count each step from zero. A lone row that is out of order is no such restart."""
    known = np.flatnonzero(np.isfinite(times_s))
    counted_s, steps_s = times_s[known], np.diff(times_s[known])
    usual_s = np.median(steps_s) if len(steps_s) else 0.0
    back = np.flatnonzero(steps_s[:-1] < 0) + 1
    restarts = back[(counted_s[back] <= 3 * usual_s) & (counted_s[back + 1] < counted_s[back - 1])]
    if usual_s <= 0 or not len(restarts):
        return times_s
    notes.warnings.append(
        f"The time starts again from zero ({len(restarts)} in all), so the parts are joined."
    )
    added_s = np.zeros(len(times_s))
    added_s[known[restarts]] = counted_s[restarts - 1] + usual_s - counted_s[restarts]
    return times_s + np.cumsum(added_s)


def _in_order(times_s: Floats, columns: list[Column], notes: Notes, unit_assumed: bool = False) -> Log:
    """Of the rows that share a time, the first is kept."""
    timed = np.flatnonzero(np.isfinite(times_s))
    times_s, firsts = np.unique(times_s[timed], return_index=True)
    if len(times_s) < 2:
        raise InputError("it has fewer than two times. Check the file, and --time.")
    if repeats := len(timed) - len(firsts):
        notes.warnings.append(f"{repeats} rows repeat an earlier row's time, and are left out.")
    return Log(times_s - times_s[0], columns, timed[firsts], notes, unit_assumed)


def read_log(path: Path, options: LogOptions) -> Log:
    sheet, name = read_sheet(path), options.time
    timeline = read_timeline(sheet, options.day_first, notes := sheet.notes.copy())
    reading = Options(timezone=options.timezone, decimal=options.decimal)
    frame = table_frame(sheet, timeline, dialect_of(sheet), reading, notes)
    notes, clocks = Notes(warnings=notes.warnings), _clocks(sheet)
    dates = [words(sheet.names[index]) for index in timeline.columns]
    if is_dated(sheet) and (not name or (words(name) in dates and not find_column(frame.columns, name))):
        return _in_order(frame.times_s, frame.columns, notes)
    column = named_column(clocks + frame.columns, name) if name else _counter(clocks, frame.columns)
    unit = "s" if column in clocks else options.time_unit or _time_unit(column)
    fix = "" if unit else " If not, set --time-unit."
    notes.assumed.append(f"Time is column {quoted(column.name)}, in {unit or 's'}.{fix}")
    times_s = _continued(column.read(notes) * SECONDS[unit or "s"], notes)
    return _in_order(times_s, [other for other in frame.columns if other is not column], notes, not unit)
