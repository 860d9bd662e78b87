"""Tables that run across the page, rewritten with one time on each row."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, groupby, islice, zip_longest
from typing import NamedTuple

from ems.errors import InputError
from ems.feeds.files.contents import Notes, setting
from ems.feeds.files.grid import PROBE_ROWS, Row, cell_at, is_stamp
from ems.feeds.files.numbers import MISSING, is_number, is_zero
from ems.feeds.files.stamps import parse_stamp, split_range, time_of_day
from ems.feeds.files.text import check_size, fold, listed, words
from ems.feeds.files.units import unit_in

FEWEST_SLOTS = 12
PERIODS_IN_A_DAY = (24, 48, 96, 144, 288)
_PERIOD = re.compile(r"(?:h[her]?|hour|hora|heure|stunde|ora|p|period|q|interval|kwh)? ?(\d{1,3})(?: ?h)?")
_QUARTER = re.compile(r"h(\d\d?)q([1-4])")
# Files that have no header, by their first cell.
_IMPLIED_HEADERS = {
    "marginalpdbc": ["year", "month", "day", "period", "Portugal (EUR/MWh)", "Spain (EUR/MWh)"],
}
_IMPLIED_HEADERS["marginalpdbcpt"] = _IMPLIED_HEADERS["marginalpdbc"]


class Layout(NamedTuple):
    rows: Iterable[Row]
    last_is_value: bool = False
    """The other columns only say whose value it is."""
    one_of_several: bool = False


def period_number(cell: str) -> int | None:
    """Of a numbered part of the day, such as "7", "HH07" or "H2Q3"."""
    text = words(cell) if len(cell) < 20 and cell[-1:].isalnum() and cell[:1].isalnum() else ""
    if match := _QUARTER.fullmatch(text):
        return 4 * int(match[1]) - 4 + int(match[2])
    return int(match[1]) if (match := _PERIOD.fullmatch(text)) else None


def _slots(names: list[str]) -> dict[int, str]:
    """The columns of a header that are a day's times or numbered periods, with each one's time or number."""
    if not FEWEST_SLOTS <= len(names) <= 3000:
        return {}
    bare = [re.sub(r" ?[(\[].*", "", name) for name in names]
    times = {index: name for index, name in enumerate(bare) if time_of_day(split_range(name)[0])}
    if len(set(times.values())) >= FEWEST_SLOTS:
        return times
    numbers = {
        index: number for index, name in enumerate(bare) if (number := period_number(name)) is not None
    }
    found = list(numbers.values())
    whole_day = any(abs(len(found) - count) in (0, count // 24) for count in PERIODS_IN_A_DAY)
    if whole_day and found in (list(range(1, len(found) + 1)), list(range(24))):
        return {index: str(number) for index, number in numbers.items()}
    return {}


def _is_day(cell: str) -> bool:
    stamp = parse_stamp(cell)
    return stamp is not None and not (stamp[1] and stamp[1].seconds)


def _day_parts(days: list[Row], slots: list[int]) -> list[tuple[Row, list[int]]]:
    """A day of 25 hours may take two rows, which are padded with zeros and share the repeated hour."""
    if len(days) == 2 and days[0][1] != days[1][1]:
        per_hour = len(slots) // 24
        for hour in (2, 1, 3):
            until, since = (hour + 1) * per_hour, hour * per_hour
            padding = [cell_at(days[0][1], i) for i in slots[until:]]
            padding += [cell_at(days[1][1], i) for i in slots[:since]]
            if all(not cell or is_zero(cell) for cell in padding):
                return [(days[0], slots[:until]), (days[1], slots[since:])]
    return [(day, slots) for day in days]


def _day_per_row(header: Row, slots: dict[int, str], date: int, rows: Iterable[Row]) -> Iterator[Row]:
    line, names = header
    first, *_, last = slots
    # What follows the slots is the day's total or its quality, unless it is the date or the unit.
    kept = [i for i in range(len(names)) if i < first or i == date or words(names[i]) in ("unit", "uom")]
    kept = [i for i in kept if i == date or not re.search(r"total|\bsum\b", names[i].lower())]
    time_name = "hour" if slots[first] == "0" else "period" if slots[first] == "1" else "time"
    opens, closes = time_of_day(slots[first]), time_of_day(slots[last])
    if opens and closes and opens.seconds and closes.seconds in (0, 86400):
        time_name, slots = "end time", slots | {last: "24:00"}
    unit = unit_in(names[first])
    yield line, [*(names[i] for i in kept), time_name, f"value ({unit})" if unit else "value"]
    for labels, group in groupby(rows, key=lambda row: [cell_at(row[1], i) for i in kept]):
        if not labels[kept.index(date)][:1].isdigit() and not is_stamp(labels[kept.index(date)]):
            yield from (row for row in group if row[1] != names)
            continue
        for (line, cells), part in _day_parts(list(group), list(slots)):
            if len(cells) > len(names) and is_number(cells[len(names)]):
                raise InputError(f"line {line} has more values than the header has times. Correct it.")
            for index in part:
                # A day has fewer periods than the header when the clocks go forward.
                if (value := cell_at(cells, index)) or time_name != "period":
                    yield line, [*labels, slots[index], value]


def _series_per_row(rows: Iterable[Row]) -> Iterator[Row]:
    """A title gives the day, a header its periods, and each row below a name and its values."""
    day, slots, started = "", dict[int, str](), False
    for line, cells in rows:
        if days := [cell for cell in cells[:8] if _is_day(cell) and not is_number(cell)]:
            day, slots = days[-1], {}
        elif not slots:
            slots = _slots(cells)
        else:
            if not started:
                yield (
                    line,
                    ["date", "time" if ":" in next(iter(slots.values())) else "period", "series", "value"],
                )
                started = True
            name = " ".join(cells[: min(slots)])
            yield from ((line, [day, slots[i], name, cells[i]]) for i in slots if cell_at(cells, i))
            continue
        if not started:
            yield line, cells[:1]


def _times_across(header: Row, first: int, rows: Iterable[Row]) -> Iterator[Row]:
    """Each row is a series, named by its first cells."""
    line, names = header
    series = []
    for _, cells in rows:
        if len(cells) > len(names):
            raise InputError("a row has more values than the header has times. Export it again.")
        series.append(cells)
        check_size(len(series), len(series) * len(names))
    is_unit = [words(name) in ("unit", "units") for name in names[:first]]
    labels = [
        " ".join(f"({cell})" if unit else cell for cell, unit in zip(cells, is_unit, strict=False) if cell)
        for cells in series
    ]
    yield line, ["time", *labels]
    for time, *values in zip_longest(names[first:], *(cells[first:] for cells in series), fillvalue=""):
        yield line, [time, *values]


def _first_of_times(cells: list[str]) -> int | None:
    """Where a header's run of stamps starts, if stamps are most of it."""
    dated = [is_stamp(cell) and not is_number(cell) for cell in cells[:40]]
    first = dated.index(True) if any(dated) else 0
    return first if first and len(set(cells[first:])) >= 2 and all(dated[first:]) else None


