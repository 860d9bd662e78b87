"""PV power by eqs 1-2 of Dang et al. (2015). pvlib gives the sun's position and the tilted irradiance."""

from math import cos, pi, radians, sin

import numpy as np
from numpy.typing import ArrayLike

from ems.series import DAY_S, Floats

RATED_W_M2 = 1000.0
RATED_C = 25.0
DARK_ELEVATION_DEG = -9.0


def is_dark(time_s: float, latitude: float, longitude: float) -> bool:
    """Whether the sun is well under the horizon. The margin covers the equation of time."""
    days = time_s / DAY_S
    declination = radians(-23.44) * cos(2 * pi * (days + 10) / 365.2425)
    hour_angle, north = 2 * pi * (days % 1 - 0.5) + radians(longitude), radians(latitude)
    height = sin(north) * sin(declination) + cos(north) * cos(declination) * cos(hour_angle)
    return height < sin(radians(DARK_ELEVATION_DEG))


def pv_power_w(
    peak_w: float,
    plane_w_m2: ArrayLike,
    air_c: ArrayLike,
    module_efficiency: float = 0.2,
    system_efficiency: float = 0.9,
    loss_per_k: float = 0.004,
    noct_c: float = 45.0,
) -> Floats:
    """AC power, from the irradiance on the panel and the air temperature.

    The paper's area N A is `peak_w / (1000 module_efficiency)`; its eta_pt is `system_efficiency`. It prints
    no values: the defaults are typical of crystalline silicon behind a string inverter.
    """
    plane_w_m2 = np.maximum(plane_w_m2, 0.0)
    warming_k = plane_w_m2 * (noct_c - 20) / 800 * (1 - module_efficiency * system_efficiency)
    derating = 1 - loss_per_k * (np.subtract(air_c, RATED_C) + warming_k)
    return peak_w * system_efficiency * np.maximum(derating, 0.0) * plane_w_m2 / RATED_W_M2


def plane_irradiance_w_m2(
    times_s: Floats, ghi_w_m2: Floats, latitude: float, longitude: float, tilt_deg: float, azimuth_deg: float
) -> Floats:
    """On a tilted plane: the Erbs split, then the Hay-Davies sky. Azimuth is clockwise from north."""
    # Imported here because pvlib takes a second to load, and many sites never need it.
    import pandas as pd
    from pvlib import irradiance, solarposition

    if not len(times_s):
        return np.zeros(0)
    times = pd.to_datetime(times_s, unit="s", utc=True)
    sun = solarposition.get_solarposition(times, latitude, longitude)
    zenith_deg, day = sun["zenith"].to_numpy(), times.day_of_year.to_numpy()
    ghi_w_m2 = np.maximum(ghi_w_m2, 0.0)
    split = irradiance.erbs(ghi_w_m2, zenith_deg, day)
    plane = irradiance.get_total_irradiance(
        tilt_deg,
        azimuth_deg,
        zenith_deg,
        sun["azimuth"].to_numpy(),
        split["dni"],
        ghi_w_m2,
        split["dhi"],
        dni_extra=irradiance.get_extra_radiation(day),
        model="haydavies",
    )
    return np.asarray(plane["poa_global"], dtype=float)
