"""A meter's running total: recognising one, and taking from it the energy between its readings."""

import re
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Literal

import numpy as np

from ems.feeds.files.contents import Notes, setting
from ems.feeds.files.text import words
from ems.feeds.files.zones import shown
from ems.series import DAY_S, HOUR_S, Floats, Series

Verdict = Literal["certain", "likely", "unknown", "no"]
"""Whether values are a running total. "unknown" is for those that move too little to tell."""

HIGH_LEVEL = 100
"""A total that stands this many usual rises above zero cannot be mistaken for amounts."""
LARGE_MOVE = 20
"""In usual rises. A smaller fall is rounding or a late reading."""
RESET_SHARE = 0.9
"""A fall to under this share of the last reading may be a reset. Home Assistant draws the same line."""
LOOK_AHEAD = 20_000
"""Readings within which a total that dropped out must come back."""
TOTAL_NAME = re.compile(
    r"cumul|kumul|lifetime|\b(index|counter|register|odometer)\b|(zahler|zaehler|meter)stand|meter reading"
)


@dataclass
class _Mended:
    """`readings` never fall, apart from across `restarts`. A reading that is not believed is NaN."""

    readings: Floats
    restarts: list[int] = field(default_factory=list)
    """The first reading after each reset or change of meter."""
    faults: list[int] = field(default_factory=list)
    """The first reading of each dip or spike."""