def _are_series(rows: list[Row], first: int) -> bool:
    """Whether these rows have names before that column, and figures from it on."""
    named = not any(is_stamp(cell) for _, cells in rows for cell in cells[:first])
    return named and any(is_number(cell) for _, cells in rows for cell in cells[first:])


def _one_of_several(
    head: list[Row], at: int, rows: Iterable[Row], wanted: str | None
) -> Iterator[Row] | None:
    """Of tables that stand side by side, each with its own times, the one that has the wanted column."""
    names, below = head[at][1], [cells for _, cells in head[at + 1 :]]
    timed = [i for i, cell in enumerate(below[0][:200]) if is_stamp(cell) and not is_number(cell)]
    starts = [i for i in timed if cell_at(names, i) == cell_at(names, timed[0]) and i - 1 not in timed]
    if (
        len(starts) < 2
        or not cell_at(names, timed[0])
        or all(cell_at(cells, i) == cell_at(cells, starts[0]) for cells in below for i in starts)
    ):
        return None
    values = [i for i in range(starts[0], len(names)) if i not in timed]
    chosen = [i for i in values if wanted and fold(wanted) in (f"#{i + 1}", fold(names[i]))]
    if len(chosen) != 1:
        raise InputError(
            f"it has several tables side by side, so the column is ambiguous. Set {setting('column')} "
            f"to one of: {listed(f'#{i + 1}' for i in values)}."
        )
    start = max(i for i in starts if i < chosen[0])
    end = min((i for i in starts if i > chosen[0]), default=len(names))
    kept = ((line, [""] * start + cells[start:end]) for line, cells in rows if any(cells[start:end]))
    return chain(head[:at], kept)


def unfolded(rows: Iterable[Row], column: str | None, notes: Notes) -> Layout:
    """An ordinary table comes back as it is."""
    rest = iter(rows)
    head = list(islice(rest, PROBE_ROWS))
    if head and (implied := _IMPLIED_HEADERS.get(words(head[0][1][0]))):
        body = (row for row in chain(head[1:], rest) if row[1] not in (["*"], head[0][1]))
        return Layout(chain([(head[0][0], ["OMIE"]), (head[0][0], implied)], body))
    for at, (_, cells) in enumerate(head[:-1]):
        below, following = head[at + 1][1], chain(head[at + 1 :], rest)
        figures = any(map(is_number, below)) or all(cell.lower() in MISSING for cell in below[3:])
        dates = [i for i, cell in enumerate(below[:400]) if is_stamp(cell)]
        is_header = not any(map(is_stamp, cells[:40]))
        if is_header and (slots := _slots(cells)) and figures:
            dates = sorted((i for i in dates if i not in slots), key=lambda i: is_number(below[i]))
            if dates and dates[0] < len(cells) and _is_day(below[dates[0]]):
                notes.assumed.append("Each row is a day, with its times across the columns.")
                return Layout(chain(head[:at], _day_per_row(head[at], slots, dates[0], following)), True)
            if not dates and min(slots) and any(_is_day(c) for _, above in head[:at] for c in above[:8]):
                notes.assumed.append("Each row is a series, with the day's periods across the columns.")
                return Layout(_series_per_row(chain(head, rest)), True)
        first = _first_of_times(cells)
        if first and not dates and _are_series(head[at + 1 :], first):
            notes.assumed.append("Each row is a series, with its times across the columns.")
            return Layout(chain(head[:at], _times_across(head[at], first, following)))
        repeats_names = len(dates) > 1 and len(set(cells)) < len(cells) and is_header
        if repeats_names and (table := _one_of_several(head, at, chain(head[at:], rest), column)):
            return Layout(table, one_of_several=True)
    return Layout(chain(head, rest))
