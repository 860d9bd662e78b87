"""From stamped rows to sorted, disjoint, half-open intervals."""

from typing import NamedTuple, cast

import numpy as np

from ems.errors import InputError
from ems.feeds.files.contents import Notes, setting
from ems.feeds.files.frame import Column, Frame
from ems.feeds.files.zones import shown
from ems.series import DAY_S, HOUR_S, Floats, Ints, Series

LATE_STAMP = 1.5  # A stamp this many steps after the last one follows a gap.
STEADY_RUN = 4  # So many equal steps in a row are a change of step, and fewer are missing rows.
SLACK_S = 60.0


class Slots(NamedTuple):
    """Sorted by start. `rows` are their places in the frame."""

    rows: Ints
    start_s: Floats
    end_s: Floats


def _usual_steps_s(spacing_s: Floats) -> Floats:
    """The step in force at each row, in a file whose step may change."""
    rounded_s = np.maximum(np.round(spacing_s), 1.0, dtype=np.float32)
    steps_s, counts = np.unique(rounded_s, return_counts=True)
    commonest_s = steps_s[counts.argmax()]
    if np.mean(rounded_s % commonest_s == 0) <= 0.5 and counts.max() <= len(spacing_s) / 2:
        return np.full(len(spacing_s), np.quantile(spacing_s, 0.75, method="lower"))
    if len(spacing_s) < 2 * STEADY_RUN and commonest_s > HOUR_S and commonest_s % steps_s[0] == 0:
        commonest_s = steps_s[0]
    firsts = np.flatnonzero(np.append(True, rounded_s[1:] != rounded_s[:-1]))
    runs, run_s = np.diff(firsts, append=len(rounded_s)), rounded_s[firsts]
    at_edge = (firsts == 0) | (firsts == firsts[-1])
    steady = (runs >= np.where(at_edge, 2, STEADY_RUN)) & (run_s <= HOUR_S) | (run_s == commonest_s)
    latest = np.maximum.accumulate(np.where(steady, np.arange(len(runs)), steady.argmax()))
    return np.repeat(run_s[latest], runs)


def _lengths_s(times_s: Floats, on_change: bool = False) -> Floats:
    """How long each of these sorted stamps holds: until the next, unless rows are missing between."""
    if len(times_s) < 2 or times_s[0] == times_s[-1]:
        return np.full(len(times_s), HOUR_S)
    if not (new := times_s[1:] > times_s[:-1]).all():
        return _lengths_s(times_s[np.append(True, new)], on_change)[np.append(0, np.cumsum(new))]
    lengths_s = np.empty(len(times_s))
    spacing_s = np.subtract(times_s[1:], times_s[:-1], out=lengths_s[:-1])
    step_s = _usual_steps_s(spacing_s)
    late = spacing_s >= LATE_STAMP * step_s
    if on_change:
        late &= spacing_s > DAY_S
    np.copyto(spacing_s, step_s, where=late)
    lengths_s[-1] = step_s[-1]
    return lengths_s


def _half_open(start_s: Floats, end_s: Floats) -> Floats:
    """Ends written as 00:59:59 or 00:59 mean 01:00."""
    for short_s, grid_s in ((1.0, 60.0), (60.0, 300.0)):
        rows = np.flatnonzero(np.floor(end_s % grid_s) == grid_s - short_s)
        rows = rows[start_s[rows] % grid_s == 0]
        # An end at which another row starts is a true one.
        at = np.minimum(start_s.searchsorted(end_s[rows]), len(start_s) - 1)
        rows = rows[start_s[at] != end_s[rows]]
        end_s[rows] = np.floor(end_s[rows]) + short_s
    return end_s


def in_order(times_s: Floats, rows: Ints | None) -> tuple[Ints, Floats]:
    """Those of the rows that have a time, sorted by it, and their times."""
    if rows is None and (times_s[1:] >= times_s[:-1]).all() and np.isfinite(times_s[:1]).all():
        return cast(Ints, np.arange(len(times_s), dtype=np.int32)), times_s
    timed = np.flatnonzero(np.isfinite(times_s)) if rows is None else rows[np.isfinite(times_s[rows])]
    timed = timed[np.argsort(times_s[timed], kind="stable")]
    return cast(Ints, timed.astype(np.int32)), times_s[timed]


def _own_rows(frame: Frame, column: Column) -> Ints | None:
    """Series that keep the frame's step, such as tariffs that take turns, are timed by all its rows."""
    if column.rows is None or frame.ends_s is not None or frame.on_change:
        return column.rows
    own_s, all_s = (np.diff(np.unique(times_s)) for times_s in (frame.times_s[column.rows], frame.times_s))
    return column.rows if len(own_s) > 1 and np.nanmin(own_s) != np.nanmedian(all_s) else None


