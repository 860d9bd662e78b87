"""A car park's fuse on the rig, with the real daemon and OCPP chargers. It takes a few minutes."""

import signal
import time
from datetime import datetime
from itertools import pairwise

from tests.rig.bench import running_rig
from tests.support import free_port

START, LIMIT_A, BAYS = "2026-06-10T09:00", 40, 6
KILLED_MINUTE, LAST_MINUTE = 12, 18
SITE = f"""
site = {{ name = "yard", timezone = "UTC" }}
control.step_minutes = 5
tariff.periods = [{{ from = "00:00", to = "24:00", per_kwh = 0.2 }}]
simulation.one_phase_cars = 0.5
load = [{{ name = "office", generated = {{ profile = "office", mean_w = 1000 }} }}]

[grid]
limit_a = {LIMIT_A}
meter = {{ link = "modbus", unit = 2, profile = "eastron-sdm630" }}

[[car_park]]
name = "yard"
count = {BAYS}
sessions.file = "sessions.csv"
"""
BAY = """
[[car_park.charger]]
name = "bay-{0}"
phases = {1}
control = {{ link = "chargers", id = "CP{0}" }}
"""
LINKS = """
[[link]]
name = "modbus"
driver = "modbus"
host = "127.0.0.1"
port = {}

[[link]]
name = "chargers"
driver = "ocpp"
port = {}
revert_s = 60
"""
SCENARIO = """fault = [
    { kind = "surge", names = ["grid"], value = 10000, at_minutes = 4, minutes = 2 },
    { kind = "silent", names = ["bay-1"], at_minutes = 8 },
    { kind = "surge", names = ["grid"], value = 10000, at_minutes = 8.5, minutes = 1.5 },
    { kind = "surge", names = ["grid"], value = 10000, at_minutes = 16.5 },
]"""


def write_site(folder):
    rows = [f"2026-06-10T09:00:{9 * n:02d},2026-06-10T14:00,50,bay-{n}" for n in range(1, BAYS + 1)]
    (folder / "sessions.csv").write_text("\n".join(["arrival,departure,energy_kwh,charger", *rows]))
    (folder / "faults.toml").write_text(SCENARIO)
    bays = "".join(BAY.format(n, [(n + step) % 3 + 1 for step in range(3)]) for n in range(1, BAYS + 1))
    (folder / "site.toml").write_text(f"{SITE}{bays}{LINKS.format(free_port(), free_port())}")
    return folder / "site.toml"


def watch(rig, until_minute):
    """The rig's states, by the seconds since its start."""
    states, start, deadline = {}, datetime.fromisoformat(f"{START}Z"), time.monotonic() + 1200
    while max(states, default=0) < 60 * until_minute:
        assert rig.alive and time.monotonic() < deadline, rig.log
        state = rig.state
        states[(datetime.fromisoformat(state["time"]) - start).total_seconds()] = state
        time.sleep(0.05)
    return states


def longest_overload_s(states):
    """From the last state within the limit to the next one, so it is never too short."""
    within = [time_s for time_s, state in states.items() if max(state["currents_a"]) <= LIMIT_A + 0.01]
    over = states.keys() - within
    edges = sorted({min(states), *within, max(states)})
    spans = pairwise(edges)
    return max((end - start for start, end in spans if any(start <= t <= end for t in over)), default=0)


def test_no_phase_stays_over_its_limit_with_the_daemon_or_without_it(tmp_path):
    site = write_site(tmp_path)
    options = ("--speed", 10, "--start", START, "--scenario", tmp_path / "faults.toml")
    with running_rig(site, *options) as rig, rig.start("run") as daemon:
        alive = watch(rig, KILLED_MINUTE)
        assert daemon.stop(signal.SIGKILL) == -signal.SIGKILL and "Traceback" not in daemon.log
        dead = watch(rig, LAST_MINUTE)
    highest_a = max(max(state["currents_a"]) for state in dead.values())
    print(f"Over the limit for {longest_overload_s(alive):.0f} s at most. Then at most {highest_a:.1f} A.")
    assert 0 < longest_overload_s(alive) <= 10 and highest_a <= LIMIT_A + 0.01

    busy = next(state for time_s, state in alive.items() if time_s > 210)
    phases = {round(c["power_w"] / c["offered_a"] / 230) for c in busy["chargers"].values() if c["power_w"]}
    assert phases == {1, 3} and max(busy["currents_a"]) > 0.9 * LIMIT_A
    assert [c["offered_a"] for c in dead[max(dead)]["chargers"].values()] == [6, 6, 6, 0, 0, 0]
