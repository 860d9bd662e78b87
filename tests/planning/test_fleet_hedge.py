"""A fleet's plans under an uncertain sun, against hand calculations."""

from dataclasses import replace

import numpy as np
import pytest

from ems.planning.assets.fleet import FleetState
from ems.planning.assets.fleet_hedge import Seating
from ems.planning.planner import Planner
from tests.planning.requests import fleet_site, request, scenarios_of

PRICES = [0.1] * 2 + [0.18] * 6
CLASS = [0] * 4 + [3] * 4
NEW_ROOM = Seating(0.0, np.zeros(3))
DIMMED = """
[[link]]
name = "sim"
driver = "simulated"
[dimming]
contact = { link = "sim", name = "dimming" }
members = ["laptops"]
"""


def pump(power_w):
    """It must run all morning."""
    window = "windows = [{ from = '01:00', to = '04:00' }]"
    return f"[[shiftable]]\nname = 'pump'\npower_w = {power_w}\nenergy_wh = {3 * power_w}\n{window}"


def plan_for(sunny_days, site=None, seating=NEW_ROOM, in_use=CLASS, step_h=0.5, **more):
    """Half hours: a cheap night, a morning that is sunny on some days in ten, and a class."""
    outcomes_w = [[0, 0] + [-400] * 6] * sunny_days + [[0] * 8] * (10 - sunny_days)
    asked = request(
        PRICES,
        in_use=in_use,
        step_h=step_h,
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
        (fleet_site(grid={"import_limit_w": 100}), {}),
        (fleet_site(grid={"import_limit_w": 220}, soc_ready=0.8), {}),
        (fleet_site(soc_ready=0.8, more=DIMMED), {}),
        (fleet_site(grid={"export_limit_w": 300}), {}),
        (fleet_site(), {"import_cap_w": np.full(8, 100.0)}),
    ],
)
def test_under_a_tight_limit_it_does_not_count_on_buying_late(site, more):
    fleet = plan_for(6, site, **more).assets["laptops"]
    assert fleet.charge_value is None and fleet.soc[1] > 0.4


@pytest.mark.parametrize(("limit_w", "waits"), [(3000, 0), (220, 1), (150, 2)])
def test_laptops_that_must_take_turns_keep_charge_for_the_wait(limit_w, waits):
    """An outlet takes about 100 W, so 220 W serve two of the three at once, and 150 W serve one."""
    site = fleet_site(grid={"import_limit_w": limit_w})
    value = plan_for(6, site, step_h=0.25).assets["laptops"].charge_value
    step_soc = 30 * 0.25 / 85
    assert value.floor_soc == pytest.approx(0.2 + (1.5 + waits) * step_soc if waits else 0.0)


def test_a_limit_must_carry_all_who_are_booked_though_few_usually_come():
    states = {"laptops": FleetState(np.full(3, 0.5), 0.2, seating=NEW_ROOM)}
    asked = request(
        PRICES, in_use=CLASS, step_h=0.25, scenarios=scenarios_of([0] * 8, [[0] * 8]), states=states
    )
    asked.forecast.usage["laptops"] = replace(asked.forecast.usage["laptops"], attendance=0.4)
    plans = (Planner(fleet_site(grid={"import_limit_w": w})).plan(asked) for w in (80, 120))
    assert [plan.assets["laptops"].charge_value is not None for plan in plans] == [False, True]


def test_the_suns_errors_do_not_count_against_a_circuit_with_no_array():
    """The sun may fall 400 W short, which is more than all that the circuit's 230 W leave."""
    circuit = "[[circuit]]\nname = 'c'\nlimit_a = 1\nphases = [1]\nmembers = ['laptops']"
    asked = request(
        PRICES,
        pv_w=400,
        in_use=CLASS,
        step_h=0.25,
        scenarios=scenarios_of([-400] * 8, [[0] * 8, [-800] * 8]),
        states={"laptops": FleetState(np.full(3, 0.5), 0.2, seating=NEW_ROOM)},
    )
    plan = Planner(fleet_site(more=circuit)).plan(asked)
    assert plan.assets["laptops"].charge_value.floor_soc > 0.2 and not plan.breaches


def test_charge_for_a_deadline_is_bought_at_night_unless_the_sun_is_likely():
    """A class at 03:00 needs 80 %. The two hours before it are enough for that."""
    site, late_class = fleet_site(soc_min=0.05, soc_ready=0.8), [0] * 6 + [3, 0]
    dull, sunny = (plan_for(days, site, in_use=late_class).assets["laptops"] for days in (2, 8))
    assert dull.soc[1] > 0.7 and sunny.soc[1] < 0.5
    assert min(dull.soc[5], sunny.soc[5]) >= 0.8 - 1e-6 and not (dull.breaches or sunny.breaches)


@pytest.mark.parametrize(("pump_w", "buys"), [(10, False), (400, True)])
def test_it_does_not_count_on_sun_that_another_load_takes(pump_w, buys):
    fleet = plan_for(8, fleet_site(soc_min=0.05, more=pump(pump_w))).assets["laptops"]
    assert fleet.charge_value and (fleet.soc[1] > 0.7) == buys


@pytest.mark.parametrize(("limit_w", "is_hedged"), [(600, False), (800, True)])
def test_it_keeps_to_the_plan_where_it_could_crowd_another_load_out(limit_w, is_hedged):
    """The pump takes 400 W, and the laptops about 300 W at most."""
    site = fleet_site(grid={"import_limit_w": limit_w}, more=pump(400))
    assert bool(plan_for(6, site, step_h=0.25).assets["laptops"].charge_value) == is_hedged


def test_laptops_that_draw_with_no_class_need_room_too():
    states = {"laptops": FleetState(np.full(3, 0.5), 0.2, seating=NEW_ROOM)}
    asked = request(
        PRICES, in_use=[0] * 8, scenarios=scenarios_of([0] * 8, [[0] * 8]), states=states, step_h=0.25
    )
    asked.forecast.usage["laptops"] = replace(asked.forecast.usage["laptops"], idle_w=20.0)
    plans = (Planner(fleet_site(grid={"import_limit_w": w})).plan(asked) for w in (50, 100))
    assert [plan.assets["laptops"].charge_value is not None for plan in plans] == [False, True]


def test_beside_a_battery_the_model_plans_both():
    plan = plan_for(6, fleet_site(more="[[battery]]\nname = 'bank'\ncapacity_wh = 500"))
    assert plan.assets["laptops"].charge_value is None and plan.assets["bank"].storage_w[4:].min() < 0
