"""Plans against hand calculations, and in the situations that leave other planners with none."""

from itertools import count

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.per_laptop import best_schedule
from ems.planning import search
from ems.planning.assets.battery import BatteryState
from ems.planning.assets.fleet import FleetState
from ems.planning.plan import PlanningError
from ems.planning.planner import Planner
from ems.planning.program import Program, Status
from tests.planning.requests import battery_site, fleet_site, request, scenarios_of

FLEET_PLANNER, CURVE = Planner(fleet_site()), fleet_site().fleet[0].curve


def plan_for(site, *arguments, **options):
    return Planner(site).plan(request(*arguments, **options))


def named(plan):
    return {breach.name: breach.amount for breach in plan.breaches}


@pytest.mark.parametrize(
    ("wear", "cost", "wear_cost"), [(0, 0.1 / 0.81, 0), (0.17, 0.1 / 0.81, 0.17), (0.18, 0.3, 0)]
)
def test_a_battery_shifts_a_kwh_while_the_spread_covers_its_losses_and_wear(wear, cost, wear_cost):
    """It saves 0.30 - 0.10 / 0.9² = 0.1765."""
    site = battery_site(soc=0, charge_efficiency=0.9, discharge_efficiency=0.9, wear_per_kwh=wear)
    plan = plan_for(site, [0.1, 0.3], load_w=[0, 1000])
    assert (plan.cost, plan.wear_cost) == pytest.approx((cost, wear_cost))


def test_only_the_target_gives_value_to_the_charge_that_is_left():
    assert plan_for(battery_site(soc=0.5), [0.2, 0.2], 0.1).cost == pytest.approx(-0.5)
    assert plan_for(battery_site(soc=0.5, soc_target=0.4), [0.2, 0.2], 0.1).cost == pytest.approx(-0.1)


def test_a_battery_that_is_told_so_neither_charges_from_the_grid_nor_exports_to_it():
    prices = {"import_price": [0.1, 0.5], "export_price": [0, 0.4], "pv_w": [1000, 0], "load_w": [0, 3000]}
    assert plan_for(battery_site(soc=0), **prices).storage_w == pytest.approx([5000, -5000])
    assert plan_for(battery_site(soc=0, grid_export=False), **prices).storage_w == pytest.approx(
        [3000, -3000]
    )
    assert plan_for(battery_site(soc=0, grid_charge=False), **prices).storage_w == pytest.approx(
        [1000, -1000]
    )


def test_a_battery_that_starts_under_its_floor_is_planned_from_there_and_recovers():
    plan = plan_for(battery_site(soc=0.14, soc_min=0.15, charge_w=600), [0.5] * 3 + [0.1] * 3, step_h=0.1)
    assert plan.assets["bank"].soc[:3] == pytest.approx([0.146, 0.15, 0.15])
    assert named(plan) == {"reserve": pytest.approx(0.4)}


def test_laptops_that_start_under_their_reserve_recover_at_once_whatever_the_price():
    plan = plan_for(fleet_site(soc=0.1), [5.0] * 5 + [0.1] * 5, in_use=3, step_h=0.1)
    soc = plan.assets["laptops"].soc
    assert soc[0] == pytest.approx(0.17, abs=0.005)  # 0.7 C for 0.1 h
    assert soc[1:].min() >= 0.2 - 1e-6
    assert set(named(plan)) == {"reserve"}


def test_an_end_charge_out_of_reach_is_named():
    plan = plan_for(battery_site(soc=0.1, soc_target=0.9, charge_w=1000), [0.2] * 3)
    assert named(plan) == {"soc_target": pytest.approx(5.0)}
    laptops = plan_for(fleet_site(soc=0.3, soc_target=1), [0.2] * 2, in_use=0, step_h=0.1)
    assert laptops.assets["laptops"].soc[-1] == pytest.approx(0.44, abs=0.01)
    assert set(named(laptops)) == {"soc_target"}


