"""A fleet's plans under an uncertain sun, against hand calculations."""

import numpy as np
import pytest

from ems.planning.assets.fleet import FleetState
from ems.planning.assets.fleet_hedge import Seating
from ems.planning.planner import Planner
from tests.planning.requests import fleet_site, request, scenarios_of

PRICES = [0.1] * 2 + [0.18] * 6
CLASS = [0] * 4 + [3] * 4
NEW_ROOM = Seating(0.0, np.zeros(3))


def plan_for(sunny_days, site=None, seating=NEW_ROOM, in_use=CLASS, **more):
    """Half hours: a cheap night, a morning that is sunny on some days in ten, and a class."""
    outcomes_w = [[0, 0] + [-400] * 6] * sunny_days + [[0] * 8] * (10 - sunny_days)
    asked = request(
        PRICES,
        in_use=in_use,
        step_h=0.5,
        scenarios=scenarios_of([0] * 8, outcomes_w),
        states={"laptops": FleetState(np.full(3, 0.2), 0.2, seating=seating)},
        **more,
    )
    return Planner(site or fleet_site()).plan(asked)


@pytest.mark.parametrize(("sunny_days", "buys"), [(0, True), (2, True), (6, False)])
def test_it_buys_ahead_only_for_a_need_that_is_likely_enough(sunny_days, buys):
    """A stored kWh costs 0.10 / 0.91, and saves 0.18 x 1.03 on a dull day: 6 days in 10 must be dull."""
    site = fleet_site(soc_min=0.05)
    fleet = plan_for(sunny_days, site).assets["laptops"]
    assert (fleet.soc[1] > 0.7) == buys and not fleet.breaches


def test_charge_is_worth_the_price_that_it_saves_times_the_chance_of_need():
    """In class an outlet gives 30 + 67 W, which is worth 30 / 0.93 + 67 x 0.91 W in the battery."""
    dull, mixed, sunny = (plan_for(days).assets["laptops"].charge_value.per_kwh[1, 1] for days in (0, 5, 10))
    assert dull == pytest.approx(0.18 * 97 / 93.2, rel=0.04)
    assert mixed == pytest.approx(dull / 2, rel=0.1) and sunny == pytest.approx(0, abs=1e-4)


def test_charge_counts_for_less_in_laptops_that_classes_leave_alone():
    seating = Seating(20.0, np.array([0.0, 20.0, 0.0]))
    fleet = plan_for(0, seating=seating, in_use=[0] * 4 + [1] * 4).assets["laptops"]
    weights = fleet.charge_value.weights
    assert weights[1] > 0.99 and weights[[0, 2]].max() < 0.4
    assert fleet.storage_w[:2].sum() / 2 < 85  # one battery, and not three


@pytest.mark.parametrize(("refilled", "worth"), [(False, 0.0), (True, 0.18 / 0.91)])
def test_charge_left_after_class_saves_the_refill_of_silent_laptops(refilled, worth):
    fleet = plan_for(0, seating=NEW_ROOM._replace(refilled=refilled), in_use=[3] * 2 + [0] * 6).assets[
        "laptops"
    ]
    assert fleet.charge_value.per_kwh[1, 4] == pytest.approx(worth, abs=0.01)


@pytest.mark.parametrize(
    ("site", "more"),
    [
        (fleet_site(grid={"import_limit_w": 200}), {}),
        (fleet_site(grid={"export_limit_w": 300}), {}),
        (fleet_site(soc_ready=0.8), {}),
        (fleet_site(), {"import_cap_w": np.full(8, 100.0)}),
    ],
)
def test_under_a_limit_or_a_deadline_it_does_not_count_on_buying_late(site, more):
    fleet = plan_for(6, site, **more).assets["laptops"]
    assert fleet.charge_value is None and fleet.soc[1] > 0.4


def test_a_limit_that_cannot_bind_changes_nothing():
    assert plan_for(6, fleet_site(grid={"import_limit_w": 3000})).assets["laptops"].charge_value
