"""A log's table. A tester's log has no dates, by which the table layer finds a header, so it is lent one."""

import io
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from statistics import median

from ems.errors import InputError
from ems.feeds.files.contents import Notes
from ems.feeds.files.grid import PROBE_ROWS, SEPARATORS, Row, csv_rows, is_stamp, split_rows, tidy_rows
from ems.feeds.files.numbered_dates import with_written_dates
from ems.feeds.files.numbers import MISSING, is_number
from ems.feeds.files.sheet import Sheet, find_table
from ems.feeds.files.text import MAX_BYTES, decode

_LENT_DATE = "2000-01-01T00:01:00Z"


def is_dated(sheet: Sheet) -> bool:
    return sheet.columns[0][0] != _LENT_DATE


def _numbers(cells: Sequence[str]) -> int:
    return 0 if cells[0].startswith("#") else sum(map(is_number, cells))


def _separator(text: str) -> str | None:
    """The first that sets numbers apart. The comma comes last, since it may be a decimal one."""
    lines = list(islice(filter(str.strip, io.StringIO(text)), 2 * PROBE_ROWS))
    for separator in SEPARATORS:
        probe = ([cell.strip().strip('"') for cell in line[:5000].split(separator)] for line in lines)
        if sum(_numbers(cells) >= 2 for cells in probe) > len(lines) / 3:
            return separator
    return None


def _has_dates(rows: list[Row]) -> bool:
    """A title may hold a date, and a reading may look like one, so most of the later rows must have one."""
    probe = list(islice(with_written_dates(rows, Notes()), PROBE_ROWS))
    later = probe[len(probe) // 2 :]
    return sum(any(map(is_stamp, cells[:40])) for _, cells in later) > len(later) / 2


def _undated(rows: list[Row], format: str, separator: str) -> Sheet:
    counts = [count for _, cells in rows[-PROBE_ROWS:] if (count := _numbers(cells)) >= 2]
    if not counts:
        raise InputError("it has no rows of numbers. A log needs a column of times, and one for each value.")
    # A title may hold a few numbers too, and the first readings may lack some.
    least = max(2, 0.7 * median(counts))
    first = next(index for index, (_, cells) in enumerate(rows) if _numbers(cells) >= least)
    while first and all(is_number(cell) or cell.lower() in MISSING for cell in rows[first - 1][1]):
        first -= 1
    lent = []
    for index, (line, cells) in enumerate(rows):
        if index >= first and not cells[0].startswith("#") and any(map(is_number, cells)):
            cells = [_LENT_DATE, *cells]
        elif len(cells) > 1 and not cells[0].startswith("#"):
            cells = ["date", *cells]
        lent.append((line, cells))
    # Of the rows above, only the names and units matter, and a long title would hide the rest.
    return find_table(lent[max(first - 3, 0) :], format, separator, Notes())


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
    return _undated(tidy_rows(enumerate(cells, 1)), "xlsx", "")


def read_sheet(path: Path) -> Sheet:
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
    found = _separator(text)
    rows, separator = (split_rows(text, found), found) if found else csv_rows(text)
    if _has_dates(rows):
        return find_table(rows, "CSV", separator, Notes())
    if not found:
        rows, separator = split_rows(re.sub(r"(?m)(?<=\S) +", "\t", text), "\t"), "\t"
    return _undated(rows, "CSV", separator)
