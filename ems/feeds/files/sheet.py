"""A grid of text cells, and where its header and its data are."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice

from ems.errors import InputError
from ems.feeds.files.contents import Notes
from ems.feeds.files.numbers import MISSING, is_number
from ems.feeds.files.stamps import parse_stamp, split_range, time_of_day
from ems.feeds.files.text import check_size, quoted, words
from ems.feeds.files.units import parse_unit

PROBE_ROWS = 150
MAX_COLUMNS = 1000
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
Row = tuple[int, list[str]]
"""A line number, and that line's cells."""

TIME_NAME = re.compile(r"time|date|epoch|unix|stamp|start|\bend\b|zeit|datum|\bts\b")
_SERIAL_1970 = 25569
_LIKE_DATE = re.compile(r"\W*\d+[-/.]\d+[-/.]?")


class HeaderOnlyError(InputError):
    """A table with no rows, which is a fault in a series but not in a calendar."""


@dataclass(frozen=True, eq=False)
class Sheet:
    format: str
    separator: str
    """Empty for a workbook."""
    title: list[list[str]]
    """The rows above the header."""
    names: list[str]
    units: list[str]
    columns: list[tuple[str, ...]]
    lines: list[int]
    date_column: int
    notes: Notes


def tidy_rows(rows: Iterable[Row]) -> list[Row]:
    """Without padding, empty cells at the end, and empty rows."""
    kept: list[Row] = []
    cells_seen = 0
    for line, cells in rows:
        cells_seen += len(cells)
        check_size(len(kept), cells_seen)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if len(cells) > MAX_COLUMNS:
            raise InputError(f"line {line} is past the limit of {MAX_COLUMNS} columns. Export fewer.")
        if cells:
            kept.append((line, cells))
    return kept


def _split(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line + 1 and any(_LIKE_DATE.match(part) for part in _later_lines(cells)):
                raise csv.Error("a quote is not closed")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} is not valid CSV ({error}). Check its quotes.") from None


def split_rows(text: str, separator: str) -> list[Row]:
    check_size(text.count("\n"), text.count(separator))
    return tidy_rows(_split(text, separator))


def _later_lines(cells: list[str]) -> list[str]:
    return [part for cell in cells for part in cell.split("\n")[2:]]


def is_stamp(cell: str) -> bool:
    start, end = split_range(cell)
    return bool(parse_stamp(start) and (not end or parse_stamp(end) or time_of_day(end)))


def _dated_rows(text: str, separator: str) -> int:
    lines = islice(filter(str.strip, io.StringIO(text)), PROBE_ROWS)
    rows = (next(csv.reader([line[:5000]], delimiter=separator, skipinitialspace=True)) for line in lines)
    return sum(len(cells) > 1 and any(is_stamp(cell.strip()) for cell in cells[:12]) for cells in rows)


def csv_rows(text: str) -> tuple[list[Row], str]:
    """The rows, split by the separator that sets the most dates apart."""
    head = text[:500_000]
    present = [separator for separator in SEPARATORS if separator in head] or [","]
    separator = max(present, key=lambda mark: (_dated_rows(head, mark), mark in head.partition("\n")[0]))
    return split_rows(text, separator), separator


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def date_column(rows: list[Row]) -> int | None:
    """The column that holds the most dates. A long number is a date only when nothing else is."""
    found = Counter(
        (is_number(cell), column)
        for _, cells in rows[:PROBE_ROWS]
        for column, cell in enumerate(cells[:40])
        if is_stamp(cell)
    )
    weights = {key: count / (3 if key[0] else 1) for key, count in found.items()}
    return max(weights, key=lambda key: (weights[key], -key[1]))[1] if found else None


def _serial_as_date(cell: str) -> str:
    if not re.fullmatch(r"[3-6]\d{4}([.,]\d+(e0)?)?", cell):
        return cell
    # A CSV file keeps about five decimals, which is not quite a second.
    minutes = round((float(cell.replace(",", ".")) - _SERIAL_1970) * 1440)
    return f"{datetime.fromtimestamp(minutes * 60, UTC):%Y-%m-%d %H:%M}"


def with_serial_dates(rows: list[Row], notes: Notes) -> list[Row]:
    """A spreadsheet's day numbers as dates, in the columns whose header speaks of time."""
    for index, (_, names) in enumerate(rows[: min(PROBE_ROWS, len(rows) - 1)]):
        below = rows[index + 1 :]
        timed = {column for column, name in enumerate(names) if TIME_NAME.search(words(name))}
        if serial := {c for c in timed if _serial_as_date(_cell(below[0][1], c)) != _cell(below[0][1], c)}:
            notes.assumed.append("Dates are a spreadsheet's day numbers, counted from 1900.")
            return rows[: index + 1] + [
                (line, [_serial_as_date(cell) if c in serial else cell for c, cell in enumerate(cells)])
                for line, cells in below
            ]
    return rows


