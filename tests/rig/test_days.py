"""The daemon and the rig as two processes, through whole days at raised speed."""

import json
import re
import signal
import time

import pytest

from tests.rig.bench import copy_site, running_rig
from tests.support import call_ems

DAY = "2025-01-14"
LONGEST_RUN_S = 900


def test_a_day_through_the_rig_costs_what_its_backtest_does(tmp_path):
    site = copy_site("rig", tmp_path)
    options = "--speed", 10_000, "--start", DAY, "--hours", 24
    with running_rig(site, *options) as rig, rig.start("run") as daemon:
        # As on a very busy machine. A clock that ran on would lose the morning's classes.
        rig.until_time(f"{DAY}T07:00+01:00")
        daemon.popen.send_signal(signal.SIGSTOP)
        time.sleep(2)
        daemon.popen.send_signal(signal.SIGCONT)
        assert rig.popen.wait(LONGEST_RUN_S) == 0, rig.log
        assert daemon.alive and "Traceback" not in daemon.log, daemon.log
    simulated = call_ems("simulate", site, "--start", DAY, "--days", 1, "--json")
    backtest = json.loads(simulated.stdout)["strategies"]
    state = rig.state
    print(f"rig {state['cost']:.4f}", {name: round(run["cost"], 4) for name, run in backtest.items()})
    assert state["cost"] == pytest.approx(
        backtest["mpc"]["cost"], abs=0.03 * backtest["uncontrolled"]["cost"]
    )
    assert state["unserved_kwh"] == pytest.approx(0, abs=1e-9)


def test_no_laptop_runs_flat_on_a_bad_day_and_everything_recovers(tmp_path):
    site = copy_site("rig", tmp_path)
    options = "--speed", 900, "--start", f"{DAY}T08:00", "--scenario", tmp_path / "scenarios" / "bad-day.toml"
    with running_rig(site, *options) as rig, rig.start("run") as daemon:
        rig.until(lambda state: "unplug radio" in state["faults"], "the radio to go")
        cpu_s, wall_s = daemon.cpu_s, time.monotonic()
        rig.until(lambda state: "unplug radio" not in state["faults"], "the radio to be back")
        busy = (daemon.cpu_s - cpu_s) / (time.monotonic() - wall_s)
        state = rig.until_time(f"{DAY}T12:00+01:00")
        log = daemon.log
        assert daemon.stop() == 0, daemon.log
        rig.until(lambda state: all(state["outlets"].values()), "every outlet to be on")
    print(f"lowest charge {state['min_soc']:.3f}, CPU {busy:.0%} with the radio away")
    assert busy < 0.5, "a driver that spins takes a whole core"
    assert state["min_soc"] > 0.1
    assert state["unserved_kwh"] == pytest.approx(0, abs=1e-9)
    lost, frames = ([link[key] for link in state["links"].values()] for key in ("lost", "frames"))
    assert all(lost) and sum(lost) / sum(frames) == pytest.approx(0.1, abs=0.03)
    assert "Traceback" not in log
    assert "Not following their outlets" in log
    assert log.count("raised: Nothing answers on 'radio'") == 1
    for link in ("radio", "modbus"):
        raised, cleared = (
            len(re.findall(f"{event}: Nothing answers on '{link}'", log)) for event in ("raised", "cleared")
        )
        assert raised == cleared, log


def test_a_whole_building_keeps_its_limit_and_deadlines(tmp_path):
    pytest.importorskip("amqtt")
    site = copy_site("rig-building", tmp_path)
    with running_rig(site, "--speed", 10_000, "--start", DAY) as rig, rig.start("run") as daemon:
        car = rig.until_time(f"{DAY}T07:00+01:00")["assets"]["car"]
        pump = rig.until_time(f"{DAY}T20:00+01:00")["assets"]["pump"]
        state = rig.until_time("2025-01-15T00:00+01:00")
        assert daemon.stop() == 0, daemon.log
    print(
        f"peak {state['peak_import_w']:.0f} W, car {car['drawn_kwh']:.2f}, pump {pump['drawn_kwh']:.2f} kWh"
    )
    assert "Traceback" not in daemon.log, daemon.log
    # Set-points are whole watts, and X10 takes seconds to cut a laptop.
    assert state["peak_import_w"] < 6000 * 1.001
    assert 8.0 * 0.99 < car["drawn_kwh"] < 8.0 + 0.14, "a step at its least power may be too much"
    assert pump["drawn_kwh"] > 1.8 * 0.99
    assert state["min_soc"] > 0.15
    assert "may not be in the safe state" not in daemon.log


def test_a_whole_building_is_left_safe_before_any_devices_own_timer_runs_out(tmp_path):
    pytest.importorskip("amqtt")
    site = copy_site("rig-building", tmp_path)

    def in_hand(state):
        return all(state["assets"][name]["setpoint_w"] is not None for name in ("bank", "hall", "car"))

    # Too late for the car to wait, so it is charging.
    with running_rig(site, "--speed", 10, "--start", f"{DAY}T05:30") as rig, rig.start("run") as daemon:
        rig.until(lambda state: in_hand(state) and state["assets"]["car"]["power_w"] > 0, "the car to charge")
        assert daemon.stop() == 0, daemon.log
        stopped = rig.state["time"]
        after = rig.until(lambda state: state["time"] != stopped, "the next state")
    assert {name for name, on in after["outlets"].items() if not on} == {"pump"}
    setpoints_w = {name: after["assets"][name]["setpoint_w"] for name in ("roof", "bank", "hall", "car")}
    assert setpoints_w == {"roof": None, "bank": None, "hall": None, "car": 0}
