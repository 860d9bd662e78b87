"""Where the title, the header and the data are in rows of cells."""

from dataclasses import dataclass

from ems.errors import InputError
from ems.feeds.files.contents import Notes
from ems.feeds.files.grid import (
    LIKE_DATE,
    PROBE_ROWS,
    SEPARATORS,
    TIME_NAME,
    Row,
    cell_at,
    date_column,
    is_stamp,
)
from ems.feeds.files.numbered_dates import with_written_dates
from ems.feeds.files.numbers import MISSING, is_number
from ems.feeds.files.text import check_size, quoted, words
from ems.feeds.files.units import parse_unit

_OTHER_UNITS = ("-", "%", "€", "$", "£", "V", "mV", "mA")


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


def _first_data_row(rows: list[Row], column: int) -> int:
    """Title lines can hold dates too, but a header follows them."""
    dated = [is_stamp(cell_at(cells, column)) for _, cells in rows[:PROBE_ROWS]]
    first = dated.index(True)
    for index in range(first, min(first + 12, len(dated) - 1)):
        cells = rows[index][1]
        if dated[index] and any(map(is_number, cells)):
            break
        is_text = len(cells) > 1 and not any(LIKE_DATE.match(cell) or is_number(cell) for cell in cells)
        if is_text and cells not in [above for _, above in rows[:first]] and any(dated[index:]):
            return dated.index(True, index)
    while first and _is_damaged_data(rows[first - 1][1], column):
        first -= 1
    return first


def _is_damaged_data(cells: list[str], column: int) -> bool:
    """A first row whose date is wrong or absent must not pass for the header."""
    date, others = cell_at(cells, column), [cell for index, cell in enumerate(cells) if index != column]
    undated = date.lower() in MISSING or date.startswith("#")
    return bool(others) and bool(LIKE_DATE.match(date) or (undated and all(map(is_number, others))))


def _is_unit_row(cells: list[str], column: int) -> bool:
    others = [cell.strip("[]()") for index, cell in enumerate(cells) if cell and index != column]
    known = [bool(parse_unit(cell)) or cell in _OTHER_UNITS for cell in others]
    return any(known) and all(sure or len(cell) <= 4 for sure, cell in zip(known, others, strict=True))


def _header(above: list[list[str]], column: int) -> tuple[list[list[str]], list[str], list[str]]:
    """The title rows, the names and the units."""
    if len(above) >= 3 and cell_at(above[-2], column).upper() == "TS":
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
        cell = cell_at(cells, column)
        if (cell[:1].isdigit() and (len(cells) > 1 or LIKE_DATE.match(cell))) or is_stamp(cell):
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
    rows = with_written_dates(rows, notes)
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
        [" ".join(cell_at(names, index).split()) or f"column {index + 1}" for index in range(width)],
        [cell_at(units, index) for index in range(width)],
        list(zip(*(cells + [""] * (width - len(cells)) for _, cells in data), strict=True)),
        [line for line, _ in data],
        column,
        notes,
    )