def test_a_load_over_the_grid_limit_is_named():
    site = battery_site({"import_limit_w": 2000}, discharge_w=1000)
    assert named(plan_for(site, [0.2] * 2, load_w=[0, 3500])) == {"import_limit": pytest.approx(500)}
    starved = plan_for(fleet_site({"import_limit_w": 10}, soc=0.3), [0.2] * 30, in_use=3, step_h=0.1)
    assert set(named(starved)) == {"import_limit", "reserve"}


def test_a_full_battery_does_not_burn_energy_to_be_paid():
    site = battery_site(soc=1, soc_target=1, charge_efficiency=0.9, discharge_efficiency=0.9)
    plan = plan_for(site, [-0.5], -0.5, pv_w=300, load_w=1000)
    assert (plan.storage_w[0], plan.grid_w[0]) == pytest.approx((0, 700), abs=1e-3)


@pytest.mark.parametrize(("buy", "sell"), [(-0.3, -0.3), (-0.3, 0.0), (0.1, 0.3)])
def test_laptops_never_feed_the_grid_or_take_more_than_they_can_store(buy, sell):
    plan = plan_for(fleet_site(soc=0.9), [buy] * 20, sell, pv_w=50, in_use=[0] * 10 + [3] * 10, step_h=0.1)
    assert plan.pv_w == pytest.approx(50)
    assert plan.assets["laptops"].setpoint_w.min() >= -1e-6
    assert plan.storage_w[:10].sum() * 0.1 <= 3 * 0.1 * 85 / 0.8  # the room left, at a poor efficiency


def test_a_setting_that_changes_shapes_the_very_next_plan():
    planner, day = Planner(fleet_site(soc=0.8)), {"import_price": [0.3] * 30, "in_use": 3, "step_h": 0.1}
    for reserve in (0.2, 0.6, 0.2):
        plan = planner.plan(request(**day, states={"laptops": FleetState(np.full(3, 0.8), reserve)}))
        assert plan.assets["laptops"].soc.min() == pytest.approx(reserve, abs=1e-4)


def test_what_one_search_fixed_does_not_bind_the_next_plan():
    site, rng = (
        battery_site(soc=0.9, charge_efficiency=0.9, discharge_efficiency=0.9),
        np.random.default_rng(0),
    )
    planner = Planner(site)
    for _ in range(8):
        prices = rng.normal(0, 0.2, 24)
        asked = request(prices, prices, load_w=500, states={"bank": BatteryState(rng.random(), 0.0)})
        assert planner.plan(asked).cost == pytest.approx(Planner(site).plan(asked).cost, rel=1e-3)


def test_a_solver_that_runs_out_of_time_gives_a_physical_plan_or_a_clear_error(monkeypatch):
    site = battery_site(soc=0.9, charge_efficiency=0.9, discharge_efficiency=0.9)
    planner, asked, outcomes = Planner(site), request(np.linspace(-0.3, -0.1, 7), step_h=0.5), set()
    for solves in range(40):
        calls = count()
        monkeypatch.setattr(
            search.Search, "seconds", property(lambda _, c=calls, n=solves: 60.0 * (next(c) < n))
        )
        try:
            plan = planner.plan(asked)
        except PlanningError as error:
            assert "solve_seconds" in str(error)
            outcomes.add("error")
            continue
        gained_wh = 0.5 * np.where(plan.storage_w > 0, 0.9 * plan.storage_w, plan.storage_w / 0.9)
        assert plan.assets["bank"].soc == pytest.approx(0.9 + np.cumsum(gained_wh) / 10_000, abs=1e-5)
        outcomes.add("late" if plan.timed_out else "done")
        if not plan.timed_out:
            break
    assert outcomes == {"error", "late", "done"}


