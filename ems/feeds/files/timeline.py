"""Which columns of a sheet give each row's time, and what they read."""

import re
from dataclasses import dataclass
from datetime import tzinfo
from functools import lru_cache
from itertools import islice

import numpy as np

from ems.feeds.files.cells import Cells
from ems.feeds.files.contents import Notes, Stamp
from ems.feeds.files.grid import TIME_NAME
from ems.feeds.files.layouts import PERIODS_IN_A_DAY, period_number
from ems.feeds.files.numbers import is_number
from ems.feeds.files.sheet import Sheet
from ems.feeds.files.stamps import Clocks, duration_s, parse_stamp, read_clocks, split_range, time_of_day
from ems.feeds.files.text import words
from ems.feeds.files.zones import zone_in
from ems.series import DAY_S, HOUR_S, Floats

_END = re.compile(
    r"\b(end\w*|eind\w*|to|until|stop|bis|fine?|finish|hasta|till?|slutt?)\b|end$|^(tot|au|a)\b"
)
_START = re.compile(r"\b(start\w*|begin\w*|from|von|van|debut)\b")
_HOUR_NAME = re.compile(r"(hour|heure|stunde|hora|ora|hr)( ending| beginning)?")
_PERIOD_NAME = re.compile(r"(settlement |trading )?(period[eo]?|interval)")
_STEP = re.compile(r"PT[1-9]\d{0,3}[MH]")
_ZONE_LINE = re.compile(r"time ?zone|zeitzone|fuseau|\btimes? (are )?in\b")


@dataclass(frozen=True, eq=False)
class Timeline:
    columns: list[int]
    """All the columns that hold times, used or not."""
    used: list[int]
    first: Clocks
    last: Clocks | None
    """The other end of each row, when the sheet gives both."""
    named_stamp: Stamp | None
    """Which end the only stamp marks, if its header or its numbering says."""
    periods: tuple[Floats, float] | None = None
    """Each row's number within its day, from 1, and the length of one, when the sheet counts them."""
    steps_s: Floats | None = None
    """Each row's length, when a column gives it."""


def _shape(name: str, cells: Cells) -> str:
    """One of "instant" (with its offset), "stamp", "date", "time" and ""."""
    probe = [split_range(cell)[0] for cell in cells.sample()]
    stamps = [stamp for stamp in map(parse_stamp, probe) if stamp]
    if len(stamps) > len(probe) / 2:
        if is_number(probe[0]) and not TIME_NAME.search(words(name)):
            return ""
        times = [time for _, time in stamps if time]
        if times and all(not np.isnan(time.offset_s) for time in times):
            return "instant"
        return "stamp" if any(time.seconds for time in times) else "date"
    return "time" if sum(time_of_day(cell) is not None for cell in probe) > len(probe) / 2 else ""


def _joined(dates: Cells, times: Cells) -> Cells:
    bare = lru_cache(maxsize=64)(lambda date: re.sub(r"[ T]00:00(:00)?$", "", date))
    return Cells(f"{bare(date)} {time}" for date, time in zip(dates, times, strict=True))


def _ranges(cells: Cells) -> tuple[Cells, Cells | None]:
    if not any(split_range(cell)[1] for cell in cells.sample()):
        return cells, None
    starts, ends = Cells(), Cells()
    for _, block in cells.blocks():
        ranges = {cell: split_range(cell) for cell in set(block)}
        starts.add([ranges[cell][0] for cell in block])
        ends.add([ranges[cell][1] for cell in block])
    return starts, ends


