"""Where the title, the header and the data are in rows of cells."""

from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, islice, repeat, zip_longest
from typing import NamedTuple

from ems.errors import InputError
from ems.feeds.files.cells import BLOCK_ROWS, Cells
from ems.feeds.files.contents import Notes
from ems.feeds.files.flows import Flow, flow_of_title
from ems.feeds.files.grid import (
    LIKE_DATE,
    MAX_COLUMNS,
    PROBE_ROWS,
    SEPARATORS,
    TIME_NAME,
    Row,
    cell_at,
    date_column,
    is_stamp,
)
from ems.feeds.files.layouts import unfolded
from ems.feeds.files.numbered_dates import with_written_dates
from ems.feeds.files.numbers import MISSING, is_number
from ems.feeds.files.text import check_rows, quoted, words
from ems.feeds.files.units import parse_unit

_OTHER_UNITS = ("-", "%", "€", "$", "£", "V", "mV", "mA")
_CHANNEL_KINDS = {"analog", "counter", "digital", "status"}
MOST_UNDATED_ROWS = 100_000


class HeaderOnlyError(InputError):
    """A table with no rows, which is a fault in a series but not in a calendar."""


class Block(NamedTuple):
    """Rows under one header. A file may give each day or direction a block."""

    first_row: int
    names: list[str]
    flow: Flow | None
    """What its title says."""


@dataclass(frozen=True, eq=False)
class Sheet:
    format: str
    separator: str
    """Empty for a workbook."""
    title: list[list[str]]
    """The rows above the header."""
    names: list[str]
    units: list[str]
    columns: list[Cells]
    lines: Sequence[int]
    date_column: int
    notes: Notes
    blocks: list[Block]
    last_is_value: bool
    """Whether it was rewritten from a wide layout, whose other columns are only labels."""
    one_of_several: bool
    """Whether the file has other tables beside it."""


def _heads_data(rows: list[Row], index: int, column: int) -> bool:
    """Whether this row is a header that names the time, and differs in width from the row above."""
    cells = rows[index][1]
    named = TIME_NAME.search(words(cell_at(cells, column))) and not any(map(is_number, cells))
    return bool(named) and 1 < len(cells) != len(rows[index - 1][1])


def _first_data_row(rows: list[Row], column: int) -> int:
    """Title lines can hold dates too, but a header follows them."""
    dated = [is_stamp(cell_at(cells, column)) for _, cells in rows[:PROBE_ROWS]]
    written = [
        is_dated and not is_number(cells[column]) for is_dated, (_, cells) in zip(dated, rows, strict=False)
    ]
    # A meter's number in the title can look like seconds since 1970.
    dated = written if 2 * sum(written) >= sum(dated) else dated
    first = dated.index(True)
    for index in range(first, min(first + 12, len(dated) - 1)):
        cells = rows[index][1]
        # A row of facts about the export has a header of its own above it, and another below.
        if dated[index] and any(map(is_number, cells)) and not _heads_data(rows, index + 1, column):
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
        # SMA writes each channel's kind between its name and its unit.
        kinds = len(wide) > 2 and {cell.lower() for cell in above[wide[-2]] if cell} <= _CHANNEL_KINDS
        named = wide[-3] if kinds else wide[-2]
        return above[:named], above[named], [cell.strip("[]()") for cell in above[last]]
    return above[:last], above[last], []


def _is_header(cells: list[str], names: list[str]) -> bool:
    """Whether a row further down is the header again, perhaps with other words for another block."""
    if len(cells) != len(names) or len(cells) < 2 or any(LIKE_DATE.match(c) or is_number(c) for c in cells):
        return False
    own, first = (set(words(" ".join(row)).split()) for row in (cells, names))
    return words(cells[0]) == words(names[0]) or 2 * len(own & first) > len(first)


