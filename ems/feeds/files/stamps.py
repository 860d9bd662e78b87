"""Dates and times as people and programs spell them."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import date
from functools import lru_cache
from operator import methodcaller
from typing import Any, NamedTuple, cast

import numpy as np

from ems.errors import InputError
from ems.feeds.files.cells import Cells, in_blocks
from ems.feeds.files.contents import Notes, setting
from ems.feeds.files.text import check_size, fold, quoted
from ems.series import DAY_S, HOUR_S, Floats

YEARS = range(1900, 2201)
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_OFFSET_H = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1}
_OFFSET_H |= {"cest": 2, "mesz": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_OFFSET_H |= {"edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
# English, French, German, Spanish, Italian and Dutch, by how their names start.
_MONTHS = (
    "jan|ene|gen feb|fev mar|mrz|maa|mrt apr|avr|abr may|mai|mag|mei jun|juin|giu "
    "jul|juil|lug aug|aou|ago sep|set oct|okt|ott nov dec|dez|dic"
)

_TIME = re.compile(
    r"(\d{1,2})(?:(?:[:h.](\d\d)|h)(?:[:.](\d\d(?:[.,]\d+)?))?|(?= ?[ap]))"
    r" ?(?:([ap])\.?m\.?|uhr)? ?\(?([a-z]{1,4})?\)? ?(?:([+-])(\d\d?):?(\d\d)?)?\)?(?:\[[\w/+-]+\])?"
)
_TIME_START = re.compile(r"(?:(?<=\d)[t_]|,? (?:at |a |um )?)(?=\d\d?(?:[:h]|\.\d\d(?:\.\d\d)?$| ?[ap]m))")
_COMPACT = re.compile(r"((?:19|20)\d{6})[t:_ ]?(\d\d)(\d\d)(\d\d)?(z|[+-]\d{4})?")
_EPOCH = re.compile(r"(\d{9,10})(\d{3})?(?:\d{3}){0,2}(?:[.,]\d+)?")
_NUMERIC_DATE = re.compile(r"(?:[^\W\d]+\.?,? )?(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_RANGE = re.compile(r" (?:-|\u2013|to|bis) |(?<=:\d\d)[-\u2013](?=\d\d?:\d\d$)|(?<=[\dz])/(?=\d{4}-)")


class Day(NamedTuple):
    """Days since 1970 when read day first and month first; NaN for a reading that is no date."""

    day_first: float
    month_first: float


class Time(NamedTuple):
    seconds: float
    offset_s: float = math.nan


class Clocks(NamedTuple):
    """Clock readings as seconds since 1970, and the UTC offset that each states, or NaN."""

    clock_s: Floats
    offset_s: Floats


def _day_number(year: int, month: int, day: int) -> float:
    try:
        return date(year, month, day).toordinal() - _EPOCH_DAY if year in YEARS else math.nan
    except (ValueError, OverflowError):
        return math.nan


def _full_year(digits: str) -> int:
    return int(digits) + (0 if len(digits) != 2 else 2000 if int(digits) < 70 else 1900)


def _named_month_day(text: str) -> float:
    numbers = re.findall(r"\d+", text)
    names = re.findall(r"[a-z]{3,}", fold(text))
    if len(numbers) != 2 or not 1 <= len(names) <= 2:
        return math.nan
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    for month, starts in enumerate(_MONTHS.split(), 1):
        if re.match(starts, names[-1]):
            return _day_number(_full_year(year), month, int(day))
    return math.nan


@lru_cache(maxsize=4096)
def _day(text: str) -> Day | None:
    if match := _NUMERIC_DATE.fullmatch(text):
        first, mark, second, last = match.groups()
        if len(first) == 4:
            one = other = _day_number(int(first), int(second), int(last))
        else:
            one = _day_number(_full_year(last), int(second), int(first))
            # Nobody writes the month first with dots.
            other = one if mark == "." else _day_number(_full_year(last), int(first), int(second))
    elif re.fullmatch(r"(19|20)\d{6}", text):
        one = other = _day_number(int(text[:4]), int(text[4:6]), int(text[6:]))
    else:
        one = other = _named_month_day(text)
    return None if math.isnan(one) and math.isnan(other) else Day(one, other)


@lru_cache(maxsize=4096)
def _time(text: str) -> Time | None:
    if not (match := _TIME.fullmatch(text)):
        return None
    hours, minutes, seconds, half, zone, sign, offset_h, offset_min = match.groups()
    hour, minute, second = int(hours), int(minutes or 0), float((seconds or "0").replace(",", "."))
    if half and hour <= 12:
        hour = hour % 12 + (12 if half == "p" else 0)
    total_s = hour * HOUR_S + minute * 60 + second
    if total_s > DAY_S or minute > 59 or second >= 61 or int(offset_h or 0) > 14:
        return None
    if sign:
        return Time(total_s, int(f"{sign}1") * (int(offset_h) * HOUR_S + int(offset_min or 0) * 60))
    if zone:
        return Time(total_s, _OFFSET_H[zone] * HOUR_S) if zone in _OFFSET_H else None
    return Time(total_s)


def _tidy(text: str) -> str:
    return " ".join(text.lower().split())


def time_of_day(text: str) -> Time | None:
    """Such as "08:30", "8h30" or "8:30 pm". A bare "8.30" is a number, not a time."""
    return _time(_tidy(text)) if len(text) < 40 and re.search(r"[:hHmM]", text) else None


def parse_stamp(text: str) -> tuple[Day, Time | None] | None:
    """A date with or without a time; None for anything else."""
    if not 6 <= len(text) <= 80:
        return None
    if text.isascii() and text.isdigit() and len(text) == 10 and 6e8 < int(text) < 1.9e9:
        return Day(0, 0), Time(int(text), 0.0)
    text = _tidy(text)
    if match := _TIME_START.search(text):
        day, time = _day(text[: match.start()].rstrip(" ,-")), _time(text[match.end() :])
        if day and time:
            return day, time
    if match := _COMPACT.fullmatch(text):
        day, time = _day(match[1]), _time(f"{match[2]}:{match[3]}:{match[4] or '00'}{match[5] or ''}")
        return (day, time) if day and time else None
    if (match := _EPOCH.fullmatch(text)) and 6e8 < int(match[1]) < 4.2e9:
        return Day(0, 0), Time(int(match[1]) + int(match[2] or 0) / 1000, 0.0)
    return (day, None) if (day := _day(text)) else None


def split_range(text: str) -> tuple[str, str]:
    """The two ends of "A - B". The second is empty when the text is no range."""
    match = _RANGE.search(text.lower().replace("\xa0", " ")) if len(text) <= 160 else None
    if match is None:
        return text, ""
    start, end = text[: match.start()].strip(), text[match.end() :].strip()
    if time_of_day(end) and not time_of_day(start):
        # "2024-01-01 - 08:00" is one time, and "2024-01-01T08:00-05:00" has an offset.
        stamp = parse_stamp(start)
        if not stamp or not stamp[1] or " " not in match[0]:
            return text, ""
    return start, end


def _day_comes_first(days: list[Floats], columns: Sequence[Cells], given: bool | None, notes: Notes) -> bool:
    differs = [own[:, 0] != own[:, 1] for own in days]
    if given is not None or not any(rows.any() for rows in differs):
        return given is not False
    failures = np.sum([np.isnan(own).sum(axis=0) for own in days], axis=0)
    if not failures.any():
        example = next(
            cells[rows.argmax()] for cells, rows in zip(columns, differs, strict=True) if rows.any()
        )
        raise InputError(
            f"{quoted(example)} is ambiguous: the day or the month could come first, "
            f"and no other date settles it. Set {setting('day_first')}."
        )
    day_first = bool(failures[0] <= failures[1])
    notes.assumed.append(f"Dates give the {'day' if day_first else 'month'} first, as some pass the 12th.")
    return day_first


def _looked_up(texts: Sequence[str], parse: Callable[[str], tuple[float, float] | None]) -> Floats | None:
    """A pair of numbers for each text, of which few are distinct. None if one cannot be parsed."""
    places = {text: place for place, text in enumerate(dict.fromkeys(texts))}
    pairs = [parse(_tidy(text)) if len(text) < 40 else None for text in places]
    if None in pairs:
        return None
    return np.array(pairs)[np.fromiter(map(places.__getitem__, texts), np.intp, len(texts))]


def _parse_alike(block: list[str]) -> tuple[Floats, Floats] | None:
    """The quick way, for a block in which each stamp is a date, one mark and a time."""
    mark = "T" if block[0][10:11] == "T" else " "
    dates, _, times = zip(*map(methodcaller("partition", mark), block), strict=True)
    days = _looked_up(dates, _day) if ":" in times[0] else None
    clocks = None if days is None else _looked_up(times, _time)
    return None if days is None or clocks is None else (days, clocks)


def _parse_each(block: list[str], lines: Sequence[int]) -> tuple[Floats, Floats]:
    parts = []
    for line, text in zip(lines, block, strict=False):
        if not (stamp := parse_stamp(text)):
            raise InputError(
                f"line {line}: {quoted(text)} is not a date and time. Write it as 2024-01-31 08:30."
            )
        parts.append((*stamp[0], *(stamp[1] or Time(0.0))))
    table = np.array(parts)
    return table[:, :2], table[:, 2:]


def read_clocks(
    columns: Sequence[Cells], lines: Sequence[int], day_first: bool | None, notes: Notes
) -> list[Clocks]:
    """Whole columns of stamps, which all put day and month in the same order."""
    # Days and offsets are whole numbers that single precision holds exactly.
    days: list[Any] = [np.empty((len(cells), 2), np.float32) for cells in columns]
    found = []
    for cells, own in zip(columns, days, strict=True):
        clock_s, offset_s = np.empty(len(cells)), np.empty(len(cells), np.float32)
        for rows, block in cells.blocks():
            own[rows], times = _parse_alike(block) or _parse_each(block, lines[rows])
            clock_s[rows], offset_s[rows] = times.T
        local = np.isnan(offset_s).all()
        found.append(
            Clocks(clock_s, np.broadcast_to(np.nan, len(cells)) if local else cast(Floats, offset_s))
        )
    day_first = _day_comes_first(days, columns, day_first, notes)
    for cells, own, clocks in zip(columns, days, found, strict=True):
        chosen = own[:, 0 if day_first else 1]
        if np.isnan(chosen).any():
            row = int(np.isnan(chosen).argmax())
            raise InputError(
                f"line {lines[row]}: {quoted(cells[row])} is not a date with the "
                f"{'day' if day_first else 'month'} first. Correct it, or set {setting('day_first')}."
            )
        for rows in in_blocks(len(cells)):
            clocks.clock_s[rows] += chosen[rows].astype(float) * DAY_S
    return found


def instant_s(given: object) -> float:
    """A service's time: ISO 8601 or since the epoch. With no offset it is UTC."""
    stamp = parse_stamp(str(given))
    if stamp is None or stamp[0].day_first != stamp[0].month_first:
        raise InputError(f"{quoted(given)} is not a time. Fetch or export it again.")
    day, time = stamp[0], stamp[1] or Time(0.0)
    return day.day_first * DAY_S + time.seconds - (0.0 if math.isnan(time.offset_s) else time.offset_s)


def duration_s(given: object) -> float:
    """An ISO 8601 step such as PT15M."""
    if not (match := re.fullmatch(r"P(?:T([1-9]\d{0,3})([MH])|(1)(D))", str(given).upper())):
        raise InputError(f"{quoted(given)} is not a step such as PT15M. Fetch or export it again.")
    return int(match[1] or match[3]) * {"M": 60.0, "H": HOUR_S, "D": DAY_S}[match[2] or match[4]]


def json_times_s(given: Iterable[object]) -> Floats:
    stamps = list(given)
    check_size(len(stamps))
    return np.array([instant_s(stamp) for stamp in stamps], dtype=float)
