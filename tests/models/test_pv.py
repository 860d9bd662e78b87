from datetime import UTC, datetime

import numpy as np
import pytest
from pytest import approx

from ems.models.pv import plane_irradiance_w_m2, pv_power_w

# On the Greenwich meridian at this equinox, the sun is due south at 12:07.
NOON_S = datetime(2023, 3, 20, 12, 7, tzinfo=UTC).timestamp()


def plane(hours, tilt_deg, azimuth_deg, latitude=45, ghi_w_m2=600.0):
    times_s = np.array([NOON_S + 3600 * hours])
    return plane_irradiance_w_m2(times_s, np.array([ghi_w_m2]), latitude, 0, tilt_deg, azimuth_deg)[0]


@pytest.mark.parametrize(
    ("plane_w_m2", "air_c", "power_w"),
    [
        (800, 20, 675.36),  # 0.18 x (1 + 0.02 - 0.004 x 25 x 0.82) x 5 m² x 800
        (1000, 25, 807.75),  # 0.18 x (1 - 0.004 x 31.25 x 0.82) x 5 m² x 1000
        (200, -5, 197.91),
        (-3, 10, 0),  # a pyranometer at night
    ],
)
def test_eqs_1_and_2_for_one_kilowatt_peak(plane_w_m2, air_c, power_w):
    assert pv_power_w(1000, plane_w_m2, air_c) == approx(power_w)


def test_a_flat_panel_gets_the_horizontal_irradiance():
    assert plane(0, 0, 180) == approx(600)


def test_a_panel_that_faces_the_noon_sun_gains_at_most_the_cosine():
    assert 1.25 * 600 < plane(0, 45, 180) < 600 / np.cos(np.pi / 4) + 25  # the ground reflects 22 W/m²


def test_azimuth_is_clockwise_from_north_in_both_hemispheres():
    assert plane(-3, 45, 90) > 2 * plane(-3, 45, 270)
    assert plane(-3, 45, 90) == approx(plane(3, 45, 270), rel=0.01)
    assert plane(0, 45, 0, latitude=-45) == approx(plane(0, 45, 180), rel=0.01)


@pytest.mark.parametrize("hours", [5.8, 5.95, 6, 6.1, 12])
def test_twilight_is_not_magnified_into_sunshine(hours):
    assert 0 <= plane(hours, 90, 270, ghi_w_m2=15.0) < 40
