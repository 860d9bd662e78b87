"""From stamped rows to sorted, disjoint, half-open intervals."""

from typing import NamedTuple

import numpy as np

from ems.errors import InputError
from ems.feeds.files.contents import Notes, setting
from ems.feeds.files.frame import Frame
from ems.feeds.files.zones import shown
from ems.series import HOUR_S, Floats, Ints, Series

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
    rounded_s = np.maximum(np.round(spacing_s), 1.0)
    steps_s, counts = np.unique(rounded_s, return_counts=True)
    commonest_s = steps_s[counts.argmax()]
    if np.mean(rounded_s % commonest_s == 0) <= 0.5 and counts.max() <= len(spacing_s) / 2:
        return np.full(len(spacing_s), np.quantile(spacing_s, 0.75, method="lower"))
    if len(spacing_s) < 2 * STEADY_RUN and commonest_s > HOUR_S and commonest_s % steps_s[0] == 0:
        commonest_s = steps_s[0]
    firsts = np.flatnonzero(np.diff(rounded_s, prepend=-1.0))
    runs, run_s = np.diff(firsts, append=len(rounded_s)), rounded_s[firsts]
    at_edge = (firsts == 0) | (firsts == firsts[-1])
    steady = (runs >= np.where(at_edge, 2, STEADY_RUN)) & (run_s <= HOUR_S) | (run_s == commonest_s)
    latest = np.maximum.accumulate(np.where(steady, np.arange(len(runs)), steady.argmax()))
    return np.repeat(run_s[latest], runs)


def _lengths_s(times_s: Floats) -> Floats:
    """How long each of these sorted stamps holds: until the next, unless rows are missing between."""
    distinct_s, index = np.unique(times_s, return_inverse=True)
    if len(distinct_s) < 2:
        return np.full(len(times_s), HOUR_S)
    spacing_s = np.diff(distinct_s)
    step_s = _usual_steps_s(spacing_s)
    return np.append(np.where(spacing_s < LATE_STAMP * step_s, spacing_s, step_s), step_s[-1])[index]


def _half_open(start_s: Floats, end_s: Floats) -> Floats:
    """Ends written as 00:59:59 or 00:59 mean 01:00."""
    for short_s, grid_s in ((1.0, 60.0), (60.0, 300.0)):
        whole_s = np.floor(end_s) + short_s
        fits = (whole_s % grid_s == 0) & (start_s % grid_s == 0) & ~np.isin(end_s, start_s)
        end_s = np.where(fits, whole_s, end_s)
    return end_s


def slots_of(frame: Frame, notes: Notes) -> Slots:
    rows = np.flatnonzero(np.isfinite(frame.times_s))
    rows = rows[np.argsort(frame.times_s[rows], kind="stable")]
    times_s = frame.times_s[rows]
    if frame.ends_s is not None:
        end_s = _half_open(times_s, frame.ends_s[rows])
        return Slots(rows, times_s, np.where(end_s > times_s, end_s, times_s + _lengths_s(times_s)))
    if len(rows) and times_s[0] == times_s[-1]:
        notes.warnings.append("One stamp alone gives no step, so it is taken to hold for an hour.")
    if frame.stamp == "end":
        times_s = np.where(np.floor(times_s) % 60 == 59, np.floor(times_s) + 1, times_s)
        return Slots(rows, times_s - _lengths_s(-times_s[::-1])[::-1], times_s)
    return Slots(rows, times_s, times_s + _lengths_s(times_s))


def _conflict(frame: Frame, rows: Ints, time_s: float, values: Floats) -> InputError:
    where = f"lines {frame.lines[rows[0]]} and {frame.lines[rows[1]]}" if frame.lines else "two rows"
    hint = f" If the clocks went back then, set {setting('timezone')}." if frame.lines else ""
    return InputError(
        f"{where} overlap and conflict at {shown(time_s, frame.zone)}: one gives {values[0]:g} and the "
        f"other {values[1]:g}. Remove the wrong one.{hint}"
    )


def _without_summaries(slots: Slots, values: Floats) -> tuple[Slots, Floats]:
    """Drops a row that is only the mean of the shorter rows inside it, as an hour beside its quarters."""
    keep = np.ones(len(values), dtype=bool)
    length_s = slots.end_s - slots.start_s
    first, last = slots.start_s.searchsorted(slots.start_s), slots.start_s.searchsorted(slots.end_s)
    for row in np.flatnonzero((last - first > 2) & (last - first < 100)):
        inner = np.arange(first[row], last[row])
        inner = inner[(length_s[inner] < length_s[row]) & (slots.end_s[inner] <= slots.end_s[row])]
        if length_s[inner].sum() == length_s[row]:
            mean = np.average(values[inner], weights=length_s[inner])
            keep[row] = not np.isclose(mean, values[row], rtol=1e-3, atol=0.0)
    return Slots(*(part[keep] for part in slots)), values[keep]  # type: ignore[arg-type]


def series_of(frame: Frame, slots: Slots, column: Floats, notes: Notes) -> Series:
    """Rows that repeat each other count once. Rows that contradict each other are an error."""
    known = np.isfinite(column[slots.rows])
    slots = Slots(slots.rows[known], slots.start_s[known], slots.end_s[known])
    values = column[slots.rows]
    if (slots.start_s[1:] >= slots.end_s[:-1]).all():
        return Series.of(slots.start_s, slots.end_s, values)
    (rows, start_s, end_s), values = _without_summaries(slots, values)
    start_s, end_s = start_s.copy(), end_s.copy()
    kept = [0]
    for row in range(1, len(rows)):
        last = kept[-1]
        overlap_s = end_s[last] - start_s[row]
        if 0 < overlap_s <= min(SLACK_S, (end_s[last] - start_s[last]) / 10):
            end_s[last] = start_s[row]
        elif overlap_s > 0:
            if values[row] != values[last]:
                raise _conflict(frame, rows[[last, row]], start_s[row], values[[last, row]])
            start_s[row] = end_s[last]
        if start_s[row] < end_s[row]:
            kept.append(row)
    notes.warnings.append(
        "Some rows repeat or overlap others without contradicting them. Each time counts once."
    )
    return Series.of(start_s[kept], end_s[kept], values[kept])
