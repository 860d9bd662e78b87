"""When a car waits, and what peak a month buys. Expected figures are worked out by hand."""

import numpy as np
import pytest
from pytest import approx

from ems.control.car_park.waiting import should_wait
from ems.models.sessions import Sessions
from ems.planning.assets.car_park_peak import Day, best_level_kw
from tests.cars.park import FLAT, Park, at, car, daily

DEMAND = f"{FLAT}[[tariff.demand]]\nper_kw = 15\n"


@pytest.mark.parametrize(("leave_early", "waits"), [(0, True), (1, True), (2, False)])
def test_a_car_waits_while_the_saving_is_more_than_the_expected_loss(leave_early, waits):
    """Waiting saves 0.1, and a missed kWh loses 2 - 0.2: the two are equal at a chance of about 5 %."""
    stays_h = np.where(np.arange(32) < leave_early, 1.0, 12.0)[None]
    prices = np.where(np.arange(48) < 8, 0.2, 0.1)
    assert should_wait(stays_h, np.full((1, 32), 10.0), np.array([10.0]), prices, 2.0) == [waits]


@pytest.mark.parametrize(("per_kw", "others_kw", "level_kw"), [(5, 0, 10), (12, 0, 5), (12, 3, 8)])
def test_the_level_is_raised_while_a_kw_saves_more_than_it_costs(per_kw, others_kw, level_kw):
    """40 kWh come from 08:00 to 16:00, so 5 kW are needed. Each kW up to 10 saves 10 x 4 h x 0.2 = 8."""
    past, flat = Sessions.of(daily(10, *[car(8, 16, 10)] * 4)), np.ones(96)
    day = Day(np.where(np.arange(96) < 48, 0.1, 0.3), 0 * flat, others_kw * flat, np.inf * flat, flat > 0)
    assert best_level_kw(past, at(-240), 7.0, day, per_kw, 2.0) == approx(level_kw, abs=0.5)


async def test_a_light_day_uses_the_peak_that_the_heavy_days_will_need():
    """Every other day four cars need 40 kWh in four hours, so 10 kW are free today."""
    heavy = [one for one in daily(14, *[car(8, 12, 10, 12, 10)] * 4) if (at(8) - one.arrival_s) % 172800]
    park = await Park("count = 4", [*heavy, car(14, 23, 10, 23, 10)], DEMAND, 14).until(14.6)
    assert max(park.grid_w) == approx(10000, abs=800)


async def test_a_new_car_park_does_not_let_its_first_car_leave_short_to_save_a_tiny_peak():
    park = await Park("count = 40", [car(8, 8.5, 4, 8.5, 4)], DEMAND).until(8.5)
    assert park.delivered_kwh.sum() == approx(4, abs=0.01)


async def test_power_is_even_within_a_demand_interval():
    cars = [car(8, 16, 20)] * 4
    tables = f"{DEMAND}minutes = 60\nfloor_w = 15000"
    park = await Park("count = 4", [*daily(14, *cars), *cars], tables).until(10)
    assert park.delivered_kwh.sum() == approx(30, abs=1.5)
    assert max(park.grid_w) < 15100


async def test_a_stranger_is_told_a_finish():
    park = await Park("count = 1\nphases = 1", [car(8, 20, 30)]).until(8.5)
    assert park.chargers[0].finish_s == approx(at(8 + park.chargers[0].expected_kwh / 3.68), abs=1200)
