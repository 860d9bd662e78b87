"""The import level that a month is likely to reach whatever is done, and so is not worth defending below."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ems.series import Bools, Floats

LEVEL_QUANTILE = 0.3
"""Under a half: a level that proves too low can still be raised, while one that is too high is paid for."""
DAYS_PER_SPELL = 10.0
"""Heavy days come in spells, so this many days to come count as one independent draw from the recent ones."""
PEAK_HOURS = 2.0
"""A kWh that is missing in a peak raises it as if spread over this long."""
UNCOVERED_SHARE = 0.25
"""Of the hours in which net load is over the level, those that would find the stores empty."""
BISECTIONS = 12


class Shaver(NamedTuple):
    """All the stores as one. Energy is what they can deliver."""

    usable_kwh: float
    round_trip_efficiency: float
    max_in_kw: Floats | float
    max_out_kw: Floats | float


def _holds(counted_kw: Floats, hours: Floats, level_kw: Floats, shaver: Shaver, start_kwh: float) -> Bools:
    """For each row, whether the stores' energy lasts."""
    out_kw = np.maximum(counted_kw - level_kw, -shaver.max_in_kw)
    spent_kwh = np.cumsum(np.maximum(out_kw, out_kw * shaver.round_trip_efficiency) * hours, axis=1)
    # The depth of discharge is what has been spent since the stores were last full.
    last_full_kwh = np.minimum(np.minimum.accumulate(spent_kwh, axis=1), start_kwh - shaver.usable_kwh)
    return (spent_kwh - last_full_kwh).max(axis=1, keepdims=True) <= shaver.usable_kwh


def lowest_levels_kw(
    net_load_kw: Floats, hours: Floats, counted: Bools, shaver: Shaver, start_kwh: float, paid_kw: float = 0.0
) -> Floats:
    """For each row of net load, the lowest import from `paid_kw` up that the stores could hold."""
    counted_kw = np.where(counted, net_load_kw, -np.inf)
    low_kw = np.maximum((counted_kw - shaver.max_out_kw).max(axis=1, keepdims=True), paid_kw)
    if _holds(counted_kw, hours, low_kw, shaver, start_kwh).all():
        return low_kw[:, 0]
    high_kw = np.maximum(counted_kw.max(axis=1, keepdims=True), low_kw)
    for _ in range(BISECTIONS):
        level_kw = (low_kw + high_kw) / 2
        holds = _holds(counted_kw, hours, level_kw, shaver, start_kwh)
        low_kw, high_kw = np.where(holds, low_kw, level_kw), np.where(holds, level_kw, high_kw)
    return high_kw[:, 0]


def recent_levels_kw(days_kw: Floats, counted: Bools, shaver: Shaver) -> Floats:
    """The same for each past day that is mostly known, from full. A day's plans mostly ask alike."""
    strongest = Shaver(*(round(float(np.max(value)), 6) for value in shaver))
    return _recent_levels_kw(days_kw.tobytes(), counted.tobytes(), len(days_kw), strongest)


@lru_cache(4)
def _recent_levels_kw(days: bytes, counted: bytes, count: int, shaver: Shaver) -> Floats:
    days_kw = np.frombuffer(days).reshape(count, -1)
    known, hours = np.isfinite(days_kw), np.array([24 / days_kw.shape[1]])
    mask = np.frombuffer(counted, dtype=bool).reshape(count, -1) & known
    return lowest_levels_kw(days_kw, hours, mask, shaver, shaver.usable_kwh)[known.mean(axis=1) > 0.5]


def likely_level_kw(scenarios_kw: Floats, recent_days_kw: Floats, days_left: float) -> float:
    """A quantile of the higher of two levels: the horizon's, and the highest of the days after it."""
    levels_kw = np.sort(np.append(scenarios_kw, recent_days_kw))[:, None]
    chance = (scenarios_kw <= levels_kw).mean(axis=1)
    if len(recent_days_kw):
        chance *= (recent_days_kw <= levels_kw).mean(axis=1) ** (days_left / DAYS_PER_SPELL)
    return float(levels_kw[chance.searchsorted(LEVEL_QUANTILE), 0])


def peak_hours(over_h: float, peaks: int) -> float:
    """The hours that share the price of one more kW, if the month's net load is over its level that long.

    A kW is paid for once, however often it is drawn. Pricing each small excess as a new peak would keep a
    home's battery full all month.
    """
    return max(PEAK_HOURS * peaks, UNCOVERED_SHARE * over_h)