class _Body:
    """Collects the rows of data, without comments, repeated headers and a footer."""

    def __init__(self, column: int, above: list[list[str]], names: list[str], separator: str) -> None:
        self._column, self._above, self._names, self._separator = column, above, names, separator
        self.columns = [Cells() for _ in names]
        self.lines = array("i")
        self.blocks: list[Block] = []
        self._waiting: list[list[str]] = []
        self._between: list[Row] = []
        self._undated: list[Row] = []
        self._undated_count = 0

    def read(self, rows: Iterable[Row], notes: Notes) -> None:
        """A damaged date stays, to be reported."""
        column, waiting, between = self._column, self._waiting, self._between
        batch = max(min(BLOCK_ROWS, 10 * BLOCK_ROWS // max(len(self._names), 1)), 100)
        for line, cells in rows:
            cell = cells[column] if column < len(cells) else ""
            if (cell[:1].isdigit() and (len(cells) > 1 or LIKE_DATE.match(cell))) or is_stamp(cell):
                if between:
                    self._resume()
                self.lines.append(line)
                waiting.append(cells)
                if len(waiting) >= batch:
                    self._pack()
            elif not cells[0].startswith("#"):
                between.append((line, cells))
                if len(between) > MOST_UNDATED_ROWS:
                    raise InputError(
                        f"from line {between[0][0]} on, over {MOST_UNDATED_ROWS:,} rows have no date. "
                        "Remove them, or put each table in a file of its own."
                    )
        self._pack()
        if self._undated:
            line, cells = self._undated[0]
            notes.warnings.append(
                f"Line {line} ({quoted(' '.join(cells))}) has no date, "
                f"so it is left out ({self._undated_count} such in all)."
            )
        if footer := [row for row in between if row[1] not in self._above]:
            # A few lines are a total or a source. More, with figures, may be data that lost its dates.
            lost = sum(any(map(is_number, cells)) for _, cells in footer) > 10
            (notes.warnings if lost else notes.assumed).append(
                f"From line {footer[0][0]} on there are no dates: that is a footer."
            )

    def _resume(self) -> None:
        """Sorts out the rows between two rows of data."""
        rows = [row for row in self._between if row[1] not in self._above]
        headers = [cells for _, cells in self._between if _is_header(cells, self._names)]
        if headers:
            same = list(map(words, headers[-1])) == list(map(words, self._names))
            names, last = self._names if same else headers[-1], self.blocks[-1]
            flow = flow_of_title([cells for _, cells in self._between if cells not in headers]) or last.flow
            if (names, flow) != (last.names, last.flow):
                self.blocks.append(Block(len(self.lines), names, flow))
            rows = [row for row in rows if len(row[1]) == len(names) and any(map(is_number, row[1]))]
        self._undated = self._undated or rows[:1]
        self._undated_count += len(rows)
        self._between.clear()

    def _pack(self) -> None:
        if not (rows := self._waiting):
            return
        named, width, before = len(self._names), max(map(len, rows)), len(self.lines) - len(rows)
        if width > MAX_COLUMNS:
            raise InputError(f"it is past the limit of {MAX_COLUMNS} columns. Export fewer.")
        if self._separator == "," and 0 < named < width:
            for line, cells in zip(self.lines[before:], rows, strict=True):
                if len(cells) > named and cells[named].isdigit():
                    raise InputError(
                        f"line {line} has more cells than the header. If its numbers have decimal commas, "
                        "save the file with semicolons between the cells."
                    )
        check_rows(len(self.lines), len(self.lines) * max(width, len(self.columns)))
        self.columns += [Cells(repeat("", before)) for _ in range(width - len(self.columns))]
        found = list(zip_longest(*rows, fillvalue=""))
        for index, column in enumerate(self.columns):
            column.add(found[index] if index < width else [""] * len(rows))
        rows.clear()


def find_table(
    rows: Iterable[Row], format: str, separator: str, notes: Notes, wanted: str | None = None
) -> Sheet:
    """`wanted` is the column that was asked for, which chooses among tables that stand side by side."""
    layout = unfolded(rows, wanted, notes)
    rest = with_written_dates(layout.rows, notes)
    head = list(islice(rest, PROBE_ROWS))
    column = date_column(head)
    if column is None and len(head) == 1 and any(map(TIME_NAME.search, map(words, head[0][1]))):
        raise HeaderOnlyError("it has a header, but no rows of data. Export it again.")
    if column is None:
        raise InputError(
            f"no column of dates was found in its first {PROBE_ROWS} rows. "
            "Each row needs a date and time, such as 2024-01-31 08:30, and a value."
        )
    first = _first_data_row(head, column)
    above = [cells for _, cells in head[:first]]
    title, names, units = _header(above, column)
    if len(names) > MAX_COLUMNS:
        raise InputError(f"it is past the limit of {MAX_COLUMNS} columns. Export fewer.")
    body = _Body(column, above, names, separator)
    body.blocks.append(Block(0, names, flow_of_title(title)))
    body.read(chain(head[first:], rest), notes)
    width = len(body.columns)
    if separator:
        notes.assumed.append(f"Cells are separated by {SEPARATORS[separator]}.")
    if title:
        notes.assumed.append(f"The data starts on line {body.lines[0]}, under a title.")
    return Sheet(
        format,
        separator,
        title,
        [" ".join(cell_at(names, index).split()) or f"column {index + 1}" for index in range(width)],
        [cell_at(units, index) for index in range(width)],
        body.columns,
        body.lines,
        column,
        notes,
        body.blocks,
        layout.last_is_value,
        layout.one_of_several,
    )
