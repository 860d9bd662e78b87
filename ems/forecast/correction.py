"""Intraday correction: how today's readings move the forecast that was made at midnight.

Time is the last axis. Any axes before it hold other days, which are corrected in the same way.
"""

from typing import NamedTuple

import numpy as np

from ems.series import Floats

# A load or a temperature: a slow bias, and a transient.
BIAS_MEMORY_SLOTS = 16
"""The time constant of the weights on today's errors."""
BIAS_PRIOR_SLOTS = 3
"""At a persistence of a half, the prior of no bias counts as this many slots."""
BIAS_DECAY_H = 12
MIN_BIAS_RETENTION, BIAS_RETENTION_PER_PERSISTENCE = 0.3, 0.7
"""The share of the bias that is left after `BIAS_DECAY_H` is linear in the persistence."""
TRANSIENT_DECAY_H = 1.2

# The same for PV, as ratios of measured to forecast power. Priors are shares of the forecast's peak.
SOLAR_DAY_PRIOR = 0.7
SOLAR_READING_PRIOR = 0.03
SOLAR_BIAS_SHARE = 0.8
"""The share of today's departure from the forecast that is expected to go on."""
SOLAR_BIAS_DECAY_H = 36
SOLAR_TRANSIENT_DECAY_H = 4.0
SOLAR_MAX_RATIO = 1.7
"""The correction gives at most this multiple of the forecast, or else the last reading."""
SOLAR_UNEXPECTED_DECAY_H = 1.5
"""How quickly a reading fades when no PV at all was forecast."""


class SoFar(NamedTuple):
    """The day's measured slots and then its latest reading, beside what was forecast for each."""

    measured: Floats
    forecast: Floats


def corrected(values: Floats, lead_h: Floats, so_far: SoFar, persistence: float) -> Floats:
    """An error has a slow bias, which today's mean shows, and a transient, which the last reading adds."""
    errors = so_far.measured - so_far.forecast
    weights = np.exp(-np.arange(errors.shape[-1])[::-1] / BIAS_MEMORY_SLOTS)
    prior_weight = BIAS_PRIOR_SLOTS * (1 - persistence) / persistence
    retention = MIN_BIAS_RETENTION + BIAS_RETENTION_PER_PERSISTENCE * persistence
    mean = (errors @ weights)[..., None] / (weights.sum() + prior_weight)
    bias = mean * retention ** (lead_h / BIAS_DECAY_H)
    return values + bias + (errors[..., -1:] - bias) * np.exp(-lead_h / TRANSIENT_DECAY_H)


def corrected_solar(values: Floats, lead_h: Floats, so_far: SoFar, peak: float) -> Floats:
    """`peak` is the most that the forecast reaches."""
    value, expected = so_far.measured[..., -1:], so_far.forecast[..., -1:]
    if peak <= 0:
        return values + value * np.exp(-lead_h / SOLAR_UNEXPECTED_DECAY_H)
    measured, forecast = (slots[..., :-1].sum(axis=-1, keepdims=True) for slots in so_far)
    # Dim hours say little about the sky, so priors shrink the day's ratio to 1, and the last to that.
    day_prior, reading_prior = SOLAR_DAY_PRIOR * peak, SOLAR_READING_PRIOR * peak
    day_ratio = (measured + day_prior) / (forecast + day_prior)
    slow_ratio = 1 + (day_ratio - 1) * SOLAR_BIAS_SHARE * np.exp(-lead_h / SOLAR_BIAS_DECAY_H)
    last_ratio = (value + reading_prior * day_ratio) / (expected + reading_prior)
    ratio = slow_ratio + (last_ratio - slow_ratio) * np.exp(-lead_h / SOLAR_TRANSIENT_DECAY_H)
    return np.minimum(values * ratio, np.maximum(SOLAR_MAX_RATIO * values, value))
