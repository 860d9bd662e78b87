"""What the everyday overrides do to the simulated building, and to its plans."""

import numpy as np
import pytest

from ems.control.orders import Away, HoldTemperature, MoveDeadline, RunBattery
from tests.building.bench import Bench, hourly

ROOM = """
[[zone]]
name = "room"
model = { kind = "1R1C", r_k_per_w = 0.02, c_j_per_k = 1e6 }
heat_w = 3000
min_c = 20
max_c = 24
"""
CAR = """
[[shiftable]]
name = "car"
power_w = 2000
modulating = true
energy_wh = 4000
windows = [{ from = "00:00", to = "06:00" }]
"""
BATTERY = """
[grid]
import_limit_w = 2500

[[load]]
name = "house"
series.file = "given.csv"

[[battery]]
name = "bank"
capacity_wh = 10000
charge_efficiency = 1
discharge_efficiency = 1
soc = 0.5
"""


@pytest.mark.parametrize("held_c", [22.0, 18.0])
def test_a_room_is_held_warmer_or_cooler_and_then_returns_to_its_band(held_c):
    loop = Bench(ROOM).loop().order(HoldTemperature, 0, 4, target="room", temperature_c=held_c).run(6)
    air_c = loop.temperature_c("room")
    assert air_c[2:7] == pytest.approx(held_c, abs=0.1)
    assert air_c[-1] == pytest.approx(20, abs=0.1)
    assert loop.plans[0].assets["room"].temperature_c[2:7] == pytest.approx(held_c, abs=0.1)


def test_while_away_a_room_cools_and_is_warm_again_on_return():
    air_c = Bench(ROOM).loop().order(Away, 0, 12, min_c=12).run(13).temperature_c("room")
    assert air_c.min() == pytest.approx(12, abs=0.1)
    assert air_c[23:] == pytest.approx(20, abs=0.1)


@pytest.mark.parametrize("restarted", [False, True])
def test_a_later_deadline_lets_a_load_wait_for_cheaper_hours_once(restarted):
    bench = Bench(CAR, price=hourly(0.3, h1_2=0.2, h8_9=0.1))
    moved = {"target": "car", "opens_s": bench.at(0)}
    loop = bench.loop().order(MoveDeadline, 0, 10, **moved).run(7)
    if restarted:
        loop.restart().order(MoveDeadline, 0, 10, **moved)
    power_w = loop.run(29).power_w("car")
    assert np.flatnonzero(power_w[:48] > 1).tolist() == [2, 3, 16, 17]
    assert power_w[48:60].sum() * bench.step_h == pytest.approx(4000, abs=5)
    assert not power_w[60:].any()
    assert not loop.alarms_seen


def test_an_earlier_deadline_is_met_and_the_load_does_not_run_twice():
    bench = Bench(CAR, price=hourly(0.3, h4_6=0.1))
    loop = bench.loop().order(MoveDeadline, 0, 3, target="car", opens_s=bench.at(0)).run(8)
    assert loop.power_w("car")[:6].sum() * bench.step_h == pytest.approx(4000, abs=5)
    assert loop.energy_wh("car") == pytest.approx(4000, abs=5)


@pytest.mark.parametrize(("charge", "power_w"), [(True, 1500), (False, 0)])
def test_a_battery_charges_within_the_limit_or_holds_when_it_would_rather_discharge(charge, power_w):
    bench = Bench(BATTERY, price=hourly(0.1, h0_4=0.4), house=1000)
    loop = bench.loop().order(RunBattery, 0, 2, target="bank", charge=charge).run(4)
    assert loop.power_w("bank") == pytest.approx([power_w] * 4 + [-1000] * 4, abs=5)
    assert loop.plans[0].storage_w[:4] == pytest.approx(power_w, abs=5)
