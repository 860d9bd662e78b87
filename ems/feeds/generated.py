"""Made-up prices, weather and loads, for demos. Each value depends only on its instant and the place."""

from zoneinfo import ZoneInfo

import numpy as np

from ems.series import DAY_S, HOUR_S, Floats, Series, utc_offset_s

STEP_S = 900.0
YEAR_DAYS = 365.2422

# By local hour from midnight. Prices are per kWh; loads are relative.
_PRICES = (
    "0.075 0.065 0.058 0.054 0.056 0.070 0.105 0.150 0.170 0.145 0.120 0.105 "
    "0.095 0.088 0.090 0.102 0.122 0.160 0.195 0.205 0.170 0.135 0.110 0.090"
)
_HOME = "5 4.5 4 4 4 5 9 14 12 8 7.5 8 10 9 7.5 7.5 9 13 18 21 19 15 11 7"
_HOME_WEEKEND = "6 5 4 4 4 4 5 8 12 14 14 15 16 13 11 10 11 14 18 20 18 15 11 8"
_OFFICE = "4 4 4 4 4 4.5 6 11 18 22 23 23 20 21 23 22 20 15 9 6 5 4.5 4 4"
_LOADS = {"home": (_HOME, _HOME_WEEKEND, 0.25), "office": (_OFFICE, "4", 0.1), "constant": ("1", "1", 0.0)}


def _steps(start_s: float, end_s: float) -> tuple[Floats, Floats]:
    """The edges and middles of the quarter hours that cover the window."""
    edges_s = np.arange(np.floor(start_s / STEP_S), np.ceil(end_s / STEP_S) + 1) * STEP_S
    return edges_s, edges_s[:-1] + STEP_S / 2


def _hashed(knots: Floats, stream: int) -> Floats:
    """A number in [-1, 1) for each whole number, by the SplitMix64 mixer."""
    bits = (knots.astype(np.int64) + (stream << 40)).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits >> np.uint64(11)).astype(float) / 2.0**52 - 1


def _noise(times_s: Floats, period_s: float, stream: int) -> Floats:
    """A smooth wander within [-1, 1] that forgets itself after about one period."""
    knots, share = np.divmod(times_s / period_s, 1.0)
    weight = share * share * (3 - 2 * share)
    return (1 - weight) * _hashed(knots, stream) + weight * _hashed(knots + 1, stream)


def _figures(table: str) -> Floats:
    return np.array(table.split(), dtype=float)


def _local(times_s: Floats, zone: ZoneInfo) -> tuple[Floats, Floats]:
    """The hour of the day, and 1 at weekends."""
    days, seconds = np.divmod(times_s + utc_offset_s(times_s, zone), DAY_S)
    return seconds / HOUR_S, ((days + 3) % 7 >= 5).astype(float)


def _daily(table: str, hours: Floats) -> Floats:
    values = _figures(table)
    return np.interp(hours, np.arange(len(values)) + 0.5, values, period=24)


def _summer(times_s: Floats, lag_days: float = 0.0) -> Floats:
    """1 at the June solstice, and -1 at the December one."""
    return np.cos(2 * np.pi * (times_s / DAY_S - 171.5 - lag_days) / YEAR_DAYS)


def prices_per_kwh(zone: ZoneInfo, start_s: float, end_s: float) -> Series:
    """Morning and evening peaks, cheaper weekends, and a midday dip that is deepest in June."""
    edges_s, times_s = _steps(start_s, end_s)
    hours, weekend = _local(times_s, zone)
    level = (1 - 0.25 * weekend) * (1 - 0.12 * _summer(times_s)) * (1 + 0.2 * _noise(times_s, 2 * DAY_S, 1))
    dip = 0.03 * (1 + _summer(times_s)) * np.exp(-(((hours - 13.5) / 2.5) ** 2))
    prices = _daily(_PRICES, hours) * level - dip + 0.006 * _noise(times_s, 2 * HOUR_S, 2)
    return Series.on_edges(edges_s, prices.round(5))


def weather(latitude: float, longitude: float, start_s: float, end_s: float) -> tuple[Series, Series]:
    """Global horizontal irradiance in W/m², from Haurwitz's clear sky under clouds, and the air in °C."""
    edges_s, times_s = _steps(start_s, end_s)
    north, declination = np.radians(latitude), np.radians(23.44) * _summer(times_s)
    hour_angle = 2 * np.pi * (times_s % DAY_S / DAY_S - 0.5) + np.radians(longitude)
    height = np.sin(north) * np.sin(declination) + np.cos(north) * np.cos(declination) * np.cos(hour_angle)
    clear_w_m2 = 1098 * np.maximum(height, 0.0) * np.exp(-0.059 / np.maximum(height, 1e-3))
    season = _summer(times_s, lag_days=28) * np.sign(latitude)
    fair = 0.7 + 0.08 * season + 0.4 * _noise(times_s, 1.3 * DAY_S, 3)
    clearness = np.clip(fair + 0.15 * _noise(times_s, 1.5 * HOUR_S, 4), 0.12, 1.0)
    seasonal_c = 27 - 0.0075 * latitude**2 + 0.2 * abs(latitude) * season
    daily_k = (1.5 + 4 * fair) * np.cos(hour_angle - np.radians(45))
    air_c = seasonal_c + daily_k + 4 * _noise(times_s, 3 * DAY_S, 5)
    return Series.on_edges(edges_s, (clear_w_m2 * clearness).round(1)), Series.on_edges(
        edges_s, air_c.round(2)
    )


def load_w(profile: str, mean_w: float, zone: ZoneInfo, start_s: float, end_s: float) -> Series:
    """`profile` is "home", "office" or "constant". Over many weeks its mean is `mean_w`."""
    edges_s, times_s = _steps(start_s, end_s)
    hours, weekend = _local(times_s, zone)
    working_day, day_off, wander = _LOADS[profile]
    shape = np.where(weekend, _daily(day_off, hours), _daily(working_day, hours))
    mean = (5 * _figures(working_day).mean() + 2 * _figures(day_off).mean()) / 7
    return Series.on_edges(edges_s, mean_w * (shape / mean) * (1 + wander * _noise(times_s, HOUR_S, 6)))
