"""Time series on half-open intervals. Times are seconds since the Unix epoch, so always UTC."""

from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ems.errors import InputError

Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Ints = NDArray[np.intp]

HOUR_S = 3600.0
DAY_S = 86400.0
WEEK_S = 7 * DAY_S


@dataclass(frozen=True, eq=False)
class Series:
    """Values that each hold over [start, end). Intervals are sorted and disjoint; a gap is an absent row."""

    start_s: Floats
    end_s: Floats
    values: Floats

    @classmethod
    def of(cls, start_s: ArrayLike, end_s: ArrayLike, values: ArrayLike) -> "Series":
        """From rows that are sorted and disjoint. Rows whose value is NaN become gaps."""
        start, end, value = (np.asarray(a, dtype=float) for a in (start_s, end_s, values))
        if (end <= start).any() or (start[1:] < end[:-1]).any():
            raise ValueError("intervals must be sorted, disjoint and not empty")
        known = np.isfinite(value)
        return cls(start[known], end[known], value[known])

    @classmethod
    def on_edges(cls, edges_s: Floats, values: ArrayLike) -> "Series":
        return cls.of(edges_s[:-1], edges_s[1:], values)

    @classmethod
    def empty(cls) -> "Series":
        return cls.of([], [], [])

    def __len__(self) -> int:
        return len(self.values)

    def with_values(self, values: ArrayLike) -> "Series":
        return Series.of(self.start_s, self.end_s, values)

    def between(self, start_s: float, end_s: float) -> "Series":
        """The rows that touch [start, end), uncut."""
        rows = slice(self.end_s.searchsorted(start_s, "right"), self.start_s.searchsorted(end_s, "left"))
        return Series(self.start_s[rows], self.end_s[rows], self.values[rows])

    def finished_by(self, time_s: float) -> "Series":
        """The rows that are over at that time: all that a meter could have reported."""
        rows = slice(0, self.end_s.searchsorted(time_s, "right"))
        return Series(self.start_s[rows], self.end_s[rows], self.values[rows])

    def mean_over(self, edges_s: Floats) -> Floats:
        """Time-weighted means between consecutive edges; NaN for a step that is not wholly covered."""
        part = self.between(edges_s[0], edges_s[-1])
        if not len(part):
            return np.full(len(edges_s) - 1, np.nan)
        if part.start_s[0] <= edges_s[0] and edges_s[-1] <= part.end_s[0]:  # such as a flat rate
            return np.full(len(edges_s) - 1, float(part.values[0]))
        row = np.maximum(part.start_s.searchsorted(edges_s, "right") - 1, 0)
        # A step inside one row takes its value exactly, free of the sums' rounding.
        inside, firsts = edges_s[1:] <= part.end_s[row[:-1]], part.values[row[:-1]]
        if part.start_s[0] <= edges_s[0] and inside.all():
            return firsts.astype(float)
        length_s = part.end_s - part.start_s
        left_s = length_s[row] - np.clip(edges_s - part.start_s[row], 0.0, length_s[row])
        covered_s = np.diff(np.cumsum(length_s)[row] - left_s)
        area = np.diff(np.cumsum(length_s * part.values)[row] - left_s * part.values[row])
        step_s = np.diff(edges_s)
        return np.where(covered_s > step_s - 1e-3, np.where(inside, firsts, area / step_s), np.nan)

    def gaps(self, start_s: float, end_s: float) -> list[tuple[float, float]]:
        """The stretches of [start, end) that have no value."""
        part = self.between(start_s, end_s)
        # Only the rows beside a gap are copied, since a series may have millions.
        after = np.flatnonzero(part.start_s[1:] > part.end_s[:-1]) + 1
        opens = np.concatenate([[start_s], part.end_s[after - 1], part.end_s[-1:]])
        closes = np.concatenate([part.start_s[:1], part.start_s[after], [end_s]])
        missing = closes > opens
        return list(zip(opens[missing].tolist(), closes[missing].tolist(), strict=True))

    def filled_from(self, other: "Series") -> "Series":
        """This series, with the other's values wherever this one has none."""
        if not len(self) or not len(other):
            return self if len(self) else other
        edges_s = np.unique(np.concatenate([self.start_s, self.end_s, other.start_s, other.end_s]))
        mine = self.mean_over(edges_s)
        return Series.on_edges(edges_s, np.where(np.isnan(mine), other.mean_over(edges_s), mine))


def aligned(parts: list[Series]) -> tuple[Floats, Floats, list[Floats]]:
    """Intervals that all the parts share, and each part's values in them: NaN where it has none."""
    first = parts[0]
    if all(np.array_equal(p.start_s, first.start_s) and np.array_equal(p.end_s, first.end_s) for p in parts):
        return first.start_s, first.end_s, [part.values for part in parts]
    edges_s = np.unique(np.concatenate([times_s for part in parts for times_s in (part.start_s, part.end_s)]))
    return edges_s[:-1], edges_s[1:], [part.mean_over(edges_s) for part in parts]


def step_edges(start_s: float, end_s: float, step_s: float) -> Floats:
    """Edges of equal steps from start to end. The last step is shorter if they do not divide."""
    return np.append(start_s + step_s * np.arange(np.ceil((end_s - start_s) / step_s - 1e-9)), end_s)


def utc_offset_s(times_s: Floats, zone: ZoneInfo) -> Floats:
    """The zone's offset at each time. Add it to a time to get the local clock reading."""

    def offset_s(time_s: float) -> float:
        offset = datetime.fromtimestamp(time_s, zone).utcoffset()
        return offset.total_seconds() if offset else 0.0

    # Clocks do not change and change back within two days.
    is_short = times_s.size and np.ptp(times_s) <= 2 * DAY_S
    if is_short and (first := offset_s(times_s.min())) == offset_s(times_s.max()):
        return np.full(times_s.shape, first)
    days, day_of = np.unique(times_s // DAY_S, return_inverse=True)
    morning = np.array([offset_s(day * DAY_S) for day in days])
    evening = np.array([offset_s((day + 1) * DAY_S) for day in days])
    offsets = morning[day_of]
    for index in np.flatnonzero((morning != evening)[day_of]):
        offsets[index] = offset_s(times_s[index])
    return offsets


def local_months(times_s: Floats, zone: ZoneInfo) -> Ints:
    """The calendar month of each time, counted from January 1970."""
    return (
        (times_s + utc_offset_s(times_s, zone))
        .astype("datetime64[s]")
        .astype("datetime64[M]")
        .astype(np.intp)
    )


def iso(time_s: float, zone: ZoneInfo) -> str:
    """ISO 8601 with the zone's offset, to the second."""
    return datetime.fromtimestamp(round(time_s), zone).isoformat()


def parse_time(text: str, zone: ZoneInfo, what: str = "time") -> float:
    """An ISO 8601 date or time. With no offset it is local; a repeated hour means its first pass."""
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f"{what}: '{text}' is not a time. Write 2023-01-09 or 2023-01-09T08:30.") from None
    if not 1971 <= moment.year <= 2200:
        raise InputError(f"{what}: '{text}' is out of range. Use a year from 1971 to 2200.")
    if moment.tzinfo is not None:
        return moment.timestamp()
    time_s = moment.replace(tzinfo=zone).timestamp()
    if datetime.fromtimestamp(time_s, zone).replace(tzinfo=None) != moment:
        raise InputError(
            f"{what}: the clocks skip {text} in {zone.key}. Choose another time, or add an offset."
        )
    return time_s
