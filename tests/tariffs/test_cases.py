"""Nine installations with invented numbers. Each right value is the optimum of an exact MILP."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from ems.feeds.load import load_inputs
from ems.forecast import make_forecaster
from ems.planning.plan import PlanRequest
from ems.planning.planner import Planner
from ems.series import DAY_S, parse_time, step_edges
from ems.site import load_site
from simulators.backtest import backtest

CASES = {
    "hybrid-inverter": ("2025-06-10T00:00", -3.8630),
    "timed-export": ("2025-06-10T00:00", -1.0307),
    "net-metering": ("2025-06-10T00:00", -3.8340),
    "seasonal-fees": ("2025-03-31T12:00", 1.8293),
    "peak-with-a-floor": ("2025-01-14T00:00", 11.9930),
    "daytime-peak": ("2025-01-14T00:00", 16.9192),
    "free-hours": ("2025-06-10T11:00", 8.1247),
    "no-battery-export": ("2025-06-10T00:00", -1.7139),
    "start-above-the-band": ("2025-01-14T00:00", 0.3986),
}


def opened(name):
    site = load_site(Path(__file__).parent / "cases" / name / "site.toml")
    start_s = parse_time(CASES[name][0], site.tz)
    return site, load_inputs(site, start_s, start_s + 3 * DAY_S), start_s


@pytest.mark.parametrize("name", CASES)
def test_the_plan_has_the_right_bill(name):
    site, inputs, start_s = opened(name)
    edges_s = step_edges(start_s, start_s + DAY_S, site.step_s)
    request = PlanRequest(make_forecaster(site, inputs, "perfect").forecast(start_s, edges_s), "cost")
    plan = Planner(site).plan(request, DAY_S).to_json(site.tz)
    assert plan["cost"] + plan["demand_cost"] == approx(CASES[name][1], abs=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_in_two_days_the_mpc_keeps_every_limit_and_is_between_the_bound_and_the_rule(name):
    site, inputs, start_s = opened(name)
    result = backtest(site, inputs, start_s, start_s + 2 * DAY_S, "perfect", strategies=("mpc", "rule"))
    mpc, rule = (result.summary(strategy)["total_cost"] for strategy in result.runs)
    assert result.bound()["total_cost"] - 1e-3 <= mpc <= rule + 1e-6
    run, battery = result.runs["mpc"], site.battery[0]
    soc = run.soc["battery"]
    assert soc.min() >= battery.soc_min - 1e-6
    assert soc[run.storage_w > 1].max() <= battery.soc_max + 1e-6
    if not battery.grid_export:
        assert run.grid_w[run.storage_w < -1].min() > -1
    for inverter in site.inverter:
        assert np.abs(run.storage_w - run.pv_w).max() <= inverter.ac_w + 1e-3
        assert run.pv_w.max() > inverter.ac_w + 100  # the battery took PV that would have been clipped
