"""Dispatch by value, and the laptops that a class leaves alone."""

from types import SimpleNamespace

import numpy as np
import pytest

from ems.control.fleet.bids import by_value
from ems.control.fleet.budget import SwitchBudget
from ems.control.fleet.outlets import LaptopStates
from ems.planning.plan import ChargeValue
from tests.planning.requests import fleet_site
from tests.safety.trial import trial


def outlets_on(worth, sun_w, was_on=False, load_w=0.0, charge_w=100.0, sell=0.0, price=1.0, wear=0.0):
    """How many of three alike laptops get power, at an import price of 0.10."""
    ones = np.ones(3)
    laptops = LaptopStates(0.5 * ones, load_w * ones, charge_w * ones, 0.5 * ones, 200 * ones)
    value = ChargeValue(np.array([0, 1]), np.full((1, 2), worth), ones, 0.9, 0.9, [0.1], [sell])
    context, fleet = SimpleNamespace(step=0, hours=0.1), fleet_site(wear_per_kwh=wear).fleet[0]
    return by_value(fleet, laptops, ones == was_on, ones == 1, value, context, sun_w, price)[0].sum()


def test_sun_is_topped_up_from_the_grid_only_as_far_as_the_charge_is_worth():
    """At a worth of 0.05, each 100 W earn as much as 45 W from the grid cost."""
    assert [outlets_on(0.0, sun_w) for sun_w in (95, 100, 295)] == [0, 1, 2]
    assert [outlets_on(0.05, sun_w) for sun_w in (50, 60, 160)] == [0, 1, 2]
    assert [outlets_on(worth, 0) for worth in (0.11, 0.112)] == [0, 3]


def test_sun_that_sells_for_more_than_the_charge_is_worth_is_sold():
    assert [outlets_on(0.05, 500, sell=sell) for sell in (0.04, 0.05, 0.2)] == [3, 0, 0]


def test_full_laptops_stay_on_mains_to_save_their_losses_and_their_wear():
    full = {"sun_w": 0, "load_w": 30.0, "charge_w": 0.0}
    assert [outlets_on(0.095, **full), outlets_on(0.085, **full), outlets_on(0, wear=0.2, **full)] == [
        3,
        0,
        3,
    ]


def test_the_price_of_switching_rises_smoothly_until_no_outlet_goes_off():
    budget, prices = SwitchBudget(per_day=8), []
    while not outlets_on(0.0, 0, was_on=True, price=budget.price):
        budget.note(1, hours=0)
        prices.append(budget.price)
    assert 16 < len(prices) < 32 and (np.diff(prices) > 0).all() and (np.diff(np.log(prices)) < 0.4).all()


def small_class(booked):
    lesson = f'{{ from = "04:00", to = "12:00", students = {booked} }}'
    return f'[[fleet]]\nname = "pcs"\ncount = 4\nsoc = 0.5\ncalendar.weekly = [{lesson}]\n'


@pytest.mark.parametrize(("booked", "most_gained"), [(2, 0.0), (3, 0.03)])
async def test_unused_laptops_are_not_filled_to_test_their_reports(booked, most_gained):
    """Two students come. If a third was booked, the spare laptops get power once, for a minute."""
    async with trial(small_class(booked)) as site:
        room = site.building.classrooms["pcs"]
        room.seat = lambda students, seat=room.seat: seat(min(students, 2))
        room.seat(2)
        await site.run(12, look_s=60)
        before = room.soc[2:].copy()
        await site.run(108, look_s=60)
        assert (room.soc[2:] - before).max() == pytest.approx(most_gained / 2, abs=most_gained / 3 + 1e-9)


@pytest.mark.parametrize("at_minutes", [0, 20, 70])
async def test_a_frozen_report_in_a_small_class_is_not_taken_for_an_unused_laptop(at_minutes):
    async with trial(small_class(2)) as site:
        site.fault("frozen", "pcs-01", "soc", at_minutes=at_minutes)
        await site.run(210, look_s=360)
        assert site.building.totals.unserved_wh == 0 and site.true("pcs-01", "soc").min() > 0.1
