"""Day-ahead forecasts of whatever follows the day and the week: load, temperature, prices, carbon.

Tables have a row per day and a column per half hour, with NaN for what is unknown. A day is its usual
profile plus a weighted sum of features, each a departure from that profile. Ridge regression on the site's
own past finds the weights, so with little history the forecast is just the usual profile.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ems.forecast.history import DAY_SLOTS, PAST_DAYS
from ems.series import Floats, Ints

FIT_DAYS = 98
"""The 14 weeks that the weights are fitted on. The 3 weeks before them give the first features."""
RIDGE_DAYS = 2.0
"""The ridge penalty is as strong as this many days of data."""
HUBER_THRESHOLD = 4
"""In mean absolute residuals. Larger residuals are weighted down, as in Huber's robust regression."""

# Time constants of the weights on past days. A day's type is workday or weekend.
USUAL_DAYS = 14.0
SAME_TYPE_LONG_DAYS, SAME_TYPE_SHORT_DAYS = 40.0, 1.5
SAME_WEEKDAY_SHORT_DAYS, SAME_WEEKDAY_LONG_DAYS = 2.0, 35.0
YESTERDAY_DAYS, LAST_WEEK_DAYS = 0.2, 7.0
# The weights of days of the other type. They are not 0, so that a first weekend has a profile.
USUAL_OTHER_TYPE, SHORT_OTHER_TYPE = 0.02, 1e-4

SMOOTHING_H = 1.0
RESIDUAL_WINDOWS_H = (0.5, 4.0, 1e3)
"""Time constants, back from midnight, of yesterday's mean residuals: last reading, evening and whole day."""
QUICK_DECAY_H, SLOW_DECAY_H = 1.5, 10
"""How those residuals fade into the next day."""
PERSISTENCE_LAG_SLOTS = 10
PERSISTENCE_RANGE = (0.1, 0.9)
EXTRAPOLATION_SHARE = 0.25
"""A forecast may leave the range of its history by this share of that range."""

HOURS = (np.arange(DAY_SLOTS) + 0.5) * 24 / DAY_SLOTS


class Fit(NamedTuple):
    forecast: Floats
    """Each day as forecast at its own midnight, and the days to come as forecast at the last one."""
    persistence: float
    """The autocorrelation of its errors over some hours."""


def gaussian_kernel(width_h: float) -> Floats:
    """The matrix that smooths a day's row."""
    kernel = np.exp(-0.5 * ((HOURS[:, None] - HOURS) / width_h) ** 2)
    return kernel / kernel.sum(axis=0)


@cache
def decay_weights(days: int, memory_days: float) -> Floats:
    """Shape (days, days). Row d weighs each day before d, exponentially less with its age."""
    age = np.subtract.outer(np.arange(days), np.arange(days))
    return np.where(age > 0, np.exp(-np.abs(age - 1) / memory_days), 0.0)


def weighted_mean(weights: Floats, table: Floats) -> Floats:
    """Means over days that skip what is unknown; NaN where nothing is known."""
    known = np.isfinite(table)
    total = weights @ known
    return (weights @ np.where(known, table, 0.0)) / np.where(total > 0, total, np.nan)


def or_else(values: Floats, other: Floats | float) -> Floats:
    return np.where(np.isnan(values), other, values)


SMOOTH = gaussian_kernel(SMOOTHING_H)
LATE_HOURS = np.array([np.exp((HOURS - 24) / width_h) for width_h in RESIDUAL_WINDOWS_H])


