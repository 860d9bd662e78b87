"""The model of a zone that plans and control go by: the site file's, or one that was learned."""

from dataclasses import dataclass
from math import inf

import numpy as np

from ems.forecast.forecast import Climate
from ems.models.thermal import Envelope
from ems.series import HOUR_S, Floats
from ems.site.zone import Zone

# The band is narrowed by this share of the model's error, within these limits.
MARGIN_SHARE, LEAST_MARGIN_K, MOST_MARGIN_K = 0.2, 0.1, 0.5


@dataclass(frozen=True)
class ZoneModel:
    envelope: Envelope
    problem: str | None = None
    """Why it may not be planned with. The zone then runs as a plain thermostat."""
    error_k: float = 0.0
    unchanged_k: float = 0.0
    """The rms errors of its recent forecasts, and of assuming no change."""
    days: float = 0.0
    """Of history."""
    most_heating_w: float = inf
    most_cooling_w: float = inf
    """Thermal: the most that it has been seen to take, where no meter of its own tells."""

    @property
    def margin_k(self) -> float:
        error_k = 0.0 if self.problem else self.error_k
        return round(min(max(MARGIN_SHARE * error_k, LEAST_MARGIN_K), MOST_MARGIN_K), 1)


@dataclass(frozen=True, eq=False)
class LearnedClimate(Climate):
    """Its `gain_w` is the learned one."""

    model: ZoneModel
    sun_w_m2: Floats
    occupied: Floats


def model_of(zone: Zone, climate: Climate) -> ZoneModel:
    return climate.model if isinstance(climate, LearnedClimate) else ZoneModel(zone.envelope)


def narrowed_band_c(zone: Zone, climate: Climate) -> tuple[Floats, Floats]:
    """The comfort band, less the margin for a thermostat's hysteresis and a learned model's error."""
    if not (zone.takes_setpoints or zone.learned):
        return climate.min_c, climate.max_c
    margin_k = np.minimum(model_of(zone, climate).margin_k, (climate.max_c - climate.min_c) / 2)
    return climate.min_c + margin_k, climate.max_c - margin_k


def ramped_band_c(zone: Zone, climate: Climate, ends_s: Floats) -> tuple[Floats, Floats]:
    """The narrowed band, which closes in on each comfort period no faster than the zone's ramp.

    A zone that keeps to this is warm in time whatever its model says, and with no help from a back-up heater.
    """
    min_c, max_c = narrowed_band_c(zone, climate)
    if not np.isfinite(zone.ramp):
        return min_c, max_c
    risen_k = zone.ramp * (ends_s - ends_s[0]) / HOUR_S
    floor_c = np.maximum.accumulate((min_c - risen_k)[::-1])[::-1] + risen_k
    ceiling_c = np.minimum.accumulate((max_c + risen_k)[::-1])[::-1] - risen_k
    floor_c = np.minimum(floor_c, max_c)
    return floor_c, np.maximum(ceiling_c, floor_c)
