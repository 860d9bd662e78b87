"""PV from the weather, from the days before, and as corrected by the site's own meter."""

import numpy as np

from ems.forecast.history import PAST_DAYS
from ems.forecast.regression import HOURS, decay_weights, gaussian_kernel, or_else, weighted_mean
from ems.models.pv import plane_irradiance_w_m2, pv_power_w
from ems.series import DAY_S, Floats, Series
from ems.site import Site
from ems.site.power import Pv

DEFAULT_AIR_C = 15.0
"""For the panels' temperature, when no air temperature is known from the last day."""
USUAL_CLEARNESS = 0.55
"""Of the irradiance of Haurwitz's clear sky, for a site with no history."""

# With no service's forecast: the usual day, scaled by yesterday's clearness.
SHAPE_DAYS, LEVEL_DAYS = 12.0, 40.0
"""The time constants of the weights on past days, for the usual day's shape and for its clear-sky index."""
USUAL_TILT_DEG = 30.0
"""A measured array's tilt is seldom given. Its seasons are taken as those of this one, facing the equator."""
OPTICAL_DEPTH = 0.1
TWILIGHT_SHARE = 0.01
"""Of full sun. It keeps the clear-sky index finite through a polar night."""
LATE_HOURS_EXPONENT = 6
"""Yesterday's slots are weighted by this power of the time of day."""
CLEARNESS_PRIOR = 0.05
"""The weight of the prior that the sky is as usual, as a share of a usual day's sum."""
CLEARNESS_CARRIED, CLEARNESS_DAILY_DECAY = 0.35, 0.5
"""The share of yesterday's departure that carries into today, and of that into each further day."""

# With one: its calibration against the array's meter.
CALIBRATION_DAYS = 13.0
"""The time constant of the weights on past days."""
CALIBRATION_PRIOR_DAYS = 0.5
DIM_SLOT_PRIOR = 0.1
"""More weight for the prior, as a share of the brightest slot's, so that dawn and dusk stay near it."""
SMOOTHING_H = 0.4
MAX_RATIO = 3.0
"""Of both the clearness and the calibration."""

RECENT = np.exp(-np.arange(PAST_DAYS)[::-1] / CALIBRATION_DAYS)
SMOOTH = gaussian_kernel(SMOOTHING_H)


def modelled_w(site: Site, pv: Pv, sun_w_m2: Series, on_panel: bool, outdoor_c: Series) -> Series:
    """One value per row of irradiance, which depends on nothing after that row's end."""
    if not len(sun_w_m2) or pv.peak_w is None:
        return Series.empty()
    plane_w_m2 = sun_w_m2.values
    if not on_panel:
        assert site.site.latitude is not None and site.site.longitude is not None
        lit = plane_w_m2 > 0
        middle_s = (sun_w_m2.start_s + sun_w_m2.end_s)[lit] / 2
        plane_w_m2 = np.zeros(len(lit))
        plane_w_m2[lit] = plane_irradiance_w_m2(
            middle_s,
            sun_w_m2.values[lit],
            site.site.latitude,
            site.site.longitude,
            pv.tilt_deg,
            pv.azimuth_deg,
        )
    row = outdoor_c.end_s.searchsorted(sun_w_m2.end_s, "right")
    fresh = np.append(-np.inf, outdoor_c.end_s)[row] > sun_w_m2.end_s - DAY_S
    air_c = np.where(fresh, np.append(DEFAULT_AIR_C, outdoor_c.values)[row], DEFAULT_AIR_C)
    return sun_w_m2.with_values(
        pv_power_w(pv.peak_w, plane_w_m2, air_c, system_efficiency=pv.system_efficiency)
    )


def first_guess_w(site: Site, pv: Pv, edges_s: Floats) -> Floats:
    """What an array makes under an ordinary sky, from the sun's path alone."""
    if pv.peak_w is None:
        return np.zeros(len(edges_s) - 1)
    import pandas as pd
    from pvlib import clearsky, solarposition

    times = pd.to_datetime((edges_s[:-1] + edges_s[1:]) / 2, unit="s", utc=True)
    sun = solarposition.get_solarposition(times, site.site.latitude, site.site.longitude)
    ghi_w_m2 = USUAL_CLEARNESS * clearsky.haurwitz(sun["apparent_zenith"])["ghi"].to_numpy()
    return modelled_w(site, pv, Series.on_edges(edges_s, ghi_w_m2), False, Series.empty()).values


