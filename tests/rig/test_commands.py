"""Commissioning, stopping and the lock, as real processes against the rig."""

import json
import signal
import tomllib

import pytest

from ems.service.hardware import probe
from ems.service.hardware.visit import visit
from ems.site import load_site
from tests.rig.bench import copy_site, running_rig
from tests.support import run_ems

# On a winter evening every outlet is turned off at once, and stays off for hours.
EVENING = "--speed", 60, "--start", "2025-01-14T18:00"


def all_on(state):
    return all(state["outlets"].values())


def all_off(state):
    return not any(state["outlets"].values())


@pytest.fixture
def rig(tmp_path):
    with running_rig(copy_site("rig", tmp_path), *EVENING) as running:
        yield running


def test_a_probe_reads_the_whole_classroom_in_real_time_and_switches_nothing(tmp_path):
    with running_rig(copy_site("rig", tmp_path)) as rig:
        done = run_ems("check", rig.site, "--probe", "--json")
        state = rig.state
    assert done.returncode == 0, done.stdout
    readings = {(d["owner"], d["role"]): d["reading"] for d in json.loads(done.stdout)["devices"]}
    assert (len(readings), state["switchings"]) == (47, 0)
    for name, laptop in state["laptops"].items():
        assert readings[name, "sensor"] == {"soc": pytest.approx(laptop["soc"], abs=0.02), "on_mains": True}
        assert readings[name, "meter"]["power_w"] > 60


def test_with_the_rig_down_each_device_says_why_it_is_silent(tmp_path, monkeypatch):
    monkeypatch.setattr(probe, "PATIENCE_REAL_S", 2.0)
    site = load_site(copy_site("rig", tmp_path))
    found = visit(site, lambda plant, clock: probe.probe_devices(plant, clock.speed), read_only=True)
    assert len(found) == 47
    assert all(device.problem for device in found)
    assert all("cannot be reached" in device.problem for device in found if device.role != "sensor")


def test_a_probe_and_a_release_exit_1_for_what_they_cannot_reach(tmp_path):
    site = copy_site("rig", tmp_path)
    scenario = tmp_path / "away.toml"
    scenario.write_text('[[fault]]\nkind = "unplug"\nlink = "x10"')
    with running_rig(site, *EVENING, "--scenario", scenario):
        released, probed = run_ems("release", site, "--json"), run_ems("check", site, "--probe")
    assert (released.returncode, len(json.loads(released.stdout)["failed"])) == (1, 15)
    assert probed.returncode == 1
    assert "32 of 47 devices answer" in probed.stdout


def test_nothing_else_touches_a_site_that_a_daemon_holds_and_sigterm_turns_all_on(rig):
    with rig.start("run") as daemon:
        rig.until(all_off, "the outlets to go off")
        for command in (["release"], ["pair"], ["check", "--probe"], ["run"]):
            refused = run_ems(*command, rig.site)
            assert refused.returncode == 2
            assert f"held by process {daemon.popen.pid} (`ems run" in refused.stderr
        assert rig.state["switchings"] == 15
        assert daemon.stop() == 0
    rig.until(all_on, "every outlet to be on")
    assert "may not be in the safe state" not in daemon.log


def test_after_sigkill_the_next_start_or_a_release_turns_all_on(rig):
    with rig.start("run") as daemon:
        rig.until(all_off, "the outlets to go off")
        daemon.stop(signal.SIGKILL)
    with rig.start("run") as daemon:
        rig.until(lambda state: state["switchings"] == 3 * 15, "each outlet to come on, and go off again")
        daemon.stop(signal.SIGKILL)
    assert all_off(rig.state)
    rig.site.write_text(rig.site.read_text() + "\nhalf an edit")
    released = run_ems("release", rig.site)
    assert released.returncode == 0 and "last version that ran" in released.stderr
    rig.until(all_on, "every outlet to be on")


def test_a_dry_run_switches_nothing_even_as_it_stops(rig):
    with rig.start("run", "--dry-run") as daemon:
        rig.until_time("2025-01-14T18:01+01:00")
        assert daemon.stop() == 0
    state = rig.state
    assert state["links"]["radio"]["frames"] > 30
    assert state["links"]["x10"]["frames"] <= 2, "the transmitter's greeting at most"


def test_pair_finds_crossed_wiring_and_prints_the_tables_to_paste(rig):
    right = rig.site.read_text()
    wrong = right.replace("B2:02", "B2:XX").replace("B2:05", "B2:02").replace("B2:XX", "B2:05")
    wrong = wrong.replace('"A7"', '"XX"').replace('"A9"', '"A7"').replace('"XX"', '"A9"')
    rig.site.write_text(wrong)
    done = run_ems("pair", rig.site)
    assert done.returncode == 0, done.stderr
    assert tomllib.loads(done.stdout)["fleet"]["laptop"] == tomllib.loads(right)["fleet"][0]["laptop"]
    rig.until(all_on, "every outlet to be on")
    joined = run_ems("pair", rig.site, "--join", 1, "--json")
    assert len(json.loads(joined.stdout)["joined"]["radio"]) == 15


def test_pair_leaves_every_outlet_on_after_ctrl_c(tmp_path):
    scenario = tmp_path / "stuck.toml"
    # Behind a frozen wattmeter, each outlet stays off for as long as pairing has patience.
    frozen = json.dumps([f"pc{number:02}" for number in range(2, 16)])
    scenario.write_text(
        f'fault = [{{ kind = "stuck", names = ["pc01"] }}, {{ kind = "frozen", names = {frozen} }}]'
    )
    with (
        running_rig(copy_site("rig", tmp_path), *EVENING, "--scenario", scenario) as rig,
        rig.start("pair") as pair,
    ):
        rig.until(lambda state: not all_on(state), "an outlet to go off")
        assert pair.stop(signal.SIGINT) == 130
        rig.until(all_on, "every outlet to be on")
    assert "The outlet of pc01: No laptop lost its mains" in pair.log
    assert "Traceback" not in pair.log
