"""Which columns of a sheet give each row's time, and what they read."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from ems.feeds.files.contents import Notes
from ems.feeds.files.grid import TIME_NAME
from ems.feeds.files.numbers import is_number
from ems.feeds.files.sheet import Sheet
from ems.feeds.files.stamps import Clocks, parse_stamp, read_clocks, split_range, time_of_day
from ems.feeds.files.text import words
from ems.feeds.files.zones import zone_in
from ems.series import DAY_S

_END = re.compile(r"\b(end\w*|to|until|stop|bis|fin|finish|hasta|till)\b|end$")
_HOUR_NAME = re.compile(r"(hour|heure|stunde|hora|hr)( ending| beginning)?")
_ZONE_LINE = re.compile(r"time ?zone|zeitzone|fuseau|\btimes? (are )?in\b")


@dataclass(frozen=True, eq=False)
class Timeline:
    columns: list[int]
    """All the columns that hold times, used or not."""
    used: list[int]
    first: Clocks
    last: Clocks | None
    """The other end of each row, when the sheet gives both."""
    named_end: bool
    """Whether the only stamp's header calls it the end."""


def sample(cells: Sequence[str], count: int = 20) -> list[str]:
    """A few filled cells, from all along a column."""
    filled = [cell for cell in cells if cell]
    return filled[:: len(filled) // count + 1]


def _shape(name: str, cells: Sequence[str]) -> str:
    """One of "instant" (with its offset), "stamp", "date", "time" and ""."""
    probe = [split_range(cell)[0] for cell in sample(cells)]
    stamps = [stamp for stamp in map(parse_stamp, probe) if stamp]
    if len(stamps) > len(probe) / 2:
        if is_number(probe[0]) and not TIME_NAME.search(words(name)):
            return ""
        times = [time for _, time in stamps if time]
        if times and all(not np.isnan(time.offset_s) for time in times):
            return "instant"
        return "stamp" if any(time.seconds for time in times) else "date"
    return "time" if sum(time_of_day(cell) is not None for cell in probe) > len(probe) / 2 else ""


def _joined(dates: Sequence[str], times: Sequence[str]) -> list[str]:
    days = {date: re.sub(r"[ T]00:00(:00)?$", "", date) for date in set(dates)}
    return [f"{days[date]} {time}" for date, time in zip(dates, times, strict=True)]


def _ranges(cells: Sequence[str]) -> tuple[Sequence[str], Sequence[str] | None]:
    if not any(split_range(cell)[1] for cell in sample(cells)):
        return cells, None
    starts, ends = zip(*map(split_range, cells), strict=True)
    return starts, ends


def _hour_column(sheet: Sheet) -> int | None:
    for index, name in enumerate(sheet.names):
        if _HOUR_NAME.fullmatch(words(name)) and all(re.fullmatch(r"\d\d?", c) for c in sheet.columns[index]):
            return index
    return None


def _pick(sheet: Sheet, shapes: list[str]) -> tuple[list[int], list[int]]:
    """The columns that make up the start, and those that make up the end."""
    is_end = [bool(_END.search(words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))) for name in sheet.names]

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


def _texts(sheet: Sheet, columns: list[int]) -> tuple[Sequence[str], Sequence[str] | None]:
    starts, ends = _ranges(sheet.columns[columns[-1]])
    return (_joined(sheet.columns[columns[0]], starts) if len(columns) > 1 else starts), ends


def _read_ends(texts: Sequence[str], first: Clocks, sheet: Sheet, day_first: bool | None) -> Clocks:
    """An end that is only a time of day is on the start's day, or the next."""
    times = {text: time_of_day(text) for text in set(texts)} if time_of_day(texts[0]) else {}
    if not times or not all(times.values()):
        return read_clocks(texts, sheet.lines, day_first, Notes())
    seconds, offset_s = np.array([times[text] for text in texts]).T
    clock_s = first.clock_s // DAY_S * DAY_S + seconds
    offset_s = np.where(np.isnan(offset_s), first.offset_s, offset_s)
    return Clocks(np.where(clock_s < first.clock_s, clock_s + DAY_S, clock_s), offset_s)


def _read_both(
    starts: Sequence[str], ends: Sequence[str] | None, sheet: Sheet, day_first: bool | None, notes: Notes
) -> tuple[Clocks, Clocks | None]:
    if ends is None or time_of_day(ends[0]):
        first = read_clocks(starts, sheet.lines, day_first, notes)
        return first, (ends and _read_ends(ends, first, sheet, day_first)) or None
    ends = [end or start for start, end in zip(starts, ends, strict=True)]
    clock_s, offset_s = read_clocks([*starts, *ends], sheet.lines * 2, day_first, notes)
    count = len(starts)
    return Clocks(clock_s[:count], offset_s[:count]), Clocks(clock_s[count:], offset_s[count:])


def read_timeline(sheet: Sheet, day_first: bool | None, notes: Notes) -> Timeline:
    shapes = [_shape(name, cells) for name, cells in zip(sheet.names, sheet.columns, strict=True)]
    if not {"instant", "stamp", "date"} & set(shapes):
        shapes[sheet.date_column] = "stamp"
    start, end = _pick(sheet, shapes)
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
    if shapes[start[-1]] == "date" and last is None and (hour := _hour_column(sheet)) is not None:
        hours = np.array(sheet.columns[hour], dtype=float)
        named_end = hours.min() >= 1 and hours.max() >= 24
        first = Clocks(first.clock_s + hours * 3600, first.offset_s)
        columns.append(hour)
    return Timeline(columns, start + end, first, last, bool(named_end))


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
