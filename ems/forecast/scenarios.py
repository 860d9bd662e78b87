"""Scenarios from a site's own past errors, by the analog ensemble method.

The forecast is made again for this time of day on each past day. The days on which it looked most like
today's lend their errors, whole, so these keep their correlation in time and between load and PV.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ems.forecast.history import DAY_SLOTS
from ems.forecast.learner import DayAhead, Hindcasts
from ems.series import Floats, Ints

ANALOG_DAYS = 40
FEW_DAYS = 10
"""With fewer than this, each day's errors also serve with their signs reversed."""
COMPARED_H = 24.0
"""Forecasts are compared over their first hours."""
RECENT_DAYS = 28
"""The past that shows how high a month's peak may go."""


class Flow(NamedTuple):
    """A load, whose sign is 1, or PV, whose sign is -1."""

    sign: int
    forecast_w: Floats
    past: Hindcasts


def analog_days(flows: Sequence[Flow], hours: Floats) -> Ints:
    """The nearest first. A flow with no past, such as a new array, does not rule out the others' days."""
    known = np.sum([flow.past.known for flow in flows], axis=0)
    days = np.flatnonzero(known >= max(known.max(), 1))
    if len(days) < FEW_DAYS:
        days = np.flatnonzero(known)
    apart_w = sum(f.sign * f.past.known[days, None] * (f.past.forecast[days] - f.forecast_w) for f in flows)
    distance = np.square(apart_w) @ (hours * (np.cumsum(hours) - hours < COMPARED_H))
    return days[distance.argsort(kind="stable")[:ANALOG_DAYS]]


def errors_on(days: Ints, past: Hindcasts) -> Floats:
    """Shape (scenarios, steps). They are centred, since so few days say little about a bias."""
    errors = past.error[days] * past.known[days, None]
    return np.vstack([errors, -errors]) if len(days) < FEW_DAYS else errors - errors.mean(axis=0)


def net_load_w(days: Ints, flows: Sequence[Flow]) -> Floats:
    return np.sum([f.sign * np.maximum(f.forecast_w + errors_on(days, f.past), 0.0) for f in flows], axis=0)


def worst_error_w(flows: Sequence[Flow]) -> float:
    """Over all past days, as a surprise is no likelier on a day that looks like today."""
    return float(np.sum([f.sign * f.past.error * f.past.known[:, None] for f in flows], axis=0).max())


def recent_net_load_w(flows: Sequence[tuple[int, DayAhead]]) -> tuple[Floats, Floats]:
    """From each flow's sign and day-ahead forecast: rows of 24 hours up to midnight, and their edges."""
    days, slots = flows[0][1].days, RECENT_DAYS * DAY_SLOTS
    past_w = np.array([sign * day_ahead.measured[-slots:] for sign, day_ahead in flows])
    has_past = np.isfinite(past_w).any(axis=1)
    total_w = past_w[has_past].sum(axis=0) if has_past.any() else past_w[0]
    return total_w.reshape(RECENT_DAYS, DAY_SLOTS), days.edges_s[days.today - slots : days.today + 1]
