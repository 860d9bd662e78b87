"""Random tariffs and trees, against an exact MILP, a simple biller, and the closed loop."""

import json
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from pytest import approx

from ems.models.billing import BillingMeter
from ems.planning.planner import Planner
from ems.series import DAY_S
from tests.tariffs.closed_loop import follow_one_plan
from tests.tariffs.exact import Exact
from tests.tariffs.random_sites import RandomSite
from tests.tariffs.simple_biller import PARIS, bill


@pytest.mark.filterwarnings("ignore:invalid value encountered in matmul")  # cvxpy, on unbounded variables
@pytest.mark.parametrize("seed", range(8, 20))
def test_a_plan_is_as_cheap_as_an_exact_milp(seed):
    case = RandomSite(seed)
    plan = Planner(case.site).plan(case.request(24), DAY_S)
    assert not plan.breaches
    assert plan.cost + plan.demand_cost == approx(Exact(case, 24).solve(), rel=2e-3)
    edges_s = plan.forecast.edges_s
    assert (plan.cost, plan.demand_cost) == approx(bill(case.raw, edges_s, case.spot(edges_s), plan.grid_w))


@pytest.mark.parametrize("seed", range(20))
def test_the_meter_agrees_with_a_simple_biller_in_one_go_and_over_restarts(seed):
    # Periods change in the middle of steps, and steps straddle demand intervals.
    case, rng = (
        RandomSite(seed, step_minutes=(6, 20)[seed % 2], period_minutes=15),
        np.random.default_rng(seed),
    )
    edges_s, tariff = case.edges_s(60), case.site.tariff_model()
    spot, grid_w = case.spot(edges_s), rng.uniform(-3000, 4000, len(edges_s) - 1)
    expected, prices = bill(case.raw, edges_s, spot, grid_w), tariff.prices(edges_s, spot)
    meter = BillingMeter(tariff)
    assert (meter.add_steps(edges_s, grid_w, *prices).sum(), meter.demand_cost()) == approx(expected)

    meter, cost = BillingMeter(tariff), 0.0
    for step, power_w in enumerate(grid_w):
        cost += meter.add(*edges_s[step : step + 2], power_w, prices[0][step], prices[1][step])
        if step % 37 == 0:
            saved, meter = json.dumps(meter.memory(), allow_nan=False), BillingMeter(tariff)
            meter.restore(json.loads(saved))
    assert (cost, meter.demand_cost()) == approx(expected)


@pytest.mark.parametrize("seed", range(8, 20))
def test_a_plan_made_midway_prices_what_the_meter_has_already_seen(seed):
    case = RandomSite(seed, step_minutes=20)
    past, meter = case.request(31).forecast, BillingMeter(case.site.tariff_model())
    steps = 92  # so the plan starts within an interval of each length
    grid_w = np.random.default_rng(seed).uniform(0, 2000, steps)
    meter.add_steps(past.edges_s[: steps + 1], grid_w, 0.0, 0.0)
    case.start_s = past.edges_s[steps]
    plan = Planner(case.site).plan(replace(case.request(12), billing=meter), DAY_S)
    assert (plan.model_cost, plan.model_demand_cost) == approx((plan.cost, plan.demand_cost), abs=1e-3)
    assert (plan.peak_limit_w >= plan.grid_w - 0.01).all()
    at_limit_w = np.where(np.isfinite(plan.peak_limit_w), plan.peak_limit_w, 9000)
    meter.add_steps(plan.forecast.edges_s, at_limit_w, 0.0, 0.0)
    months = {datetime.fromtimestamp(time_s, PARIS).month: time_s for time_s in plan.forecast.edges_s[:-1]}
    assert sum(map(meter.demand_cost, months.values())) == approx(plan.demand_cost, abs=1e-3)


@pytest.mark.parametrize("seed", [*range(5, 22), 56, 58])
def test_with_perfect_forecasts_the_loop_follows_the_plan(seed):
    plan, run = follow_one_plan(RandomSite(seed, step_minutes=(60, 20)[seed % 2]))
    assert run.grid_w == approx(plan.grid_w, abs=5)
    for name, soc in run.soc.items():
        assert soc == approx(plan.assets[name].soc, abs=0.005)