def _numbered(sheet: Sheet) -> tuple[int, Floats, float] | None:
    """The column that numbers the hours or periods of each day, its numbers, and the length of one."""
    for index, name in enumerate(map(words, sheet.names)):
        if not (_HOUR_NAME.fullmatch(name) or _PERIOD_NAME.fullmatch(name)):
            continue
        numbers = {cell: period_number(cell) for cell in sheet.columns[index].distinct(400) or [""]}
        known = {cell: float(number) for cell, number in numbers.items() if number is not None}
        if len(known) < len(numbers):
            continue
        # The day on which the clocks go back has an hour more.
        count = next((n for n in PERIODS_IN_A_DAY if max(known.values()) <= n + n // 24), None)
        count = 96 if "Q" in next(iter(known)).upper() else count
        if count and (
            _HOUR_NAME.fullmatch(name) or max(known.values()) >= count - count // 24 or count == 96
        ):
            return index, sheet.columns[index].mapped(known), DAY_S / count
    return None


def _steps_s(sheet: Sheet) -> tuple[int, Floats] | None:
    """The column that gives each row's length as PT15M or the like, and those lengths."""
    for index, cells in enumerate(sheet.columns):
        if _STEP.fullmatch(cells[0]) and (texts := cells.distinct(12)) and all(map(_STEP.fullmatch, texts)):
            return index, cells.mapped({text: duration_s(text) for text in texts})
    return None


def _without_constants(sheet: Sheet, shapes: list[str]) -> list[str]:
    """Dates that hardly change beside stamps that do, such as the export's own period, are not the time."""
    counts = [
        len({*islice(cells, 200), *cells.sample(200)}) if shape else 0
        for shape, cells in zip(shapes, sheet.columns, strict=True)
    ]
    stamped = [n for shape, n in zip(shapes, counts, strict=True) if shape in ("stamp", "instant")]
    if "time" in shapes or not stamped:
        return shapes
    return [shape if 3 * count > max(stamped) else "" for shape, count in zip(shapes, counts, strict=True)]


def _carry_midnights(clock_s: Floats) -> bool:
    """A day's last stamp may be 00:00 under that day's own date. True if such stamps were moved on."""
    rows = np.flatnonzero(clock_s[2:] < clock_s[1:-1]) + 2
    step_s = clock_s[rows - 1] - clock_s[rows - 2]
    rows = rows[(clock_s[rows] % DAY_S == 0) & (clock_s[rows - 1] + step_s == clock_s[rows] + DAY_S)]
    if not len(rows) or not 0 < clock_s[0] % DAY_S <= HOUR_S:
        return False
    clock_s[rows] += DAY_S
    return True


def _header_words(name: str) -> str:
    return words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))


def _pick(sheet: Sheet, shapes: list[str]) -> tuple[list[int], list[int]]:
    """The columns that make up the start, and those that make up the end."""
    is_end = [bool(_END.search(_header_words(name))) for name in sheet.names]

    def having(wanted: tuple[str, ...], end: bool) -> list[int]:
        return [i for shape in wanted for i in range(len(shapes)) if shapes[i] == shape and is_end[i] == end]

    def side(end: bool) -> list[int]:
        dates, times = having(("date",), end), having(("time",), end)
        # A column of stamps that fills few rows, such as "last changed", is not the time line.
        full = [i for i in having(("instant", "stamp"), end) if end or all(sheet.columns[i])]
        if times and (dates or not full):
            return (dates or having(("date",), not end))[:1] + times[:1]
        return (full or dates or having(("instant", "stamp"), end))[:1]

    return side(False), side(True)


def _texts(sheet: Sheet, columns: list[int]) -> tuple[Cells, Cells | None]:
    starts, ends = _ranges(sheet.columns[columns[-1]])
    return (_joined(sheet.columns[columns[0]], starts) if len(columns) > 1 else starts), ends


