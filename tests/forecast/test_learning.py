import json
from dataclasses import replace

import numpy as np
import pytest

from ems.feeds.inputs import Inputs
from ems.forecast import make_forecaster
from ems.forecast.forecast import Observation
from ems.models.classroom import Booking
from ems.series import DAY_S, HOUR_S
from tests.forecast.made_up import at, daylight, plan_edges, rows
from tests.support import make_site

START_S = at("2023-01-09")
METERED = """
link = [{ name = "bus", driver = "simulated" }]
load = [{ name = "base", meter = { link = "bus" } }]
"""
HOURS = np.arange(24)
OFFICE_W = np.array([np.where((HOURS >= 8) & (HOURS < 18) & (day < 5), 900.0, 200.0) for day in range(7)])


def day_edges(day, start_s=START_S):
    return start_s + day * DAY_S + HOUR_S * np.arange(25)


def next_day(forecaster, day, start_s=START_S):
    edges_s = day_edges(day, start_s)
    return forecaster.forecast(edges_s[0], edges_s)


def watch(forecaster, name, hourly_w, start_s=START_S):
    """Plans at each hour, then shows the forecaster that hour's reading."""
    for hour, power_w in enumerate(np.ravel(hourly_w)):
        now_s = start_s + hour * HOUR_S
        forecaster.forecast(now_s, plan_edges(now_s))
        forecaster.observe(Observation(now_s, now_s + HOUR_S, {name: power_w}, {}))


def metered():
    return make_forecaster(make_site(METERED), Inputs(), "realistic")


def test_the_first_reading_sets_the_forecast():
    forecaster = metered()
    watch(forecaster, "base", [420.0])
    assert forecaster.forecast(START_S + HOUR_S, day_edges(0)[1:]).load_w["base"] == pytest.approx(420)


def test_the_week_is_learnt_from_a_meter_and_beats_yesterday():
    forecaster = metered()
    watch(forecaster, "base", np.tile(OFFICE_W, (5, 1)))
    week = forecaster.forecast(START_S + 35 * DAY_S, START_S + 35 * DAY_S + HOUR_S * np.arange(169))
    assert week.load_w["base"] == pytest.approx(OFFICE_W.ravel(), abs=60)
    skill = forecaster.skill()["base"]
    # Yesterday is wrong by 700 W for 10 hours on Saturdays and Mondays.
    assert skill.naive_rmse == pytest.approx(700 * (20 / 168) ** 0.5)
    assert skill.rmse < skill.naive_rmse / 3 and (skill.hours, skill.unit) == (28 * 24, "W")


def test_habits_keep_to_the_local_clock_when_it_changes():
    start_s = at("2023-02-27")
    history = rows(start_s, np.tile(OFFICE_W, (4, 1)).ravel()[:-1])
    forecaster = make_forecaster(make_site(METERED), Inputs(measured_w={"base": history}), "realistic")
    assert next_day(forecaster, 0, at("2023-03-27")).load_w["base"] == pytest.approx(OFFICE_W[0], abs=80)


def test_load_follows_the_calendar():
    site = make_site(METERED + 'fleet = [{ name = "f", count = 1, calendar = { file = "c.ics" } }]')
    booked = np.random.default_rng(0).random(44) < 0.5
    booked[-2:] = False, True
    bookings = tuple(Booking(*day_edges(day)[[9, 15]]) for day in np.flatnonzero(booked))
    load_w = 200 + 1000 * np.outer(booked, (HOURS >= 9) & (HOURS < 15))
    inputs = Inputs(measured_w={"base": rows(START_S, load_w.ravel())}, bookings={"f": bookings})
    forecaster = make_forecaster(site, inputs, "realistic")
    noons_w = [next_day(forecaster, day).load_w["base"][12] for day in (42, 43)]
    assert noons_w == pytest.approx([200, 1200], abs=120)


def test_load_follows_a_temperature_forecast():
    site = make_site('weather = { source = "open-meteo" }' + METERED)
    outdoor_c = np.repeat([*np.random.default_rng(0).uniform(0, 10, 42), -2], 24)
    inputs = Inputs(
        outdoor_c=rows(START_S, outdoor_c), measured_w={"base": rows(START_S, 2000 - 100 * outdoor_c)}
    )
    assert next_day(make_forecaster(site, inputs, "realistic"), 42).load_w["base"] == pytest.approx(
        2200, abs=120
    )


def test_pv_is_corrected_for_bias_and_shade():
    site = make_site('pv = [{ name = "roof", peak_w = 1000, forecast = { source = "forecast.solar" } }]')
    promised_w = 800 * daylight(15).reshape(15, 24) * np.random.default_rng(0).uniform(0.3, 1, (15, 1))
    made_w = promised_w * np.where(HOURS < 10, 0.3, 0.8)
    forecaster = make_forecaster(
        site, Inputs(pv_forecast_w={"roof": rows(START_S, promised_w.ravel())}), "realistic"
    )
    assert next_day(forecaster, 0).pv_w["roof"] == pytest.approx(promised_w[0])
    watch(forecaster, "roof", made_w[:14])
    share = next_day(forecaster, 14).pv_w["roof"][[8, 13]] / promised_w[14, [8, 13]]
    assert share == pytest.approx([0.3, 0.8], abs=0.05)