def slots_of(frame: Frame, column: Column, notes: Notes) -> Slots:
    rows, times_s = in_order(frame.times_s, _own_rows(frame, column))
    if frame.ends_s is not None:
        end_s = _half_open(times_s, frame.ends_s[rows])
        if (unknown := ~(end_s > times_s)).any():
            end_s[unknown] = times_s[unknown] + _lengths_s(times_s)[unknown]
        return Slots(rows, times_s, end_s)
    if len(rows) and times_s[0] == times_s[-1]:
        notes.warnings.append("One stamp alone gives no step, so it is taken to hold for an hour.")
    if frame.stamp == "end":
        if (short := times_s % 60 >= 59).any():
            times_s = np.where(short, np.floor(times_s) + 1, times_s)
        return Slots(rows, times_s - _lengths_s(-times_s[::-1])[::-1], times_s)
    end_s = _lengths_s(times_s, frame.on_change)
    end_s += times_s
    return Slots(rows, times_s, end_s)


def without_gaps(start_s: Floats, end_s: Floats, values: Floats) -> Series:
    """As `Series.of`, for rows that are known to be in order. It copies nothing if all have values."""
    known = np.isfinite(values)
    return (
        Series(start_s, end_s, values) if known.all() else Series(start_s[known], end_s[known], values[known])
    )


def _conflict(frame: Frame, rows: Ints, time_s: float, values: Floats) -> InputError:
    where = f"lines {frame.lines[rows[0]]} and {frame.lines[rows[1]]}" if frame.lines else "two rows"
    hint = f" If the clocks went back then, set {setting('timezone')}." if frame.lines else ""
    return InputError(
        f"{where} overlap and conflict at {shown(time_s, frame.zone)}: one gives {values[0]:g} and the "
        f"other {values[1]:g}. Remove the wrong one.{hint}"
    )


def _without_summaries(slots: Slots, values: Floats, amounts: bool) -> tuple[Slots, Floats]:
    """Drops a row that only sums up the shorter rows inside it, as an hour beside its quarters."""
    keep = np.ones(len(values), dtype=bool)
    length_s = slots.end_s - slots.start_s
    first, last = slots.start_s.searchsorted(slots.start_s), slots.start_s.searchsorted(slots.end_s)
    for row in np.flatnonzero((last - first > 2) & (last - first < 303)):
        inner = np.arange(first[row], last[row])
        inner = inner[(length_s[inner] < length_s[row]) & (slots.end_s[inner] <= slots.end_s[row])]
        if length_s[inner].sum() == length_s[row]:
            mean = np.average(values[inner], weights=length_s[inner])
            summary = values[inner].sum() if amounts else mean
            keep[row] = not np.isclose(summary, values[row], rtol=1e-3, atol=0.0)
    return Slots(*(part[keep] for part in slots)), values[keep]  # type: ignore[arg-type]


def series_of(frame: Frame, slots: Slots, values: Floats, notes: Notes, amounts: bool = False) -> Series:
    """`values` are those of the slots, and `amounts` if they are energies.

    Rows that repeat each other count once. Rows that contradict each other are an error.
    """
    if (slots.start_s[1:] >= slots.end_s[:-1]).all():
        return without_gaps(slots.start_s, slots.end_s, values)
    known = np.isfinite(values)
    slots, values = Slots(slots.rows[known], slots.start_s[known], slots.end_s[known]), values[known]
    if (slots.start_s[1:] >= slots.end_s[:-1]).all():
        return Series(slots.start_s, slots.end_s, values)
    (rows, start_s, end_s), values = _without_summaries(slots, values, amounts)
    start_s, end_s = start_s.copy(), end_s.copy()
    kept, last = np.ones(len(rows), dtype=bool), 0
    for row in (np.flatnonzero(start_s[1:] < np.maximum.accumulate(end_s)[:-1]) + 1).tolist():
        last = row - 1 if kept[row - 1] else last
        overlap_s = end_s[last] - start_s[row]
        if 0 < overlap_s <= min(SLACK_S, (end_s[last] - start_s[last]) / 10):
            end_s[last] = start_s[row]
        elif overlap_s > 0:
            if values[row] != values[last]:
                raise _conflict(frame, rows[[last, row]], start_s[row], values[[last, row]])
            start_s[row] = end_s[last]
        kept[row] = start_s[row] < end_s[row]
    notes.warnings.append(
        "Some rows repeat or overlap others without contradicting them. Each time counts once."
    )
    return Series(start_s[kept], end_s[kept], values[kept])
