from dataclasses import replace

import numpy as np
import pytest

from ems.errors import InputError
from ems.feeds.inputs import Inputs
from ems.forecast import make_forecaster, require_coverage
from ems.models.classroom import Booking
from ems.series import DAY_S, HOUR_S, step_edges
from tests.forecast.made_up import at, everything, figures, plan_edges, rows
from tests.support import make_site

START_S = at("2023-03-13")
KINDS = pytest.mark.parametrize("kind", ["perfect", "realistic"])
PRICED = 'prices = { file = "prices.csv" }\n'


def hourly(site, inputs, hours, kind="perfect", now_s=START_S):
    return make_forecaster(site, inputs, kind).forecast(now_s, now_s + HOUR_S * np.arange(hours + 1))


def test_tariff_adds_spot_period_fee_and_vat():
    site = make_site(
        PRICED + 'tariff = { import_fee_per_kwh = 0.05, vat = 0.2, export_per_kwh = "spot", '
        'periods = [{ from = "01:00", to = "01:30", per_kwh = 0.1 }] }'
    )
    forecast = hourly(site, Inputs(spot_per_kwh=rows(START_S, [0.1, 0.0, -0.2])), 3)
    assert forecast.import_price == pytest.approx([0.18, 0.12, -0.18])
    assert forecast.export_price.tolist() == [0.1, 0.0, -0.2]
    assert not forecast.price_estimated.any()


def test_the_fee_alone_is_the_price_of_a_site_without_prices():
    forecast = hourly(make_site("tariff = { import_fee_per_kwh = 0.25 }"), Inputs(), 2)
    assert forecast.import_price.tolist() == [0.25, 0.25]
    assert not forecast.price_estimated.any()


def test_irradiance_on_the_panel_gives_pv_by_hand():
    site = make_site('weather = { file = "w.csv" }\npv = [{ name = "roof", peak_w = 1000 }]')
    inputs = Inputs(poa_w_m2=rows(START_S, [800.0]), outdoor_c=rows(START_S, [20.0]))
    forecast = make_forecaster(site, inputs, "perfect").forecast(
        START_S, step_edges(START_S, START_S + 3600, 360)
    )
    # The cell is at 20 + 25 x 0.82 = 40.5 °C: 800 W x 0.9 x (1 - 0.004 x 15.5).
    assert forecast.pv_w["roof"] == pytest.approx([675.36] * 10)


def test_usage_follows_the_bookings():
    site = make_site('fleet = [{ name = "f", count = 10, idle_w = 1, calendar = { file = "c.ics" } }]')
    booked = (Booking(START_S + 1800, START_S + 7200), Booking(START_S + 7200, START_S + 10800, students=4))
    usage = hourly(site, Inputs(bookings={"f": booked}), 4).usage["f"]
    assert usage.total_w(10).tolist() == [155, 300, 126, 10]
    assert usage.class_starts_s.tolist() == [START_S + 1800, START_S + 7200]


def test_a_band_holds_from_its_first_moment_to_its_last():
    site = make_site("""
        weather = { file = "w.csv" }
        [[zone]]
        name = "room"
        model = { kind = "9R5C" }
        heat_w = 1000
        solar_m2 = 2
        gain_w = 50
        comfort = [{ from = "02:00", to = "03:00", min_c = 19, max_c = 24 }]
        calendar = { file = "c.ics" }
        booked = { min_c = 21 }
    """)
    inputs = Inputs(
        ghi_w_m2=rows(START_S, [100.0] * 7),
        outdoor_c=rows(START_S, [3.0] * 7),
        bookings={"room": (Booking(START_S + 5 * HOUR_S, START_S + 6 * HOUR_S),)},
    )
    climate = hourly(site, inputs, 7).climate["room"]
    assert climate.min_c.tolist() == [16, 19, 19, 16, 21, 21, 16]
    assert climate.max_c.tolist() == [28, 24, 24, 28, 28, 28, 28]
    assert set(climate.gain_w) == {250} and set(climate.around_c) == {3}


def test_tank_draws_add_up_as_negative_gain():
    site = make_site("""
        [[zone]]
        name = "tank"
        heat_w = 2000
        tank.volume_l = 200
        tank.draws = [
            { from = "01:00", to = "03:00", energy_wh = 1000 },
            { from = "02:00", to = "02:15", energy_wh = 300 },
        ]
    """)
    climate = hourly(site, Inputs(), 4).climate["tank"]
    assert climate.gain_w == pytest.approx([0, -500, -800, 0])
    assert set(climate.around_c) == {18}


@KINDS
@pytest.mark.parametrize("offset_days", [-400, -1, 9, 30, 400])
def test_a_forecast_is_complete_beyond_the_data(kind, offset_days):
    site, inputs = everything(START_S, 10)
    now_s = START_S + offset_days * DAY_S + 15 * HOUR_S
    forecast = make_forecaster(site, inputs, kind).forecast(now_s, plan_edges(now_s, hours=30 * 24))
    assert np.isfinite(figures(forecast)).all()
    assert forecast.price_estimated[-1] and (forecast.import_price > 0.04).all()


@KINDS
def test_with_no_data_at_all_prices_are_flat_positive_and_marked(kind):
    forecast = hourly(everything(START_S, 1)[0], Inputs(), 48, kind)
    assert np.isfinite(figures(forecast)).all() and forecast.price_estimated.all()
    assert forecast.import_price == pytest.approx(0.1)
    assert forecast.pv_w["roof"][12] > 200 and forecast.pv_w["roof"][0] == 0


