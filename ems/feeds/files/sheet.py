"""A grid of text cells, and where its header and its data are."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from ems.errors import InputError
from ems.feeds.files.contents import Notes
from ems.feeds.files.numbers import is_number
from ems.feeds.files.stamps import parse_stamp, split_range, time_of_day
from ems.feeds.files.text import check_size, quoted
from ems.feeds.files.units import parse_unit

PROBE_ROWS = 150
MAX_COLUMNS = 1000
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
Row = tuple[int, list[str]]
"""A line number, and that line's cells."""

_LIKE_DATE = re.compile(r"\W*\d+[-/.]\d+[-/.]?")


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
    kept, cells_seen = [], 0
    for line, cells in rows:
        cells_seen += len(cells)
        check_size(line, cells_seen)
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
    separator = max(present, key=lambda mark: _dated_rows(head, mark))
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
    while first and _LIKE_DATE.match(_cell(rows[first - 1][1], column)) and len(rows[first - 1][1]) > 1:
        first -= 1
    return first


def _is_unit_row(cells: list[str], column: int) -> bool:
    others = [cell.strip("[]()") for index, cell in enumerate(cells) if cell and index != column]
    return any(map(parse_unit, others)) and all(parse_unit(cell) or len(cell) <= 4 for cell in others)


def _header(above: list[list[str]], column: int) -> tuple[list[list[str]], list[str], list[str]]:
    """The title rows, the names and the units."""
    if len(above) >= 4 and above[-4][0].upper() == "TOA5":
        return above[:-3], above[-3], above[-2]
    wide = [index for index, cells in enumerate(above) if len(cells) > 1 and not cells[0].startswith("sep=")]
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
    column = date_column(rows)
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
