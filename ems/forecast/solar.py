"""PV from the weather, from the days before, and as corrected by the site's own meter."""

import numpy as np

from ems.forecast.history import PAST_DAYS
from ems.forecast.regression import blur, or_else, weighted_mean
from ems.models.pv import plane_irradiance_w_m2, pv_power_w
from ems.series import DAY_S, Floats, Series
from ems.site import Site
from ems.site.power import Pv

MILD_C = 15.0
USUAL_CLEARNESS = 0.55
"""Of a clear sky's irradiance, for a site with no history."""
RECENT = np.exp(-np.arange(PAST_DAYS)[::-1] / 13.0)
SEASON = np.exp(-np.arange(PAST_DAYS)[::-1] / 25.0)
"""The weight of each past day: for an array's own faults, and for the usual sky."""
SMOOTH = blur(0.4)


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
    air_c = np.where(fresh, np.append(MILD_C, outdoor_c.values)[row], MILD_C)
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


def sunny_days(table: Floats) -> Floats:
    """Fills the rows from `PAST_DAYS` on: yesterday's clearness, fading into the recent days' mean."""
    past = table[:PAST_DAYS]
    usual = weighted_mean(SEASON, past)
    # Yesterday's last hours say the most about tomorrow's sky.
    seen = np.isfinite(past[-1]) * np.linspace(0.0, 2.0, past.shape[1]) ** 6
    doubt = 0.05 * np.nansum(usual) + 1e-9
    clearness = (np.nansum(seen * past[-1]) + doubt) / (np.nansum(seen * usual) + doubt)
    kept = 0.3 * 0.5 ** np.arange(len(table) - PAST_DAYS)
    return np.vstack([past, usual * (1 + kept[:, None] * (min(clearness, 3.0) - 1))])


def own_share(measured: Floats, expected: Floats) -> Floats:
    """Measured over forecast PV at each time of day: the array's bias and its shading. 1 with no history."""
    both = np.isfinite(measured[:PAST_DAYS] + expected[:PAST_DAYS])
    got, due = (RECENT @ np.where(both, table[:PAST_DAYS], 0.0) for table in (measured, expected))
    # Each ratio starts from the broader one, with the weight of about half a day.
    doubt = 0.5 * or_else(weighted_mean(RECENT, expected[:PAST_DAYS]), 0.0) + 1e-9
    bias = (got.sum() + doubt.sum()) / (due.sum() + doubt.sum())
    doubt += 0.1 * doubt.max()
    return np.clip((got @ SMOOTH + bias * doubt) / (due @ SMOOTH + doubt), 0.0, 3.0)