def clear_sky_days(times_s: Floats, latitude: float, tilt_deg: float) -> Floats:
    """Each of those days' mean beam on a plane that faces the equator, as a share of full sun."""
    declination = np.radians(-23.44) * np.cos(2 * np.pi * (times_s[:, None] / DAY_S + 10) / 365.2425)
    # A tilted plane sees the sun as flat ground does that much nearer to the equator.
    height, incidence = (
        np.sin(north) * np.sin(declination) - np.cos(north) * np.cos(declination) * np.cos(HOURS * np.pi / 12)
        for north in np.radians([latitude, latitude - np.copysign(min(tilt_deg, abs(latitude)), latitude)])
    )
    beam = np.maximum(incidence, 0.0) * np.exp(-OPTICAL_DEPTH / np.maximum(height, 1e-3))
    return beam.mean(axis=1) + TWILIGHT_SHARE


def _usual_days(past: Floats, clear_sky: Floats | None) -> Floats:
    """Row d is for day d + 1. The sun's path follows the season, so the weather can be averaged for long."""

    def mean(table: Floats, memory_days: float) -> Floats:
        return weighted_mean(decay_weights(PAST_DAYS + 1, memory_days)[1:, :-1], table)

    shape = mean(past, SHAPE_DAYS)
    if clear_sky is None:
        return shape
    level = mean(past / clear_sky[:PAST_DAYS, None], LEVEL_DAYS) * clear_sky[1 : PAST_DAYS + 1, None]
    return shape * (np.nansum(level, axis=1) / (np.nansum(shape, axis=1) + 1e-9))[:, None]


def forecast_solar_days(table: Floats, clear_sky: Floats | None = None) -> Floats:
    """As `Fit.forecast`: yesterday's clearness, fading into the usual day. `clear_sky` is for each row."""
    past = table[:PAST_DAYS]
    usual = _usual_days(past, clear_sky)
    # Yesterday's last hours say the most about tomorrow's sky.
    weights = np.isfinite(past) * np.linspace(0.0, 2.0, past.shape[1]) ** LATE_HOURS_EXPONENT
    prior = CLEARNESS_PRIOR * np.nansum(usual, axis=1) + 1e-9
    clearness = (np.nansum(weights * past, axis=1) + prior) / (np.nansum(weights * usual, axis=1) + prior)
    carried = CLEARNESS_CARRIED * (np.minimum(clearness, MAX_RATIO)[:, None] - 1)
    fading = CLEARNESS_DAILY_DECAY ** np.arange(1, len(table) - PAST_DAYS)[:, None]
    first = np.full_like(past[0], np.nan)
    return np.vstack([first, usual * (1 + carried), usual[-1] * (1 + carried[-1] * fading)])


def calibration(measured: Floats, expected: Floats) -> Floats:
    """Measured over forecast PV at each time of day: the array's bias and its shading. 1 with no history."""
    both = np.isfinite(measured[:PAST_DAYS] + expected[:PAST_DAYS])
    measured_sum, expected_sum = (
        RECENT @ np.where(both, table[:PAST_DAYS], 0.0) for table in (measured, expected)
    )
    # Shrinkage: the whole day's ratio towards 1, and each slot's towards the whole day's.
    prior = CALIBRATION_PRIOR_DAYS * or_else(weighted_mean(RECENT, expected[:PAST_DAYS]), 0.0) + 1e-9
    bias = (measured_sum.sum() + prior.sum()) / (expected_sum.sum() + prior.sum())
    prior += DIM_SLOT_PRIOR * prior.max()
    return np.clip((measured_sum @ SMOOTH + bias * prior) / (expected_sum @ SMOOTH + prior), 0.0, MAX_RATIO)
