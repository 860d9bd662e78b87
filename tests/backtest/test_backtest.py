"""What any backtest must do, on generated inputs."""

import asyncio
import csv
import json
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from ems.feeds.load import load_inputs
from ems.series import DAY_S, HOUR_S, parse_time
from ems.site import load_site
from simulators.backtest import backtest
from tests.support import ROOT, call_ems, make_site, run_ems

CLASSROOM = ROOT / "config/classroom.toml"
BATTERY = """
load = [{ name = "house", generated = { profile = "home", mean_w = 600 } }]
battery = [{ name = "bank", capacity_wh = 5000 }]
"""


def altered(series, time_s, factor=1.7):
    later = series.start_s >= time_s
    return series.with_values(np.where(later, series.values[::-1] * factor + 0.01, series.values))


@pytest.mark.parametrize("more", ["", BATTERY], ids=["laptops", "and a battery"])
def test_changing_the_future_changes_no_decision_before_it(tmp_path, more):
    (tmp_path / "site.toml").write_text(more + CLASSROOM.read_text())
    site = load_site(tmp_path / "site.toml")
    # In summer, since on a darker morning the laptops fill up at night whatever the afternoon brings.
    start_s = parse_time("2026-06-09", site.tz)
    inputs, cut_s = load_inputs(site, start_s - 30 * DAY_S, start_s + 4 * DAY_S), start_s + 11 * HOUR_S
    other = replace(
        inputs,
        # At 11:00 today's prices are published, and tomorrow's are not.
        spot_per_kwh=altered(inputs.spot_per_kwh, start_s + DAY_S),
        # A dark afternoon is worth charging for at night.
        ghi_w_m2=altered(inputs.ghi_w_m2, cut_s, factor=0.1),
        outdoor_c=altered(inputs.outdoor_c, cut_s),
        measured_w={name: altered(series, cut_s) for name, series in inputs.measured_w.items()},
    )

    def difference_w(forecast):
        runs = [
            backtest(
                site, data, start_s, cut_s + 4 * HOUR_S, forecast, strategies=("mpc",), bound=False
            ).runs["mpc"]
            for data in (inputs, other)
        ]
        return np.abs(runs[0].storage_w - runs[1].storage_w)

    realistic = difference_w("realistic")
    assert not realistic[:110].any() and realistic[110:].any()
    assert difference_w("perfect")[:110].any()  # so a leak would show


@pytest.mark.parametrize(("start", "steps"), [("2026-03-29", 230), ("2026-10-25", 250)])
def test_a_day_with_a_clock_change_is_whole_repeatable_and_balanced(tmp_path, start, steps):
    site = tmp_path / "site.toml"
    site.write_text(
        CLASSROOM.read_text().replace("mon-fri", "mon-sun") + "[simulation]\nmeter_noise = 0.02\n"
    )
    traces = [tmp_path / name for name in ("first.csv", "second.csv")]
    command = "simulate", site, "--start", start, "--days", 1, "--json", "--trace"
    done = call_ems(*command, traces[0])
    run_ems(*command, traces[1])  # another process has another hash seed
    assert traces[0].read_bytes() == traces[1].read_bytes()
    result, rows = json.loads(done.stdout), list(csv.DictReader(traces[0].read_text().splitlines()))
    assert len(rows) == steps and len({row["start"][-6:] for row in rows}) == 2
    assert {
        (datetime.fromisoformat(r["end"]) - datetime.fromisoformat(r["start"])).seconds for r in rows
    } == {360}
    column = {key: np.array([float(row[key]) for row in rows]) for key in list(rows[0])[2:]}
    grid_w = column["grid_w"]
    assert grid_w == pytest.approx(column["load_w"] + column["storage_w"] - column["pv_w"], abs=1e-6)
    assert rows[int(np.argmax(column["load_w"] > 0))]["start"][11:16] == "08:12"  # the class at 08:15
    mpc = result["strategies"]["mpc"]
    bill = grid_w @ np.where(grid_w > 0, column["import_price"], column["export_price"]) / 10_000
    assert mpc["cost"] == pytest.approx(bill, abs=1e-6)
    assert mpc["load_kwh"] == pytest.approx(15 * 30 * 4 / 1000)
    assert result["bound"]["cost"] <= mpc["cost"] <= result["strategies"]["uncontrolled"]["cost"]
    assert "generated" in done.stderr


def test_a_battery_follows_a_class_that_ends_within_a_step():
    site = make_site("""
        tariff.import_fee_per_kwh = 0.2
        grid.export_limit_w = 0
        battery = [{ name = "bank", capacity_wh = 5000 }]
        [[fleet]]
        name = "room"
        count = 10
        soc = 1.0
        soc_min = 0.95
        load_w = 60
        calendar.weekly = [{ from = "08:00", to = "08:15" }]
    """)
    start_s = parse_time("2026-03-10T08:00", site.tz)
    inputs = load_inputs(site, start_s, start_s + 2 * DAY_S)
    run = backtest(site, inputs, start_s, start_s + 1800, strategies=("rule",), bound=False).runs["rule"]
    assert run.drawn_w["bank"] == pytest.approx([-600, -600, -300, 0, 0], abs=1)


def test_laptops_keep_their_reserve_on_a_supply_that_serves_six_at_once(tmp_path):
    (tmp_path / "site.toml").write_text(CLASSROOM.read_text() + "[grid]\nimport_limit_w = 600\n")
    site = load_site(tmp_path / "site.toml")
    start_s = parse_time("2026-03-12", site.tz)
    inputs = load_inputs(site, start_s - 30 * DAY_S, start_s + 4 * DAY_S)
    mpc = backtest(site, inputs, start_s, start_s + DAY_S, strategies=("mpc",), bound=False).summary("mpc")
    assert mpc["min_soc"] >= 0.199 and mpc["peak_import_w"] <= 600.5


def test_a_run_stops_at_the_step_in_which_it_is_cancelled():
    """That is how asyncio passes Ctrl-C on."""
    site, done = make_site("tariff.import_fee_per_kwh = 0.2" + BATTERY), []
    start_s = parse_time("2026-03-10", site.tz)

    def cancel(stage, share):
        done.append(share)
        asyncio.current_task().cancel()

    inputs = load_inputs(site, start_s, start_s + 3 * DAY_S)
    with pytest.raises(asyncio.CancelledError):
        backtest(site, inputs, start_s, start_s + DAY_S, progress=cancel, strategies=("rule",), bound=False)
    assert done == [0.0]
