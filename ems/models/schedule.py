"""Periods of the local day, such as a night tariff or a comfort band, placed on the UTC time line."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from ems.series import Series

EVERY_DAY = frozenset(range(7))
DAY_MINUTES = 1440


@dataclass(frozen=True)
class DailyPeriod:
    """It runs past midnight if it ends at or before its start. It starts on `days`, where 0 is Monday."""

    from_minute: int
    to_minute: int
    days: frozenset[int] = EVERY_DAY

    @property
    def minutes(self) -> int:
        return (self.to_minute - self.from_minute) % DAY_MINUTES or DAY_MINUTES


def _instant_s(clock_reading: datetime) -> float:
    """A repeated reading means its first pass; one that the clocks skip means the moment that they jump."""
    while clock_reading.timestamp() > clock_reading.replace(fold=1).timestamp():
        clock_reading += timedelta(minutes=1)
    return clock_reading.timestamp()


def occurrences(
    period: DailyPeriod,
    zone: ZoneInfo,
    start_s: float,
    end_s: float,
    weekday: Callable[[date], int] = date.weekday,
) -> list[tuple[float, float]]:
    """Each whole occurrence that touches [start, end). `weekday` may count a holiday as another day."""
    day = datetime.fromtimestamp(start_s, zone).replace(hour=0, minute=0, second=0, microsecond=0, fold=0)
    day -= timedelta(days=1)
    found = []
    while day.timestamp() < end_s:
        if weekday(day.date()) in period.days:
            opens = day + timedelta(minutes=period.from_minute)
            opens_s, closes_s = _instant_s(opens), _instant_s(opens + timedelta(minutes=period.minutes))
            if opens_s < min(closes_s, end_s) and closes_s > start_s:
                found.append((opens_s, closes_s))
        day += timedelta(days=1)
    return found


def piecewise(
    spans: Sequence[tuple[float, float, float]], default: float, start_s: float, end_s: float
) -> Series:
    """(start, end, value) spans over all of [start, end), with `default` between. The later span wins."""
    times_s = [start_s, end_s, *(time_s for span in spans for time_s in span[:2])]
    edges_s = np.unique(np.clip(times_s, start_s, end_s))
    values = np.full(len(edges_s) - 1, default, dtype=float)
    for opens_s, closes_s, value in spans:
        values[edges_s.searchsorted(opens_s) : edges_s.searchsorted(closes_s)] = value
    return Series.on_edges(edges_s, values)
