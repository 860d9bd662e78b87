"""Day-ahead forecasts of whatever follows the day and the week: load, temperature, prices, carbon.

Tables have a row per day and a column per half hour, with NaN for what is unknown. A day is its usual
profile plus a weighted sum of clues, each a departure from that profile. Ridge regression on the site's
own past finds the weights, so with little history the forecast is just the usual profile.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from ems.forecast.history import DAY_SLOTS, PAST_DAYS
from ems.series import Floats, Ints

RIDGE_DAYS = 2.0
FIT_DAYS = 98
HOURS = (np.arange(DAY_SLOTS) + 0.5) * 24 / DAY_SLOTS


def blur(width_h: float) -> Floats:
    """The matrix that smooths a day's row."""
    kernel = np.exp(-0.5 * ((HOURS[:, None] - HOURS) / width_h) ** 2)
    return kernel / kernel.sum(axis=0)


@cache
def fading(days: int, memory_days: float) -> Floats:
    """Row d weighs each day before d by its age."""
    age = np.subtract.outer(np.arange(days), np.arange(days))
    return np.where(age > 0, np.exp(-np.abs(age - 1) / memory_days), 0.0)


def weighted_mean(weights: Floats, table: Floats) -> Floats:
    """Means over days that skip what is unknown; NaN where nothing is known."""
    known = np.isfinite(table)
    total = weights @ known
    return (weights @ np.where(known, table, 0.0)) / np.where(total > 0, total, np.nan)


def or_else(values: Floats, other: Floats | float) -> Floats:
    return np.where(np.isnan(values), other, values)


SMOOTH = blur(1.0)
LATE_HOURS = np.array([np.exp((HOURS - 24) / width_h) for width_h in (0.5, 4.0, 1e3)])


class _Clues:
    """What the days before say about a day."""

    def __init__(self, weekdays: Ints, drivers: Sequence[Floats]) -> None:
        days, weekend = len(weekdays), weekdays >= 5
        same_kind, same_day = np.equal.outer(weekend, weekend), np.equal.outer(weekdays, weekdays)
        self._usual = fading(days, 14.0) * np.where(same_kind, 1.0, 0.02)
        self._others = np.stack(
            [
                fading(days, 40.0) * same_kind,
                fading(days, 2.0) * same_day,
                fading(days, 35.0) * same_day,
                fading(days, 0.2),
                fading(days, 1.5) * np.where(same_kind, 1.0, 1e-4),
                fading(days, 7.0),
            ]
        )
        self._drivers = [or_else(d - weighted_mean(self._usual, d), 0.0) for d in drivers]
        self.slow = slice(len(drivers) + 3)
        """The clues that hold days ahead: the drivers, and the same days of past weeks."""

    def of(self, table: Floats, rows: Ints) -> tuple[Floats, Floats]:
        """The usual profile of those days, and their clues along a last axis."""
        usual = weighted_mean(self._usual[rows], table)
        level = weighted_mean(np.ones(DAY_SLOTS), usual.T)
        usual = or_else(usual, level[:, None])
        others = or_else(weighted_mean(self._others[:, rows], table) - usual, 0.0)
        surprise = table[rows - 1] - weighted_mean(self._usual[rows - 1], table)
        last, evening, all_day = or_else(weighted_mean(LATE_HOURS, surprise.T), 0.0)[:, :, None]
        swing = or_else(usual - level[:, None], 0.0)
        clues = [
            *(driver[rows] for driver in self._drivers),
            *others,
            or_else(surprise, 0.0) @ SMOOTH,
            swing @ SMOOTH - swing,
            last * np.exp(-HOURS / 1.5),
            last * np.exp(-HOURS / 10),
            evening * np.exp(-HOURS / 10),
            evening * np.ones(DAY_SLOTS),
            all_day * np.ones(DAY_SLOTS),
            *(driver[rows - 1] for driver in self._drivers),
        ]
        return usual, np.stack(clues, axis=-1)


def _fit(clues: Floats, departure: Floats) -> Floats:
    known = np.isfinite(departure)
    clues, departure = clues[known], departure[known]
    if not len(departure):
        return np.zeros(clues.shape[-1])
    weight = np.ones(len(departure))
    for _ in range(2):
        gram = (clues.T * weight) @ clues
        ridge = np.diag(gram) * RIDGE_DAYS * DAY_SLOTS / len(departure) + 1e-12
        fitted = np.linalg.solve(gram + np.diag(ridge), clues.T @ (weight * departure)).astype(float)
        # Huber's weights, so that a meter's spike does not set the model.
        miss = np.abs(departure - clues @ fitted)
        weight = 1 / np.maximum(miss / (4 * miss.mean() + 1e-12), 1.0)
    return fitted


def _persistence(errors: Floats) -> float:
    """The correlation of errors five hours apart."""
    errors, apart = or_else(errors, 0.0), 10
    early, late = errors[:, :-apart], errors[:, apart:]
    scale = np.sqrt(np.square(early).sum() * np.square(late).sum())
    return float(np.clip((early * late).sum() / (scale + 1e-12), 0.1, 0.9))


def forecast_days(table: Floats, weekdays: Ints, drivers: Sequence[Floats] = ()) -> tuple[Floats, float]:
    """Fills the rows from `PAST_DAYS` on. `drivers` are tables known in advance, such as bookings.

    Also gives the share of an error that has lasted for hours, in the past.
    """
    clues = _Clues(weekdays, drivers)
    past = np.arange(PAST_DAYS - FIT_DAYS, PAST_DAYS)
    usual, found = clues.of(table, past)
    weights = _fit(found, table[past] - usual)
    lasting = _persistence(table[past] - usual - found @ weights)
    lowest, highest = np.nanmin(table), np.nanmax(table)
    margin = (highest - lowest) / 4
    table = table.copy()
    slow = clues.slow
    slow_weights = np.zeros_like(weights)
    slow_weights[slow] = _fit(found[..., slow], table[past] - usual)
    # Tomorrow builds on today's forecast. Going on like that would compound errors.
    today, tomorrow, *later = range(PAST_DAYS, len(table))
    for days, fitted in (([today], weights), ([tomorrow], weights), (later, slow_weights)):
        usual, found = clues.of(table, np.array(days))
        table[days] = np.clip(usual + found @ fitted, lowest - margin, highest + margin)
    return table, lasting
