"""Text as rows of cells, and which column holds their dates."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from ems.errors import InputError
from ems.feeds.files.numbers import is_number
from ems.feeds.files.stamps import parse_stamp, split_range, time_of_day
from ems.feeds.files.text import check_size

PROBE_ROWS = 150
MAX_COLUMNS = 1000
MAX_CELLS_ACROSS = 200_000
"""For a layout that has its times across the columns."""
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
Row = tuple[int, list[str]]
"""A line number, and that line's cells."""

TIME_NAME = re.compile(r"time|date|epoch|unix|stamp|start|\bend\b|zeit|datum|\bts\b")
# A portal writes ="0012" so that a spreadsheet keeps it as text.
_AS_FORMULA = re.compile(r'(?<![^;,\t\n])(?:="([^"\n]*)"|"=""([^"\n]*)""")(?![^;,\t\n])')
LIKE_DATE = re.compile(r"\W*\d+[-/.]\d+[-/.]?")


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
        if cells:
            kept.append((line, cells))
    return kept


def stream_rows(blocks: Iterable[str], separator: str) -> Iterator[Row]:
    """Tidy rows, from blocks of whole lines."""
    plain = (_AS_FORMULA.sub(r'"\1\2"', block) if '="' in block else block for block in blocks)
    lines = chain.from_iterable(map(io.StringIO, plain))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line, strip = 1, str.strip
    try:
        for cells in reader:
            last = reader.line_num
            if last > line + 1 and any(LIKE_DATE.match(part) for part in _later_lines(cells)):
                raise csv.Error("a quote is not closed")
            if len(cells) > MAX_CELLS_ACROSS:
                raise InputError(f"line {line} is past the limit of {MAX_CELLS_ACROSS:,} cells. Export less.")
            cells = [*map(strip, cells)]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield line, cells
            line = last + 1
    except csv.Error as error:
        raise InputError(f"line {line} is not valid CSV ({error}). Check its quotes.") from None


def split_rows(text: str, separator: str) -> list[Row]:
    check_size(text.count("\n"), text.count(separator))
    return tidy_rows(stream_rows([text], separator))


def _later_lines(cells: list[str]) -> list[str]:
    return [part for cell in cells for part in cell.split("\n")[2:]]


def is_stamp(cell: str) -> bool:
    start, end = split_range(cell)
    return bool(parse_stamp(start) and (not end or parse_stamp(end) or time_of_day(end)))


def _dated_rows(text: str, separator: str) -> int:
    lines = islice(filter(str.strip, io.StringIO(text)), PROBE_ROWS)
    rows = (next(csv.reader([line[:5000]], delimiter=separator, skipinitialspace=True)) for line in lines)
    return sum(len(cells) > 1 and any(is_stamp(cell.strip()) for cell in cells[:12]) for cells in rows)


def find_separator(text: str) -> str:
    """The one that sets the most dates apart."""
    head = text[:500_000]
    present = [separator for separator in SEPARATORS if separator in head] or [","]
    return max(present, key=lambda mark: (_dated_rows(head, mark), mark in head.partition("\n")[0]))


def csv_rows(text: str) -> tuple[list[Row], str]:
    separator = find_separator(text)
    return split_rows(text, separator), separator


def cell_at(cells: list[str], column: int) -> str:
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