def test_a_cloud_dims_the_next_hour_more_than_tomorrow():
    site = make_site('pv = [{ name = "roof", series = { file = "pv.csv" } }]')
    forecaster = make_forecaster(
        site, Inputs(measured_w={"roof": rows(START_S, 800 * daylight(9))}), "realistic"
    )
    noon_s = START_S + 8.5 * DAY_S
    before = forecaster.forecast(noon_s, plan_edges(noon_s)).pv_w["roof"]
    forecaster.observe(Observation(noon_s, noon_s + 360, {"roof": 80.0}, {}))
    after = forecaster.forecast(noon_s + 360, plan_edges(noon_s)).pv_w["roof"]
    assert after[1] < 0.25 * before[1] and after[42] == pytest.approx(before[42], rel=0.05)


def laptops(in_class_w, idle_w):
    site = make_site('fleet = [{ name = "f", count = 10, load_w = 30, calendar = { file = "c.ics" } }]')
    bookings = tuple(Booking(*day_edges(day)[[8, 16]], students=6) for day in range(8))
    forecaster = make_forecaster(site, Inputs(bookings={"f": bookings}), "realistic")
    for hour in range(7 * 24):
        now_s, used = START_S + hour * HOUR_S, 6 * (8 <= hour % 24 < 16)
        forecaster.observe(
            Observation(now_s, now_s + HOUR_S, {}, {"f": used * in_class_w + (10 - used) * idle_w})
        )
        forecaster.forecast(now_s + HOUR_S, plan_edges(now_s + HOUR_S))
    return forecaster, make_forecaster(site, Inputs(bookings={"f": bookings}), "realistic")


def test_the_laptops_real_draw_is_learnt_and_kept():
    taught, restarted = laptops(42.0, 2.0)
    restarted.restore(json.loads(json.dumps(taught.memory())))
    for forecaster in (taught, restarted):
        usage = next_day(forecaster, 7).usage["f"]
        assert usage.load_w == pytest.approx(42, abs=1) and usage.idle_w == pytest.approx(2, abs=0.2)


def test_an_empty_room_does_not_teach_that_laptops_draw_nothing():
    assert next_day(laptops(0.0, 0.0)[0], 7).usage["f"].load_w == 15


def test_unpublished_prices_have_the_usual_shape():
    usual = np.where((HOURS >= 18) & (HOURS < 21), 0.3, 0.1)
    inputs = Inputs(spot_per_kwh=rows(START_S, np.tile(usual, 10)))
    forecast = next_day(make_forecaster(make_site('prices = { file = "p.csv" }'), inputs, "realistic"), 11)
    assert forecast.price_estimated.all() and forecast.import_price == pytest.approx(usual, abs=0.005)


def test_memory_survives_a_restart_and_stays_bounded():
    taught, restarted = metered(), metered()
    for hour in range(300 * 24):
        now_s = START_S + hour * HOUR_S
        taught.observe(Observation(now_s, now_s + HOUR_S, {"base": OFFICE_W.ravel()[hour % 168]}, {}))
    saved = json.dumps(taught.memory(), allow_nan=False)
    restarted.restore(json.loads(saved))
    assert len(saved) < 120_000
    assert next_day(restarted, 300).load_w["base"] == pytest.approx(next_day(taught, 300).load_w["base"])


@pytest.mark.parametrize(
    "memory",
    [
        {"version": 99},
        {"version": 1},
        {"version": 1, "series": {"base": {"slots": [1, 2], "means": [1], "scores": []}}, "fleets": {}},
        {"version": 1, "series": {"base": {"slots": [], "means": [], "scores": [[1, 1, 0]]}}, "fleets": {}},
        {"version": 1, "series": {"base": "text"}, "fleets": None},
    ],
)
def test_a_damaged_memory_is_set_aside(memory, caplog):
    forecaster = metered()
    forecaster.restore(memory)
    assert "afresh" in caplog.text
    assert next_day(forecaster, 0).load_w["base"].tolist() == [0] * 24 and not forecaster.skill()


def test_a_reading_that_is_not_a_number_is_ignored():
    forecaster = metered()
    reading = Observation(START_S, START_S + HOUR_S, {"base": 300.0, "unknown": 1.0}, {})
    forecaster.observe(reading)
    forecaster.observe(replace(reading, power_w={"base": float("nan")}))
    assert next_day(forecaster, 1).load_w["base"] == pytest.approx(300)
