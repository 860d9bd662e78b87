"""The PV forecast follows the season, on clear days that pvlib generates."""

import numpy as np
import pandas as pd
import pytest
from pvlib import irradiance, location

from ems.feeds.inputs import Inputs
from ems.forecast import make_forecaster
from ems.forecast.solar import clear_sky_days
from ems.series import DAY_S, HOUR_S, Series, parse_time
from tests.support import make_site

SITE = make_site('tariff.import_fee_per_kwh = 0.2\npv = [{ name = "roof", series = { file = "pv.csv" } }]')


def forecast_over_truth(latitude, day, known_latitude):
    now_s = parse_time(day, SITE.tz)
    edges_s = now_s + HOUR_S * np.arange(-24 * 100, 25)
    times, place = pd.to_datetime(edges_s[:-1] + 1800, unit="s", utc=True), location.Location(latitude, 0)
    sun = place.get_solarposition(times, method="ephemeris")
    sky = place.get_clearsky(times, "simplified_solis", solar_position=sun)
    power_w = irradiance.get_total_irradiance(
        35, 180 * (latitude > 0), sun.apparent_zenith, sun.azimuth, sky.dni, sky.ghi, sky.dhi
    ).poa_global.to_numpy()
    site = SITE.model_copy(update={"site": SITE.site.model_copy(update={"latitude": known_latitude})})
    inputs = Inputs(measured_w={"roof": Series.on_edges(edges_s, power_w)})
    forecast = make_forecaster(site, inputs, "realistic").forecast(now_s, edges_s[-25:])
    return forecast.pv_w["roof"].sum() / power_w[-24:].sum()


@pytest.mark.filterwarnings("ignore:DatetimeIndex.dayofyear")
def test_with_a_latitude_the_forecast_lags_the_season_less():
    days = [(52, "2025-03-01"), (52, "2025-11-01"), (-45, "2025-05-01"), (60, "2025-02-15")]
    placed = np.array([abs(forecast_over_truth(north, day, north) - 1) for north, day in days])
    unplaced = np.array([abs(forecast_over_truth(north, day, None) - 1) for north, day in days])
    assert placed.max() < 0.1 and placed.mean() < 0.6 * unplaced.mean() and unplaced.max() < 0.2


@pytest.mark.parametrize("latitude", [-90, 0, 70, 90])
def test_the_clear_sky_is_never_zero(latitude):
    assert (clear_sky_days(DAY_S * np.arange(365), latitude, 30) > 0).all()
