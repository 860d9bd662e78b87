"""Numbers with either decimal mark, and the many ways to write "no value"."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ems.errors import InputError
from ems.feeds.files.cells import Cells
from ems.feeds.files.contents import Notes, setting
from ems.feeds.files.text import plain, quoted
from ems.feeds.files.units import parse_unit
from ems.series import Floats

Decimal = Literal["point", "comma"]
MISSING = frozenset(
    {"", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "n.a.", "n/e", "#n/a", "nan", "null", "none"}
    | {"unknown", "unavailable", "missing", "inf", "-inf"}
)
LOGGER_CODES = (-9999.0, -99999.0, -9999.9)
LARGEST = 1e15
SETTLED = 100
"""So many more cells with one decimal mark than with the other settle it."""

_SIGNS: dict[int, str | None] = {0x2212: "-", 0x2013: "-"} | dict.fromkeys(map(ord, " '\u2019"))
_CELL = re.compile(r"([€$£]?)([-+]?[\d.,]*\d[.,]?(?:e[-+]?\d+)?)((?:[^\W\d]|[€$£%°])[\w/²^€]*|)", re.I)
_BARE = {"point": re.compile(r"[-\d.\n]*"), "comma": re.compile(r"[-\d,\n]*")}
_SPELLING = {
    "point": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?([eE][-+]?\d+)?"),
    "comma": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?([eE][-+]?\d+)?"),
}


def split_number(cell: str) -> tuple[str, str] | None:
    """The digits of a cell such as "1 234,5 kW", and its unit. None when it holds no number."""
    text = plain(cell[:60]).translate(_SIGNS)
    if negative := re.fullmatch(r"\(([\d.,]+)\)|([\d.,]+)-", text):
        text = f"-{negative[1] or negative[2]}"
    match = _CELL.fullmatch(text) if len(cell) < 60 else None
    return (match[2], match[3] or match[1]) if match else None


def is_number(cell: str) -> bool:
    """A unit after it must be short, so that "4A020" and "2nd floor" stay text."""
    parts = split_number(cell)
    return parts is not None and re.fullmatch(r"[^\d/]{0,3}(/\w{1,3}\^?2?)?", parts[1]) is not None


def is_zero(cell: str) -> bool:
    return re.fullmatch(r"-?0*[.,]?0+(e0)?", cell) is not None


def _marks(cells: Iterable[str]) -> tuple[int, int, str]:
    """How many cells need a decimal point, how many a comma, and one such as "1,234" that allows both."""
    points, commas, either = 0, 0, ""
    for cell in cells:
        if ("," in cell or "." in cell) and (parts := split_number(cell)):
            point, comma = (bool(spelling.fullmatch(parts[0])) for spelling in _SPELLING.values())
            points, commas = points + (point and not comma), commas + (comma and not point)
            either = cell if point and comma else either
    return points, commas, either


def _column_marks(cells: Cells) -> tuple[int, int, str]:
    points, commas, either = 0, 0, ""
    for _, block in cells.blocks():
        more_points, more_commas, other = _marks(dict.fromkeys(block))
        points, commas, either = points + more_points, commas + more_commas, other or either
        if abs(points - commas) > SETTLED:
            break
    return points, commas, either


def decimal_mark(
    cells: Cells, others: Iterable[str], separator: str, usual: Decimal | None, notes: Notes
) -> Decimal:
    """From the column's own cells, else from the rest of the table, else from the exporter's habit."""
    points, commas, either = _column_marks(cells)
    if either and not points and not commas:
        points, commas, _ = _marks(others)
    if points or commas or not either:
        return "comma" if commas > points else "point"
    if usual or (not separator and "." in either):
        return usual or "point"
    if "," in either and separator != ";":
        raise InputError(
            f"{quoted(either)} is ambiguous: its comma could mark decimals or thousands. "
            f'Set {setting("decimal")} to "comma" or "point".'
        )
    if separator == ";":
        notes.warnings.append(
            f"The mark in {quoted(either)} is taken as a decimal one. "
            f"If it groups thousands, set {setting('decimal')} to the other."
        )
    return "comma" if "," in either else "point"


def _value(digits: str, decimal: Decimal) -> float:
    if not _SPELLING[decimal].fullmatch(digits):
        return math.nan
    return float(digits.replace(",", "") if decimal == "point" else digits.replace(".", "").replace(",", "."))


def _factor(written: str, unit: str) -> float:
    """From a cell's own unit to its column's: dashboards write 950 W on one row and 1.2 kW on the next."""
    if not written or written.lower() == plain(unit).lower() or (written in "€$£" and "/" in unit):
        return 1.0
    own, wanted = parse_unit(written), parse_unit(unit)
    alike = own and wanted and replace(own, factor=wanted.factor) == wanted
    return own.factor / wanted.factor if own and wanted and alike else math.nan


def _bare_numbers(block: list[str], decimal: Decimal) -> Floats | None:
    """The quick way, for a block that has nothing but digits, signs and decimal marks."""
    text = "\n".join(block)
    if not _BARE[decimal].fullmatch(text):
        return None
    try:
        values = np.array([float(cell or "nan") for cell in text.replace(",", ".").split("\n")])
    except ValueError:
        return None
    odd = (
        len(values) != len(block) or (np.abs(values) >= LARGEST).any() or np.isin(values, LOGGER_CODES).any()
    )
    return None if odd else values


def read_numbers(cells: Cells, lines: Sequence[int], decimal: Decimal, unit: str, notes: Notes) -> Floats:
    """Each cell's value in the column's unit, and NaN where there is none."""
    values, first_unread, unread = np.empty(len(cells)), 0, 0
    for rows, block in cells.blocks():
        if (bare := _bare_numbers(block, decimal)) is not None:
            values[rows] = bare
            continue
        known: dict[str, float] = {}
        for cell in set(block):
            digits, written = split_number(cell) or ("x", "")
            value = _value(digits, decimal) * _factor(written, unit)
            known[cell] = value if abs(value) < LARGEST and value not in LOGGER_CODES else math.nan
        values[rows] = [known[cell] for cell in block]
        bad = [row for row in np.flatnonzero(np.isnan(values[rows])) if block[row].lower() not in MISSING]
        first_unread = first_unread if unread or not bad else rows.start + bad[0]
        unread += len(bad)
    if unread:
        notes.warnings.append(
            f"Line {lines[first_unread]}: {quoted(cells[first_unread])} is not a value that fits its column, "
            f"so it is a gap ({unread} such in all)."
        )
    values += 0.0  # No negative zero.
    return values


def json_numbers(given: Iterable[Any]) -> Floats:
    """Null is a gap. Raises ValueError or TypeError for what is neither that nor a number."""
    cells = list(given)
    if any(isinstance(cell, bool) for cell in cells):
        raise TypeError("true or false stands for a number")
    values = np.array([math.nan if cell is None else float(cell) for cell in cells])
    return np.where(np.abs(values) < LARGEST, values, np.nan)
