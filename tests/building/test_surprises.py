"""The simulated building differs from its site file, and its instruments and devices go wrong."""

import numpy as np
import pytest

from ems.series import HOUR_S
from ems.site import load_site
from simulators.building import Building
from simulators.faults import Fault
from simulators.rig.scenario import load_scenario
from tests.building.bench import Bench
from tests.support import ROOT

SITE = """
[[load]]
name = "offices"
series = { file = "unread.csv" }
sheddable = true
[[battery]]
name = "bank"
capacity_wh = 10000
charge_efficiency = 1.0
[[fleet]]
name = "room"
count = 20
calendar.weekly = [{ from = "08:00", to = "09:00" }]
[[zone]]
name = "hall"
model = { kind = "1R1C", r_k_per_w = 0.005, c_j_per_k = 1e7 }
heat_w = 8000
[[zone]]
name = "tank"
heat_w = 2000
tank = { volume_l = 300, draws = [{ from = "07:00", to = "08:00", energy_wh = 2000 }] }
"""


def building(simulation=""):
    bench = Bench(f"{SITE}\n[simulation]\n{simulation}", minutes=6, offices=1000)
    return Building(bench.site, lambda start_s, end_s: bench.inputs, bench.start_s)


def sampled(truth, what, seconds, every_s):
    values = []
    for time_s in truth.time_s + np.arange(every_s, seconds + 1, every_s):
        truth.advance_to(time_s)
        values.append(what())
    return np.array(values)


def test_a_load_jumps_within_each_step_and_keeps_the_energy_of_its_data():
    truth = building("load_variation = 0.5")
    power_w = sampled(truth, lambda: truth.true("offices"), HOUR_S, 10)
    assert len(set(power_w)) > 15 and power_w.std() > 200
    assert truth.totals.drawn_wh["offices"] == pytest.approx(1000)


@pytest.mark.parametrize("seed", range(3))
def test_rooms_and_batteries_differ_from_the_site_file_within_the_stated_share(seed):
    truth = building(f"model_error = 0.3\nseed = {seed}")
    truth.set_power_w("bank", 1000)
    truth.advance_to(truth.time_s + HOUR_S)
    capacity_wh = 1000 / (truth.true("bank", "soc") - 0.5)
    resistance_k_per_w = 1 / truth.rooms["hall"].envelope.heat_loss_w_per_k
    for ratio in (capacity_wh / 10000, resistance_k_per_w / 0.005):
        assert 1e-3 < abs(ratio - 1) < 0.301


def test_fewer_students_come_than_are_booked():
    truth = building("attendance = 0.5")
    truth.advance_to(truth.time_s + 8.5 * HOUR_S)
    present = sampled(truth, lambda: truth.classrooms["room"].in_use.sum(), 12 * 24 * HOUR_S, 24 * HOUR_S)
    assert 7 < present.mean() < 13 and len(set(present)) > 3


def test_hot_water_goes_in_a_burst_and_an_open_window_cools_a_room():
    def fastest_falls_k(simulation):
        truth = building(simulation)
        for name in ("tank", "hall"):
            truth.set_power_w(name, 0.0)
        both_c = sampled(truth, lambda: [room.temperature_c for room in truth.rooms.values()], 9 * HOUR_S, 60)
        return -np.diff(both_c, axis=0).min(axis=0)

    # In a minute: 200 W/K x 20 K on 1e7 J/K, and 2 kW or a 28 kW tap on 300 litres.
    assert fastest_falls_k("") == pytest.approx([0.024, 0.096], rel=0.05)
    assert fastest_falls_k("draw_variation = 0.3\nwindows_per_day = 48") == pytest.approx(
        [0.09, 1.34], rel=0.1
    )


def test_a_device_follows_its_set_point_late():
    truth = building("lag_seconds = 8")
    truth.set_power_w("bank", 1000)
    assert sampled(truth, lambda: truth.true("bank"), 15, 5).tolist() == [0, 1000, 1000]


@pytest.mark.parametrize(
    ("fault", "readings"),
    [
        ({"kind": "silent"}, [None, None]),
        ({"kind": "wrong", "value": 7}, [7, 7]),
        ({"kind": "frozen"}, [1000, 1000]),
        ({"kind": "drifting", "value": 3600}, [1600, 1700]),
        ({"kind": "jumping"}, [0, 1500]),
        ({"kind": "reversed"}, [-1500, -1500]),
        ({"kind": "scaled", "value": 0.1}, [150, 150]),
    ],
)
def test_a_meter_lies_for_as_long_as_its_fault_lasts(fault, readings):
    truth = building()
    truth.schedule(Fault(names=("offices",), minutes=4, **fault))
    truth.schedule(Fault(kind="surge", names=("offices",), at_minutes=1, value=500))
    assert sampled(truth, lambda: truth.read("offices"), 300, 100).tolist() == pytest.approx(
        [*readings, 1500]
    )
    assert truth.true("offices") == 1500


def test_a_plug_trips_each_time_that_it_is_closed_on_an_overload():
    truth = building()
    truth.schedule(Fault(kind="trip", names=("offices",), minutes=1))
    truth.switch("offices", True)
    assert (truth.true("offices"), truth.trips["offices"]) == (0, 2)
    truth.advance_to(truth.time_s + 120)
    assert truth.true("offices") == 0
    truth.switch("offices", True)
    assert (truth.true("offices"), truth.tripped) == (1000, set())


@pytest.mark.parametrize(
    ("sun_w", "setpoint_w", "pv_w", "bank_w"),
    [
        (7000, 0, 5000, 0),
        (7000, 1500, 6500, 1500),
        (7000, 3000, 7000, 3000),
        (0, -8000, 0, -5000),
        (1000, 8000, 1000, 6000),
    ],
)
def test_a_shared_inverter_clips_only_the_pv_that_its_battery_does_not_take(sun_w, setpoint_w, pv_w, bank_w):
    site = """
        [[pv]]
        name = "roof"
        series = { file = "unread.csv" }
        [[battery]]
        name = "bank"
        capacity_wh = 40000
        [[inverter]]
        name = "hybrid"
        ac_w = 5000
        members = ["roof", "bank"]
    """
    bench = Bench(site, roof=sun_w)
    truth = Building(bench.site, lambda start_s, end_s: bench.inputs, bench.start_s)
    truth.set_power_w("bank", setpoint_w)
    assert [truth.true(name) for name in ("roof", "bank", "hybrid")] == pytest.approx(
        [pv_w, bank_w, bank_w - pv_w]
    )
    truth.advance_to(truth.time_s + HOUR_S)
    assert truth.totals.grid_wh == pytest.approx(bank_w - pv_w)
    assert truth.currents_a("grid") == pytest.approx([(bank_w - pv_w) / 690] * 3)


def test_the_example_of_lying_instruments_fits_its_site():
    scenario = load_scenario(
        ROOT / "config/scenarios/lying-instruments.toml", load_site(ROOT / "config/rig-building.toml")
    )
    assert [fault.kind for fault in scenario.fault] == ["wrong", "drifting", "reversed", "jumping"]
