"""Scenarios, on a generated load whose errors are known."""

from dataclasses import replace

import numpy as np
import pytest

from ems.feeds.inputs import Inputs
from ems.feeds.load import load_inputs
from ems.forecast import make_forecaster
from ems.forecast.forecast import Observation
from ems.forecast.history import slot_shares
from ems.series import DAY_S, HOUR_S, Series, parse_time
from tests.support import make_site

SITE = make_site('prices.file = "prices.csv"\nload = [{ name = "base", series = { file = "base.csv" } }]')
START_S, DAYS = parse_time("2025-04-01", SITE.tz), 150


def generated(seed=0):
    """A daily wave, plus noise of 300 W whose correlation from one hour to the next is 0.8."""
    rng, edges_s = np.random.default_rng(seed), START_S + HOUR_S * np.arange(24 * DAYS + 1)
    noise = np.convolve(rng.normal(0, 180, 24 * DAYS), 0.8 ** np.arange(40))[: 24 * DAYS]
    load_w = 3000 + 1000 * np.sin(np.arange(24 * DAYS) * np.pi / 12) + noise
    prices = Series.on_edges(edges_s, rng.normal(0.1, 0.02, 24 * DAYS))
    return Inputs(spot_per_kwh=prices, measured_w={"base": Series.on_edges(edges_s, load_w)})


def ahead(forecaster, now_s):
    return forecaster.scenarios(now_s, forecaster.forecast(now_s, now_s + HOUR_S * np.arange(25)))


def test_the_band_is_calibrated_and_errors_keep_their_correlation():
    inputs = generated()
    forecaster, inside, errors_w = make_forecaster(SITE, inputs, "realistic"), [], []
    for day in range(100, DAYS - 2):
        scenarios = ahead(forecaster, now_s := START_S + day * DAY_S + (day % 12 + 3) * HOUR_S)
        low_w, high_w = scenarios.net_load_w + scenarios.error_band_w
        true_w = inputs.measured_w["base"].mean_over(now_s + HOUR_S * np.arange(25))
        inside.append((low_w <= true_w) & (true_w <= high_w))
        errors_w.append(scenarios.net_load_error_w)
    errors_w = np.vstack(errors_w)
    assert np.mean(inside) == pytest.approx(0.8, abs=0.06)
    assert np.corrcoef(errors_w[:, 6], errors_w[:, 7])[0, 1] == pytest.approx(0.8, abs=0.1)
    # The last reading leaves only the next hour's innovation, and says nothing of the hours far ahead.
    assert errors_w[:, [0, 8]].std(axis=0) == pytest.approx([180, 300], rel=0.2)


def test_only_unpublished_prices_have_errors():
    forecaster = make_forecaster(SITE, generated(), "realistic")
    morning, evening = (ahead(forecaster, START_S + 100 * DAY_S + hour * HOUR_S) for hour in (10, 14))
    assert not morning.import_price_error[:, :14].any() and not evening.import_price_error.any()
    assert morning.import_price_error[:, 14:].std() == pytest.approx(0.02, rel=0.2)


def test_scenarios_see_nothing_of_the_future_and_follow_the_present_reading():
    inputs, now_s = generated(), START_S + 60 * DAY_S + 15 * HOUR_S
    spliced = inputs.measured_w["base"].finished_by(now_s).filled_from(generated(1).measured_w["base"])
    pair = [
        make_forecaster(SITE, i, "realistic") for i in (inputs, replace(inputs, measured_w={"base": spliced}))
    ]
    first, second = (ahead(forecaster, now_s) for forecaster in pair)
    assert all(np.array_equal(a, b) for a, b in zip(vars(first).values(), vars(second).values(), strict=True))
    pair[1].observe_present(now_s, now_s + HOUR_S, {"base": first.net_load_w[0] + 1000})
    assert (ahead(pair[1], now_s).net_load_w - first.net_load_w)[1] > 400


@pytest.mark.parametrize(("days", "count"), [(0, None), (1, None), (2, 2), (60, 40)])
def test_there_are_scenarios_from_the_first_day_that_had_a_forecast(days, count):
    scenarios = ahead(make_forecaster(SITE, generated(), "realistic"), START_S + days * DAY_S + HOUR_S)
    assert (scenarios and len(scenarios.net_load_error_w)) == count


def test_attendance_is_learnt_apart_from_a_laptops_draw_and_is_remembered():
    site = make_site(
        'prices.source = "generated"\n[[fleet]]\nname = "room"\ncount = 10\nload_w = 30\n'
        'calendar.weekly = [{ from = "08:00", to = "18:00" }]'
    )
    inputs = load_inputs(site, START_S, START_S + 9 * DAY_S)
    forecaster, fresh = (make_forecaster(site, inputs, "realistic") for _ in range(2))
    for now_s in START_S + HOUR_S * np.arange(1, 24 * 6):
        in_class = 8 < (now_s - START_S) % DAY_S / HOUR_S <= 18
        forecaster.observe(
            Observation(now_s - HOUR_S, now_s, {}, {"room": 120 * in_class}, {"room": 3} if in_class else {})
        )
        usage = forecaster.forecast(now_s, now_s + HOUR_S * np.arange(3)).usage["room"]
    assert (usage.attendance, usage.load_w) == pytest.approx((0.3, 40), rel=0.1)
    fresh.restore(forecaster.memory())
    assert fresh.forecast(now_s, now_s + HOUR_S * np.arange(3)).usage["room"].attendance == usage.attendance


def test_slots_are_shared_among_steps_by_their_overlap():
    means = np.array([10.0, 20.0, 40.0]) @ slot_shares(3, np.array([0, 0, 0.5, 2, 2.25]))
    assert means == pytest.approx([10, 10, 25 / 1.5, 40])