def _usual(moves: Floats) -> float:
    rises = moves[:: len(moves) // 100_000 + 1]
    rises = rises[rises > 0] if (rises > 0).any() else moves[moves > 0]
    return float(np.median(rises)) if len(rises) else 0.0


def _spike_start(readings: Floats, low: int, usual: float) -> int | None:
    """Where the few readings before `low` left a level to which the total now returns."""
    height = readings[low - 1] - readings[low]
    for before in range(low - 2, max(low - 6, -1), -1):
        returns = readings[before] > 0 and 0 <= readings[low] - readings[before] < height / 10
        if returns and height > LARGE_MOVE * usual:
            return before + 1
    return None


def _recovery(readings: Floats, low: int, high: float) -> int | None:
    """The first reading from `low` on that is back at `high`."""
    for reach in (16, LOOK_AHEAD):
        if (back := readings[low : low + reach] >= high).any():
            return low + int(back.argmax())
    return None


def _mend(values: Floats, falls: list[int], usual: float) -> _Mended:
    mended = _Mended(values.copy() if falls else values)
    readings, done = mended.readings, 0
    for low in falls:
        if low < done:
            continue
        high, depth = readings[low - 1], readings[low - 1] - readings[low]
        if (spike := _spike_start(readings, low, usual)) is not None:
            readings[spike:low] = np.nan
            mended.faults.append(spike)
            continue
        back = _recovery(readings, low, high)
        jumps_back = back is not None and readings[back] - readings[back - 1] >= RESET_SHARE * depth
        large, deep = depth > LARGE_MOVE * usual, readings[low] < RESET_SHARE * high
        if back is not None and jumps_back and (large or back == low + 1):
            readings[low:back], done = np.nan, back
        elif large and not deep and back is None and low >= len(readings) - 2:
            readings[low:], done = np.nan, len(readings)
        elif large or deep:
            mended.restarts.append(low)
            continue
        else:
            done = back or min(low + LOOK_AHEAD, len(readings) - 1) + 1
            readings[low:done] = high
            if back is None and done < len(readings):
                mended.restarts.append(done)
        mended.faults.append(low)
    return mended


def _mostly_rises(values: Floats) -> bool:
    """Row by row, or else over longer stretches, in which a still total's jitter is lost."""
    for stride in (1, len(values) // 100 + 1):
        later, earlier = values[stride::stride], values[:-stride:stride]
        if 4 * (later < earlier).sum() <= (later > earlier).sum():
            return True
    return False


def _falls(values: Floats) -> list[int]:
    return (np.flatnonzero(values[1:] < values[:-1]) + 1).tolist()


def judge(times_s: Floats, values: Floats, name: str) -> Verdict:
    """Amounts fall about as often as they rise. A total falls only when it is reset, or by a fault."""
    if len(values) < 2 or np.mean(values < 0) > 0.01 or not _mostly_rises(values):
        return "no"
    falls, rises = _falls(values), int((values[1:] > values[:-1]).sum())
    usual, named = _usual(np.diff(values)), bool(TOTAL_NAME.search(words(name)))
    high = rises > 0 and np.quantile(values[:: len(values) // 10_000 + 1], 0.9) >= HIGH_LEVEL * usual
    if not falls and (high or named):
        return "certain"
    if not falls and rises < 3:
        return "unknown"
    mended = _mend(values, falls, usual)
    readings, restarts = mended.readings, mended.restarts
    for opens, restart in zip([0, *restarts], restarts, strict=False):
        before, after = readings[restart - 1], readings[restart]
        # Amounts that climb in a saw-tooth fall back to where they began. A new meter starts elsewhere.
        if after > before / 4 and before - after < 2 * (before - readings[opens]):
            return "no"
    kept_rises = int((readings[1:] > readings[:-1]).sum())
    if kept_rises + 2 * len(mended.faults) < rises / 2:
        return "no"
    if high or named:
        return "certain"
    daily_at_most = (np.diff(times_s[restarts]) > 20 * HOUR_S).sum() >= 0.9 * (len(restarts) - 1)
    enough = len(values) > 24 and rises >= max(8, 6 * (len(restarts) + 1), 10 * len(mended.faults))
    return "likely" if enough and daily_at_most else "unknown"


def _after_restart(before: float, after: float, most: float) -> float:
    """What was counted across a restart: NaN if it is a new meter, whose first reading says nothing."""
    to_rollover = 10 ** np.ceil(np.log10(before)) - before if before > 9000 else np.inf
    if not 0 <= after <= most:
        return np.nan
    return after + (to_rollover if to_rollover <= most else 0.0)


def _spread_jumps(
    amounts: Floats, edges_s: Floats, usual: float, top_per_s: float
) -> tuple[list[int], list[int]]:
    """A total that stood still and then caught up is spread back. Any other huge jump is a new meter."""
    caught_up, jumps = [], []
    for row in np.flatnonzero(amounts > LARGE_MOVE / 2 * usual).tolist():
        amount, after = amounts[row], amounts[row + 1] if row + 1 < len(amounts) else 0.0
        if amount < 10 * max(top_per_s * (edges_s[row + 1] - edges_s[row]), after):
            continue
        first = row
        while first and amounts[first - 1] == 0:
            first -= 1
        per_s = amount / (edges_s[row + 1] - edges_s[first])
        if per_s > 100 * top_per_s and amount > 10 * LARGE_MOVE * usual:
            amounts[row] = np.nan
            jumps.append(row)
        elif first < row and per_s <= 2 * top_per_s:
            amounts[first : row + 1] = per_s * np.diff(edges_s[first : row + 2])
            caught_up.append(first)
    return caught_up, jumps


def _top_rate_per_s(moves: Floats, times_s: Floats) -> float:
    """Nearly the fastest that the total rises, which a few jumps do not move."""
    rows = np.flatnonzero(moves[: 2 * 10**6] > 0)[-100_000:]
    rates = moves[rows] / (times_s[rows + 1] - times_s[rows])
    return float(np.quantile(rates, 0.9, method="lower")) if len(rows) else 0.0


def amounts_of(times_s: Floats, values: Floats, zone: tzinfo, notes: Notes) -> Series:
    """What was counted between each reading and the next. The times rise strictly."""

    def report(to: list[str], at_s: Floats, what: str) -> None:
        if len(at_s):
            to.append(f"At {shown(at_s[0], zone)} {what} ({len(at_s)} such in all).")

    moves = np.diff(values)
    usual, top_per_s = _usual(moves), _top_rate_per_s(moves, times_s)
    mended = _mend(values, _falls(values), usual)
    report(
        notes.warnings, times_s[mended.faults], "the total dips or spikes, and that reading is passed over"
    )
    readings = mended.readings
    if mended.faults:
        believed = np.isfinite(readings)
        readings, times_s = readings[believed], times_s[believed]
        moves = np.diff(readings)
    if len(times_s) < 2:
        return Series.empty()
    # The readings have a few decimals, and their differences would have binary noise.
    amounts = np.round(moves, 9, out=moves)
    restarts = np.flatnonzero(amounts < 0)
    for row in restarts.tolist():
        most = max(10 * top_per_s * (times_s[row + 1] - times_s[row]), 10 * usual)
        amounts[row] = _after_restart(readings[row], readings[row + 1], most)
    caught_up, jumps = _spread_jumps(amounts, times_s, usual, top_per_s)
    unknown = np.isnan(amounts[restarts])
    report(notes.warnings, times_s[restarts[~unknown] + 1], "the total starts again from zero")
    report(
        notes.warnings,
        times_s[sorted([*restarts[unknown], *jumps])],
        "the total jumps as if the meter was changed, so that interval is a gap",
    )
    report(
        notes.warnings, times_s[caught_up], "the total sticks, and what it then catches up is spread evenly"
    )
    spacing_s = np.diff(times_s)
    paused = spacing_s > max(DAY_S / 4, 4 * float(np.median(spacing_s[:10_000])))
    report(notes.assumed, times_s[:-1][paused], "the readings pause, and the energy is spread evenly")
    notes.assumed.append(
        "The values are a meter's running total, so each interval has the rise between two readings. "
        f"If they are not, set {setting('index')}."
    )
    return Series(times_s[:-1], times_s[1:], amounts)
