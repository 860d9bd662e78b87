"""Whole sites in the backtest: Dinh's house on real weather and prices, and the examples."""

from itertools import product

import pytest

from ems.feeds.load import load_inputs
from ems.series import DAY_S, parse_time
from ems.site import load_site
from simulators.backtest import backtest
from tests.building import lyon
from tests.support import ROOT

QUICK = [(1, "two rates"), (7, "spot and PV")]
CASES = [
    pytest.param(*case, marks=() if case in QUICK else pytest.mark.long)
    for case in product((1, 7), lyon.TARIFFS)
]


@pytest.mark.parametrize(("month", "tariff"), CASES)
def test_the_mpc_is_as_comfortable_as_the_thermostat_cheaper_and_near_the_bound(month, tariff):
    result = lyon.run(tariff, month, days=4, first_day=23)  # a cold spell, and a heat wave
    mpc, thermostat = result.summary("mpc"), result.summary("rule")
    assert mpc["discomfort_kh"] < 0.01
    assert thermostat["discomfort_kh"] < 0.5
    assert result.bound_cost <= mpc["cost"] < thermostat["cost"]
    # With PV a summer's bill is next to nothing, so there the gap is held to cents.
    assert mpc["cost"] - result.bound_cost <= (
        0.2 if (month, tariff) == (7, "spot and PV") else 0.03 * result.bound_cost
    )


@pytest.mark.parametrize(("name", "start"), [("home", "2026-01-12T12:00"), ("building", "2026-07-06")])
def test_an_example_site_keeps_its_limits_and_deadlines_with_a_plan_and_without(name, start):
    site = load_site(ROOT / f"config/{name}.toml")
    site = site.model_copy(update={"control": site.control.model_copy(update={"replan_minutes": 240})})
    start_s = parse_time(start, site.tz)
    inputs = load_inputs(site, start_s, start_s + 3 * DAY_S)
    result = backtest(
        site, inputs, start_s, start_s + DAY_S, "perfect", strategies=("mpc", "rule"), bound=False
    )
    mpc, rule = result.summary("mpc"), result.summary("rule")
    for run in (mpc, rule):
        assert run["unserved_kwh"] == 0
        assert run["peak_import_w"] <= site.grid.import_limit_w + 1
        assert run["discomfort_kh"] < 0.5
        run["total"] = run["cost"] + run["demand_cost"] - 0.15 * run["stored_change_kwh"]
    assert mpc["total"] < rule["total"]