@pytest.mark.parametrize(("cloudy_days", "stored_kwh"), [(0, 0.0), (4, 0.0), (6, 4.0)])
def test_a_battery_buys_against_a_dull_day_when_that_is_likelier_than_not(cloudy_days, stored_kwh):
    """A kWh bought at 0.10 saves 0.20 on a dull day, and is lost on a day whose sun fills the battery."""
    outcomes_w = np.array([[0, 2000, 2000]] * cloudy_days + [[0, -6000, -6000]] * (10 - cloudy_days))
    plan = plan_for(
        battery_site(soc=0, charge_w=9000),
        [0.1, 0.2, 0.2],
        pv_w=[0, 500, 500],
        scenarios=scenarios_of([0, -500, -500], outcomes_w),
    )
    assert plan.storage_w[0] / 1000 == pytest.approx(stored_kwh, abs=0.26)


@given(seed=st.integers(0, 10**6), soc=st.floats(0.2, 1), objective=st.sampled_from(["cost", "autonomy"]))
def test_a_fleets_plan_keeps_its_limits(seed, soc, objective):
    rng = np.random.default_rng(seed)
    day = {"pv_w": rng.uniform(0, 200, 40), "in_use": rng.integers(0, 4, 8).repeat(5), "step_h": 0.1}
    states = {"laptops": FleetState(np.full(3, soc), 0.2)}
    plan = FLEET_PLANNER.plan(request(rng.normal(0.1, 0.1, 40), **day, objective=objective, states=states))
    laptops = plan.assets["laptops"]
    assert not plan.breaches
    assert np.all((laptops.soc >= 0.2 - 1e-6) & (laptops.soc <= 1))
    assert np.all(
        (plan.storage_w >= -30 * day["in_use"] - 1e-6) & (plan.storage_w <= 3 * 0.7 * 85 * 1.13 / 0.9)
    )
    gained_wh = 3 * (CURVE.wh_at(laptops.soc) - CURVE.wh_at(soc))
    assert np.all(gained_wh <= 0.1 * np.cumsum(plan.storage_w) + 1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_the_pooled_plan_is_close_under_an_exact_milp_per_laptop(seed):
    rng, site = np.random.default_rng(seed), fleet_site(count=2, soc=0.35, soc_target=0.35)
    day = {"pv_w": rng.uniform(0, 50, 4).repeat(3), "in_use": [0] * 2 + [2] * 10, "step_h": 0.1}
    asked = request(rng.uniform(0.05, 0.3, 4).repeat(3), **day)
    exact = best_schedule(site.fleet[0], asked.forecast, end_soc=0.35).cost
    # A pool can stop in the middle of a step, and an outlet cannot.
    one_step = 2 * 0.1 * (30 + 67) / 1000 * asked.forecast.import_price.max()
    assert exact - one_step <= Planner(site).plan(asked).cost <= exact + 1e-6


def test_a_battery_never_deepens_a_breach_of_the_export_limit():
    site = battery_site(
        {"export_limit_w": 1000}, soc=0.9, charge_efficiency=0.9, discharge_efficiency=0.9, charge_w=3000
    )
    plan = plan_for(site, [0.2] * 6, pv_w=4000)
    assert plan.storage_w.min() >= -1e-6
    assert named(plan) == {"export_limit": pytest.approx(3000)}


def test_a_battery_never_deepens_a_breach_of_the_import_limit():
    plan = plan_for(battery_site({"import_limit_w": 2000}, soc=0), [0.1, 0.3], load_w=[2500, 3000])
    assert plan.grid_w == pytest.approx([2500, 3000])


def test_laptops_are_not_run_under_their_reserve_to_make_room_for_pv():
    site = fleet_site({"export_limit_w": 0}, soc=0.2)
    plan = plan_for(site, [0.2] * 30, pv_w=[0] * 5 + [2000] * 25, in_use=[3] * 5 + [0] * 25, step_h=0.1)
    assert set(named(plan)) == {"export_limit"}


def test_a_plan_survives_a_solver_error_after_presolve(monkeypatch):
    run = Program._run

    def failing(program, *arguments, **options):
        if program._highs.getOptionValue("presolve")[1] != "off":
            return Status.kSolveError
        return run(program, *arguments, **options)

    monkeypatch.setattr(Program, "_run", failing)
    assert plan_for(battery_site(soc=0), [0.1, 0.3], load_w=1000).cost == pytest.approx(0.2)