def _read_ends(texts: Cells, first: Clocks, sheet: Sheet, day_first: bool | None) -> Clocks:
    """An end that is only a time of day is on the start's day, or the next."""
    times = {text: time_of_day(text) for text in set(texts)} if time_of_day(texts[0]) else {}
    known = {text: time for text, time in times.items() if time}
    if not times or len(known) < len(times):
        return read_clocks([texts], sheet.lines, day_first, Notes())[0]
    seconds = texts.mapped({text: time.seconds for text, time in known.items()})
    offset_s = texts.mapped({text: time.offset_s for text, time in known.items()})
    clock_s = first.clock_s // DAY_S * DAY_S + seconds
    offset_s = np.where(np.isnan(offset_s), first.offset_s, offset_s)
    return Clocks(np.where(clock_s < first.clock_s, clock_s + DAY_S, clock_s), offset_s)


def _read_both(
    starts: Cells, ends: Cells | None, sheet: Sheet, day_first: bool | None, notes: Notes
) -> tuple[Clocks, Clocks | None]:
    if ends is None or time_of_day(ends[0]):
        first = read_clocks([starts], sheet.lines, day_first, notes)[0]
        return first, _read_ends(ends, first, sheet, day_first) if ends else None
    if not all(ends):
        ends = Cells(end or start for start, end in zip(starts, ends, strict=True))
    first, last = read_clocks([starts, ends], sheet.lines, day_first, notes)
    return first, last


def read_timeline(sheet: Sheet, day_first: bool | None, notes: Notes) -> Timeline:
    shapes = [_shape(name, cells) for name, cells in zip(sheet.names, sheet.columns, strict=True)]
    if not {"instant", "stamp", "date"} & set(shapes):
        shapes[sheet.date_column] = "stamp"
    start, end = _pick(sheet, _without_constants(sheet, shapes))
    if len(start) == 1 and shapes[start[0]] == "date" and len(end) == 2 and end[0] == start[0]:
        start = []
    named_end = not start
    if named_end:
        start, end = end, []
    starts, ends = _texts(sheet, start)
    if len(end) == 2 and end[0] == start[0]:
        end = end[1:]
    if end and ends is None:
        ends = _texts(sheet, end)[0]
    first, last = _read_both(starts, ends, sheet, day_first, notes)
    columns = [index for index, shape in enumerate(shapes) if shape]
    named_start = any(_START.search(_header_words(sheet.names[index])) for index in start)
    periods = None
    if shapes[start[-1]] == "date" and last is None and (numbered := _numbered(sheet)):
        column, numbers, step_s = numbered
        whole_day = numbers.max() * step_s >= DAY_S - HOUR_S
        named_end = numbers.min() >= 1 and (whole_day or not _HOUR_NAME.fullmatch(words(sheet.names[column])))
        named_end = named_end or words(sheet.names[column]).endswith("ending")
        first, periods = Clocks(first.clock_s + numbers * step_s, first.offset_s), (numbers, step_s)
        columns.append(column)
    elif last is None and not named_start:
        named_end |= _carry_midnights(first.clock_s)
    steps = _steps_s(sheet) if last is None else None
    columns += [steps[0]] if steps else []
    stamp: Stamp | None = "end" if named_end else "start" if named_start else None
    return Timeline(columns, start + end, first, last, stamp, periods, steps[1] if steps else None)


def stated_day_first(sheet: Sheet) -> bool | None:
    """From a header that spells out its dates, as "DD/MM/YYYY"."""
    header = f"{sheet.names[sheet.date_column]} {sheet.units[sheet.date_column]}".lower()
    match = re.search(r"\b(dd[-/]mm|mm[-/]dd)[-/]yy", header)
    return match[1].startswith("dd") if match else None


def stated_zone(sheet: Sheet, timeline: Timeline) -> tzinfo | None:
    return zone_in(" ".join(f"{sheet.names[i]} {sheet.units[i]}" for i in timeline.used))


def hinted_zone(sheet: Sheet) -> tzinfo | None:
    """A title cell that is only a zone, or a title line about the zone. "Exported 12:00 UTC" is neither."""
    for cells in sheet.title:
        line = " ".join(cells)
        for text in [line] if _ZONE_LINE.search(line.lower()) else [c for c in cells if " " not in c]:
            if zone := zone_in(text):
                return zone
    return None