def _first_data_row(rows: list[Row], column: int) -> int:
    """Title lines can hold dates too, but a header follows them."""
    dated = [is_stamp(_cell(cells, column)) for _, cells in rows[:PROBE_ROWS]]
    first = dated.index(True)
    for index in range(first, min(first + 12, len(dated) - 1)):
        cells = rows[index][1]
        if dated[index] and any(map(is_number, cells)):
            break
        is_text = len(cells) > 1 and not any(_LIKE_DATE.match(cell) or is_number(cell) for cell in cells)
        if is_text and cells not in [above for _, above in rows[:first]] and any(dated[index:]):
            return dated.index(True, index)
    while first and _is_damaged_data(rows[first - 1][1], column):
        first -= 1
    return first


def _is_damaged_data(cells: list[str], column: int) -> bool:
    """A first row whose date is wrong or absent must not pass for the header."""
    date, others = _cell(cells, column), [cell for index, cell in enumerate(cells) if index != column]
    undated = date.lower() in MISSING or date.startswith("#")
    return bool(others) and bool(_LIKE_DATE.match(date) or (undated and all(map(is_number, others))))


def _is_unit_row(cells: list[str], column: int) -> bool:
    others = [cell.strip("[]()") for index, cell in enumerate(cells) if cell and index != column]
    known = [bool(parse_unit(cell)) or cell in ("-", "%", "€", "$", "£") for cell in others]
    return any(known) and all(sure or len(cell) <= 4 for sure, cell in zip(known, others, strict=True))


def _header(above: list[list[str]], column: int) -> tuple[list[list[str]], list[str], list[str]]:
    """The title rows, the names and the units."""
    if len(above) >= 3 and _cell(above[-2], column).upper() == "TS":
        # A Campbell logger writes the names, the units, and how each column was averaged.
        return above[:-3], above[-3], above[-2]
    wide = [index for index, cells in enumerate(above) if len(cells) > 1 and not cells[0].startswith("sep=")]
    wide = [index for index in wide if not above[index][0].startswith("#")] or wide
    if not wide:
        return above, [], []
    last = wide[-1]
    if len(wide) > 1 and _is_unit_row(above[last], column) and len(above[wide[-2]]) >= len(above[last]):
        return above[: wide[-2]], above[wide[-2]], [cell.strip("[]()") for cell in above[last]]
    return above[:last], above[last], []


def _data_rows(rows: list[Row], column: int, above: list[list[str]], notes: Notes) -> list[Row]:
    """Without comments, repeated headers and a footer. A damaged date stays, to be reported."""
    data, undated = [], []
    for line, cells in rows:
        cell = _cell(cells, column)
        if (cell[:1].isdigit() and (len(cells) > 1 or _LIKE_DATE.match(cell))) or is_stamp(cell):
            data.append((line, cells))
        elif cells not in above and not cells[0].startswith("#"):
            undated.append((line, cells))
    inside = [(line, cells) for line, cells in undated if line < data[-1][0]]
    if inside:
        notes.warnings.append(
            f"Line {inside[0][0]} ({quoted(' '.join(inside[0][1]))}) has no date, "
            f"so it is left out ({len(inside)} such in all)."
        )
    if footer := undated[len(inside) :]:
        notes.assumed.append(f"From line {footer[0][0]} on there are no dates: that is a footer.")
    return data


def _check_widths(data: list[Row], names: list[str], separator: str) -> None:
    if separator != "," or not names:
        return
    for line, cells in data:
        if len(cells) > len(names) and cells[len(names)].isdigit():
            raise InputError(
                f"line {line} has more cells than the header. If its numbers have decimal commas, "
                "save the file with semicolons between the cells."
            )


def find_table(rows: list[Row], format: str, separator: str, notes: Notes) -> Sheet:
    if date_column(rows) is None:
        rows = with_serial_dates(rows, notes)
    column = date_column(rows)
    if column is None and len(rows) == 1 and any(map(TIME_NAME.search, map(words, rows[0][1]))):
        raise HeaderOnlyError("it has a header, but no rows of data. Export it again.")
    if column is None:
        raise InputError(
            f"no column of dates was found in its first {PROBE_ROWS} rows. "
            "Each row needs a date and time, such as 2024-01-31 08:30, and a value."
        )
    first = _first_data_row(rows, column)
    above = [cells for _, cells in rows[:first]]
    title, names, units = _header(above, column)
    data = _data_rows(rows[first:], column, above, notes)
    _check_widths(data, names, separator)
    width = max(len(names), *(len(cells) for _, cells in data))
    check_size(len(data), len(data) * width)
    if separator:
        notes.assumed.append(f"Cells are separated by {SEPARATORS[separator]}.")
    if title:
        notes.assumed.append(f"The data starts on line {data[0][0]}, under a title.")
    return Sheet(
        format,
        separator,
        title,
        [" ".join(_cell(names, index).split()) or f"column {index + 1}" for index in range(width)],
        [_cell(units, index) for index in range(width)],
        list(zip(*(cells + [""] * (width - len(cells)) for _, cells in data), strict=True)),
        [line for line, _ in data],
        column,
        notes,
    )
