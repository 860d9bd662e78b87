"""Backtests on real data: the PREDIS classroom, and P. Haessig's solar home benchmark."""

import json

import pytest

from ems.feeds.live import gather_inputs
from ems.series import DAY_S, parse_time
from ems.site import load_site
from simulators.backtest import backtest
from tests.support import call_ems, shared

ROOMS = [
    ("G-2A006", 15, "2023-01-16"),
    pytest.param("G-2C005-info", 4, "2023-02-27", marks=pytest.mark.long),
    pytest.param("G-3B001-info", 40, "2023-02-06", marks=pytest.mark.long),
]


def run(site_file, start, days, forecast, **options):
    site = load_site(site_file)
    start_s = parse_time(start, site.tz)
    inputs = gather_inputs(site, start_s, start_s + (days + 2) * DAY_S)
    return backtest(site, inputs, start_s, start_s + days * DAY_S, forecast, **options)


def assert_safe(mpc, outlets, days):
    assert mpc["min_soc"] >= 0.18 and mpc["unserved_kwh"] == 0
    assert mpc["switchings"] <= 8 * outlets * days


@pytest.mark.long
def test_eight_weeks_of_predis():
    case = (shared("sites/predis-2023.toml"), "2023-01-09", 56)
    perfect = run(*case, "perfect")
    mpc, rule, uncontrolled = map(perfect.summary, ("mpc", "rule", "uncontrolled"))
    assert perfect.bound_cost <= mpc["cost"] <= min(0.6 * uncontrolled["cost"], 0.9 * rule["cost"])
    # An independent prototype, with simpler batteries and panels, gave these.
    assert mpc["load_kwh"] == pytest.approx(45.9, abs=0.05)
    assert (uncontrolled["cost"], rule["cost"]) == pytest.approx((6.72, 4.48), rel=0.07)
    realistic = run(*case, "realistic", strategies=("mpc",), bound=False).summary("mpc")
    assert realistic["cost"] <= 1.08 * mpc["cost"]
    for summary in (mpc, realistic):
        assert_safe(summary, 15, 56)


@pytest.mark.parametrize(("room", "count", "start"), ROOMS)
def test_other_rooms_fleets_and_weeks_beat_the_rule(tmp_path, room, count, start):
    original = shared("sites/predis-2023.toml")
    text = (
        original.read_text().replace("../data", str(shared("data"))).replace("count = 15", f"count = {count}")
    )
    (tmp_path / "site.toml").write_text(text.replace("G-4A020-info-mhi", room))
    result = run(tmp_path / "site.toml", start, 7, "perfect", strategies=("mpc", "rule"))
    mpc = result.summary("mpc")
    assert result.bound_cost <= mpc["cost"] < result.summary("rule")["cost"]
    assert_safe(mpc, count, 7)


def test_the_solar_homes_published_optimum():
    arguments = ("--start", "2011-11-29", "--hours", 720, "--forecast", "perfect", "--json")
    plan = json.loads(call_ems("plan", shared("sites/solar-home.toml"), *arguments).stdout)
    assert plan["cost"] == pytest.approx(30 * 0.353734, rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("start", ["2011-11-29", "2012-02-01", "2012-05-01"])
def test_the_solar_home_on_realistic_forecasts(start):
    result = run(
        shared("sites/solar-home.toml"), start, 30, "realistic", strategies=("mpc", "rule"), bound=False
    )
    mpc, rule = result.summary("mpc"), result.summary("rule")
    mpc_a_day, rule_a_day = ((s["cost"] - 0.2 * s["stored_change_kwh"]) / 30 for s in (mpc, rule))
    assert mpc_a_day < rule_a_day and mpc["peak_import_w"] <= 3000 + 1e-3
    if start == "2011-11-29":
        assert rule["cost"] == pytest.approx(30 * 0.563307, rel=1e-4)
        # The bench's bills give no credit for the charge that is left. Its best MPC pays 0.5086.
        assert mpc["cost"] / 30 < 1.01 * 0.5086
