"""A log's columns against time, whether it is dated or counts from its own start."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from ems.errors import InputError
from ems.feeds.files.columns import find_column, named_column
from ems.feeds.files.contents import Notes, Options
from ems.feeds.files.dialects import dialect_of
from ems.feeds.files.frame import Column, Frame
from ems.feeds.files.grid import PROBE_ROWS, SEPARATORS, Row, csv_rows, date_column, split_rows, tidy_rows
from ems.feeds.files.numbered_dates import with_written_dates
from ems.feeds.files.numbers import Decimal, is_number
from ems.feeds.files.sheet import Sheet, find_table
from ems.feeds.files.table import table_frame
from ems.feeds.files.text import MAX_BYTES, decode, listed, quoted, words
from ems.feeds.files.timeline import read_timeline
from ems.series import DAY_S, HOUR_S, Floats, Ints

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": HOUR_S, "d": DAY_S}
_TIME_UNITS = {
    "ms": r"ms|millis\w*",
    "min": r"mins?|minute[ns]?",
    "h": r"h|hrs?|hours?|heures?|stunden?",
    "d": r"d|days?|jours?|tage?",
}
_TIME_NAME = r"time|temps|zeit|tiempo|elapsed|duration|duree|^(t|s|secs?|seconds?|minutes?|hours?|days?)\b"
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_STAND_IN = "2000-01-01T00:01:00Z"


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

    def values(self, column: Column) -> Floats:
        return column.read(self.notes)[self.rows]


def label(column: Column) -> str:
    """Its name and unit as plain words, with `cellVoltage` split in two."""
    return words(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", f"{column.name} {column.unit}"))


def _is_data(cells: Sequence[str]) -> bool:
    return sum(map(is_number, cells)) >= 2 and not cells[0].startswith("#")


def _undated_rows(text: str) -> tuple[list[Row], str]:
    """Split by the first separator that sets numbers apart, or else by spaces."""
    lines = list(islice(filter(str.strip, io.StringIO(text)), PROBE_ROWS))
    for separator in SEPARATORS:
        probe = ([cell.strip().strip('"') for cell in line[:5000].split(separator)] for line in lines)
        if sum(map(_is_data, probe)) > len(lines) / 3:
            return split_rows(text, separator), separator
    return split_rows(re.sub(r"(?m)(?<=\S) +", "\t", text), "\t"), "\t"


def _undated_sheet(rows: list[Row], format: str, separator: str) -> Sheet:
    """The table layer finds a header by the dates under it, so each row of numbers is lent one."""
    first = next((index for index, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise InputError("it has no rows of numbers. A log needs a column of times, and one for each value.")

    def lent(cells: list[str]) -> list[str]:
        if len(cells) == 1 or cells[0].startswith("#"):
            return cells
        return [_STAND_IN if _is_data(cells) else "date", *cells]

    return find_table([(line, lent(cells)) for line, cells in rows], format, separator, Notes())


def _workbook(data: bytes) -> Sheet:
    import pandas as pd

    from ems.feeds.files.xlsx import workbook_sheet

    try:
        return workbook_sheet(data)
    except InputError as error:
        if "column of dates" not in str(error):
            raise
    sheets = pd.read_excel(io.BytesIO(data), sheet_name=None, header=None, dtype=str).values()
    cells = max(sheets, key=len).fillna("").to_numpy().tolist()
    return _undated_sheet(tidy_rows(enumerate(cells, 1)), "xlsx", "")


def _sheet(path: Path) -> Sheet:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check the path and its rights.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_BYTES >> 20} MiB. Export a shorter period.")
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data)
    text = decode(data)[0]
    rows, separator = csv_rows(text)
    probe = with_written_dates(rows, Notes())[:PROBE_ROWS]
    # A title may hold a date too, so most of the later rows must have one.
    if date_column(probe[len(probe) // 2 :]) is not None:
        return find_table(rows, "CSV", separator, Notes())
    rows, separator = _undated_rows(text)
    return _undated_sheet(rows, "CSV", separator)


def _clock_s(sheet: Sheet, name: str | None) -> Floats | None:
    """A column such as 13:05:20, which may pass midnight or count beyond 24 hours."""
    for own, cells in zip(sheet.names, sheet.columns, strict=True):
        if (name is None or words(name) == words(own)) and _CLOCK.fullmatch(cells[0]):
            found = (_CLOCK.fullmatch(cell.replace(",", ".")) for cell in cells)
            parts = np.array([match.groups("0") if match else ["nan"] * 3 for match in found], dtype=float)
            times_s = parts @ [HOUR_S, 60.0, 1.0]
            return times_s + DAY_S * np.cumsum(np.diff(times_s, prepend=times_s[0]) < -DAY_S / 2)
    return None


def _counter(frame: Frame, name: str | None) -> Column:
    """Of several times, such as a step's and the test's, the one that runs longest."""
    if name:
        return named_column(frame.columns, name)
    found = []
    for column in frame.columns:
        if re.search(_TIME_NAME, label(column)):
            values = column.read(Notes())
            steps = np.diff(values[np.isfinite(values)])
            if len(steps) and max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.9 and steps.any():
                found.append((abs(steps.sum()) * SECONDS[_time_unit(column)], column))
    if not found:
        names = listed(column.name for column in frame.columns)
        raise InputError(f"no column of dates or times was found. Set --time to one of: {names}.")
    return max(found, key=lambda pair: pair[0])[1]


def _time_unit(column: Column) -> str:
    return next(
        (u for u, pattern in _TIME_UNITS.items() if re.search(rf"\b({pattern})$", label(column))), "s"
    )


def _timed(sheet: Sheet, options: LogOptions) -> Frame:
    dialect, notes = dialect_of(sheet), sheet.notes.copy()
    timeline = read_timeline(sheet, options.day_first, notes)
    reading = Options(timezone=options.timezone, decimal=options.decimal)
    frame = table_frame(sheet, timeline, dialect, reading, notes)
    frame = replace(frame, notes=Notes(warnings=notes.warnings))
    if sheet.columns[0][0] != _STAND_IN:
        if not (options.time and find_column(frame.columns, options.time)):
            if options.time and words(options.time) not in map(words, sheet.names):
                named_column(frame.columns, options.time)
            return frame
    elif (times_s := _clock_s(sheet, options.time)) is not None:
        return replace(frame, times_s=times_s)
    column = _counter(frame, options.time)
    unit = options.time_unit or _time_unit(column)
    frame.notes.assumed.append(f"Time is column {quoted(column.name)}, in {unit}. If not, set --time-unit.")
    others = [other for other in frame.columns if other is not column]
    return replace(frame, times_s=column.read(frame.notes) * SECONDS[unit], columns=others)


def read_log(path: Path, options: LogOptions) -> Log:
    """Rows come in order of time. Of those that share a time, the first is kept."""
    frame = _timed(_sheet(path), options)
    timed = np.flatnonzero(np.isfinite(frame.times_s))
    times_s, firsts = np.unique(frame.times_s[timed], return_index=True)
    if len(times_s) < 2:
        raise InputError("it has fewer than two times. Check the file, and --time.")
    if repeats := len(timed) - len(firsts):
        frame.notes.warnings.append(f"{repeats} rows repeat an earlier row's time, and are left out.")
    return Log(times_s - times_s[0], frame.columns, timed[firsts], frame.notes)