class _Features:
    """The regression's features for a day, from the days before it and from the regressors."""

    def __init__(self, weekdays: Ints, regressors: Sequence[Floats]) -> None:
        days, weekend = len(weekdays), weekdays >= 5
        same_type, same_weekday = np.equal.outer(weekend, weekend), np.equal.outer(weekdays, weekdays)
        self._usual = decay_weights(days, USUAL_DAYS) * np.where(same_type, 1.0, USUAL_OTHER_TYPE)
        self._others = np.stack(
            [
                decay_weights(days, SAME_TYPE_LONG_DAYS) * same_type,
                decay_weights(days, SAME_WEEKDAY_SHORT_DAYS) * same_weekday,
                decay_weights(days, SAME_WEEKDAY_LONG_DAYS) * same_weekday,
                decay_weights(days, YESTERDAY_DAYS),
                decay_weights(days, SAME_TYPE_SHORT_DAYS) * np.where(same_type, 1.0, SHORT_OTHER_TYPE),
                decay_weights(days, LAST_WEEK_DAYS),
            ]
        )
        self._regressors = [or_else(d - weighted_mean(self._usual, d), 0.0) for d in regressors]
        self.slow = slice(len(regressors) + 3)
        """The features that still hold days ahead: the regressors, and the same days of past weeks."""

    def of(self, table: Floats, rows: Ints) -> tuple[Floats, Floats]:
        """Those days' usual profiles, shape (days, slots), and features, shape (days, slots, features)."""
        usual = weighted_mean(self._usual[rows], table)
        level = weighted_mean(np.ones(DAY_SLOTS), usual.T)
        usual = or_else(usual, level[:, None])
        others = or_else(weighted_mean(self._others[:, rows], table) - usual, 0.0)
        residual = table[rows - 1] - weighted_mean(self._usual[rows - 1], table)
        last, evening, all_day = or_else(weighted_mean(LATE_HOURS, residual.T), 0.0)[:, :, None]
        shape = or_else(usual - level[:, None], 0.0)
        features = [
            *(regressor[rows] for regressor in self._regressors),
            *others,
            or_else(residual, 0.0) @ SMOOTH,
            shape @ SMOOTH - shape,
            last * np.exp(-HOURS / QUICK_DECAY_H),
            last * np.exp(-HOURS / SLOW_DECAY_H),
            evening * np.exp(-HOURS / SLOW_DECAY_H),
            evening * np.ones(DAY_SLOTS),
            all_day * np.ones(DAY_SLOTS),
            *(regressor[rows - 1] for regressor in self._regressors),
        ]
        return usual, np.stack(features, axis=-1)


def _fit(features: Floats, departure: Floats) -> Floats:
    """The features' weights: ridge regression, and then once more with outliers weighted down."""
    known = np.isfinite(departure)
    features, departure = features[known], departure[known]
    if not len(departure):
        return np.zeros(features.shape[-1])
    weight = np.ones(len(departure))
    for _ in range(2):
        gram = (features.T * weight) @ features
        ridge = np.diag(gram) * RIDGE_DAYS * DAY_SLOTS / len(departure) + 1e-12
        fitted = np.linalg.solve(gram + np.diag(ridge), features.T @ (weight * departure)).astype(float)
        # Huber's weights, so that a meter's spike does not set the model.
        abs_residual = np.abs(departure - features @ fitted)
        weight = 1 / np.maximum(abs_residual / (HUBER_THRESHOLD * abs_residual.mean() + 1e-12), 1.0)
    return fitted


def _persistence(errors: Floats) -> float:
    """The correlation of errors five hours apart."""
    errors, apart = or_else(errors, 0.0), PERSISTENCE_LAG_SLOTS
    early, late = errors[:, :-apart], errors[:, apart:]
    scale = np.sqrt(np.square(early).sum() * np.square(late).sum())
    return float(np.clip((early * late).sum() / (scale + 1e-12), *PERSISTENCE_RANGE))


def forecast_days(table: Floats, weekdays: Ints, regressors: Sequence[Floats] = ()) -> Fit:
    """Rows from `PAST_DAYS` on are to come. `regressors` are tables known in advance, such as bookings."""
    features = _Features(weekdays, regressors)
    past = np.arange(PAST_DAYS - FIT_DAYS, PAST_DAYS)
    usual, found = features.of(table, past)
    weights = _fit(found, table[past] - usual)
    hindcast = usual + found @ weights
    persistence = _persistence(table[past] - hindcast)
    lowest, highest = np.nanmin(table), np.nanmax(table)
    margin = (highest - lowest) * EXTRAPOLATION_SHARE
    table = table.copy()
    slow = features.slow
    slow_weights = np.zeros_like(weights)
    slow_weights[slow] = _fit(found[..., slow], table[past] - usual)
    # Tomorrow builds on today's forecast. Going on like that would compound errors.
    today, tomorrow, *later = range(PAST_DAYS, len(table))
    for days, fitted in (([today], weights), ([tomorrow], weights), (later, slow_weights)):
        usual, found = features.of(table, np.array(days))
        table[days] = np.clip(usual + found @ fitted, lowest - margin, highest + margin)
    table[: past[0]], table[past] = np.nan, np.clip(hindcast, lowest - margin, highest + margin)
    return Fit(table, persistence)
