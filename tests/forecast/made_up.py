"""Generated sites and inputs for the forecast tests."""

from zoneinfo import ZoneInfo

import numpy as np

from ems.feeds.inputs import Inputs
from ems.models.classroom import Booking
from ems.series import DAY_S, HOUR_S, Series, parse_time, step_edges
from tests.support import make_site

PARIS = ZoneInfo("Europe/Paris")
EVERYTHING = """
prices = { file = "prices.csv" }
weather = { file = "weather.csv" }
grid = { co2 = { file = "co2.csv" } }
pv = [{ name = "roof", peak_w = 1000 }, { name = "shed", series = { file = "shed.csv" } }]
load = [{ name = "base", series = { file = "base.csv" } }]
fleet = [{ name = "laptops", count = 10, calendar = { file = "room.ics" } }]
zone = [{ name = "room", model = { kind = "9R5C" }, heat_w = 2000, cop = 3, solar_m2 = 2 }]
"""


def at(text):
    return parse_time(text, PARIS)


def rows(start_s, values, step_s=HOUR_S):
    return Series.on_edges(start_s + step_s * np.arange(len(values) + 1), values)


def plan_edges(now_s, hours=36):
    return np.append(
        now_s + 360 * np.arange(20), step_edges(now_s + 2 * HOUR_S, now_s + hours * HOUR_S, HOUR_S)
    )


def daylight(days):
    """Hourly, from a midnight: 0 at night and near 1 at noon."""
    return np.maximum(-np.cos((np.arange(24 * days) + 0.5) * np.pi / 12), 0.0)


def everything(start_s, days, seed=0):
    """A site with one of each input, and noisy data for it with some hours missing."""
    random = np.random.default_rng(seed)

    def noisy(shape, holes=0.03):
        values = shape * random.uniform(0.5, 1.5, 24 * days)
        values[1:-1][random.random(24 * days - 2) < holes] = np.nan
        return rows(start_s, values)

    sun = daylight(days)
    classes = tuple(
        Booking(start_s + d * DAY_S + 9 * HOUR_S, start_s + d * DAY_S + 12 * HOUR_S) for d in range(days)
    )
    return make_site(EVERYTHING), Inputs(
        spot_per_kwh=noisy(0.1 + 0.05 * sun, holes=0),
        ghi_w_m2=noisy(500 * sun),
        outdoor_c=noisy(5 + 6 * sun),
        co2_g_per_kwh=noisy(60 + 20 * sun),
        measured_w={"shed": noisy(300 * sun), "base": noisy(200 + 400 * sun)},
        bookings={"laptops": classes},
    )


def figures(forecast):
    """Every number in a forecast."""
    parts = [forecast.import_price, forecast.export_price, forecast.price_estimated, forecast.co2_g_per_kwh]
    parts += [*forecast.pv_w.values(), *forecast.load_w.values()]
    for group in (forecast.usage, forecast.climate):
        parts += [np.ravel(value) for item in group.values() for value in vars(item).values()]
    return np.concatenate(parts)