@pytest.mark.parametrize(
    ("now", "published_hours"),
    [("2023-03-20T12:00", 12), ("2023-03-20T13:00", 35), ("2023-03-25T13:00", 34), ("2023-03-26T00:00", 23)],
)
def test_tomorrows_prices_are_known_from_13_00(now, published_hours):
    site, inputs = everything(START_S, 20)
    forecast, truth = (hourly(site, inputs, 48, kind, at(now)) for kind in ("realistic", "perfect"))
    assert forecast.price_estimated.tolist() == [False] * published_hours + [True] * (48 - published_hours)
    assert ((forecast.import_price == truth.import_price) == ~forecast.price_estimated).all()


def test_live_sources_are_used_ahead():
    site = make_site("""
        prices = { source = "energy-charts", zone = "FR" }
        weather = { source = "open-meteo" }
        pv = [{ name = "roof", peak_w = 1000 }]
    """)
    inputs = everything(START_S, 2)[1]
    inputs = replace(inputs, ghi_w_m2=rows(START_S, np.linspace(0, 400, 48)))
    forecast, truth = (hourly(site, inputs, 48, kind) for kind in ("realistic", "perfect"))
    assert not forecast.price_estimated.any()
    assert forecast.pv_w["roof"] == pytest.approx(truth.pv_w["roof"], rel=0.02)


@pytest.mark.parametrize("change", ["2023-03-13T09:20", "2023-03-24T00:00", "2023-03-26T12:54"])
def test_changing_the_future_changes_no_earlier_forecast(change):
    site, inputs = everything(START_S, 18)
    other, change_s = everything(START_S, 18, seed=1)[1], at(change)

    def spliced(series, changed, from_s=change_s):
        later = changed.between(from_s, np.inf)
        return series.finished_by(from_s).filled_from(later) if len(later) else series

    midnight_s = at(change[:10]) + (23 if "03-26" in change else 24) * HOUR_S
    changed = replace(
        inputs,
        spot_per_kwh=spliced(inputs.spot_per_kwh, other.spot_per_kwh, midnight_s),
        measured_w={
            name: spliced(series, other.measured_w[name]) for name, series in inputs.measured_w.items()
        },
        **{
            k: spliced(getattr(inputs, k), getattr(other, k))
            for k in ("ghi_w_m2", "outdoor_c", "co2_g_per_kwh")
        },
    )
    pair = [make_forecaster(site, given, "realistic") for given in (inputs, changed)]
    for now_s in [*np.arange(change_s - 2 * DAY_S, change_s, 2520.0), change_s, change_s + 3 * HOUR_S]:
        first, second = (figures(forecaster.forecast(now_s, plan_edges(now_s))) for forecaster in pair)
        assert np.array_equal(first, second) == (now_s <= change_s)


def test_a_forecast_does_not_depend_on_earlier_calls():
    site, inputs = everything(START_S, 12)
    busy, now_s = make_forecaster(site, inputs, "realistic"), START_S + 9.6 * DAY_S
    for earlier_s in np.arange(START_S, now_s, 7 * HOUR_S):
        busy.forecast(earlier_s, plan_edges(earlier_s))
    fresh = make_forecaster(site, inputs, "realistic")
    assert np.array_equal(*(figures(f.forecast(now_s, plan_edges(now_s))) for f in (busy, fresh)))


def test_new_inputs_shape_the_next_forecast():
    forecaster = make_forecaster(make_site(PRICED), Inputs(), "realistic")
    edges_s = np.array([START_S, START_S + HOUR_S])
    assert forecaster.forecast(START_S, edges_s).price_estimated.all()
    forecaster.update(Inputs(spot_per_kwh=rows(START_S, [0.31])))
    assert forecaster.forecast(START_S, edges_s).import_price.tolist() == [0.31]


LOAD = make_site(PRICED + 'load = [{ name = "base", series = { file = "base.csv" } }]')


def test_a_short_gap_in_a_series_is_bridged():
    inputs = Inputs(rows(START_S, [0.1] * 4), measured_w={"base": rows(START_S, [100, np.nan, np.nan, 300])})
    require_coverage(LOAD, inputs, START_S, START_S + 4 * HOUR_S)
    assert hourly(LOAD, inputs, 4).load_w["base"].tolist() == [100, 200, 200, 300]


@pytest.mark.parametrize(
    ("prices", "load", "said"),
    [
        (
            [1, np.nan, 1, 1, 1],
            [1] * 5,
            r"prices.csv.*prices.*from 2023-03-13T01:00:00\+01:00 to 2023-03-13T02",
        ),
        ([1] * 5, [1, np.nan, np.nan, np.nan, 1], "base.csv.*'base'.*nothing from 2023-03-13T01.*--start"),
        ([1] * 5, [1] * 4, "runs from 2023-03-13T00:00.* to 2023-03-13T04:00.*nothing from 2023-03-13T04"),
        ([], [1] * 5, "prices.csv: there is no data for prices"),
    ],
)
def test_a_gap_is_named_with_its_fix(prices, load, said):
    inputs = Inputs(rows(START_S, prices), measured_w={"base": rows(START_S, load)})
    with pytest.raises(InputError, match=said):
        require_coverage(LOAD, inputs, START_S, START_S + 5 * HOUR_S)
