"""Devices that do not obey, loads that surprise, and holds, judged on the building's true state."""

import asyncio
import time

import pytest

from ems.clock import ScaledClock
from ems.series import parse_time
from ems.service.assemble import build
from simulators.faults import Fault
from tests.safety.trial import BANK, BASE, CAR, HALL, JANUARY, LAPTOPS, TANK, limit, load, trial
from tests.support import make_site, until

FAN = load("fan", 2000, "sheddable = true")


async def test_a_stuck_battery_raises_an_alarm_leaves_the_plan_and_is_shown_as_metered():
    async with trial(load("office", 2600) + BANK, at="2025-01-14T18:00", plans=True) as site:
        site.fault("stuck", "bank", minutes=30)
        await site.run(24)
        assert list(site.raised) == ["stuck:bank.control"]
        assert site.plans[0].storage_w.any() and not site.plans[-1].storage_w.any()
        assert site.record.to_json(site.site.tz)["grid_w"] == pytest.approx(2600)
        assert (site.record.energy.import_wh, site.record.energy.discharge_wh) == pytest.approx((260, 0))
        await site.run(30)
        assert not site.alarms.active and site.plans[-1].storage_w.any()


@pytest.mark.parametrize("unmetered", [(), ("car",)], ids=["by its own meter", "by the grid's"])
@pytest.mark.parametrize("stuck", [True, False])
async def test_a_load_that_does_not_start_is_named(unmetered, stuck):
    async with trial(load("office", 500) + CAR, unmetered=unmetered) as site:
        if stuck:
            site.fault("stuck", "car")
        await site.run(48)
        assert list(site.raised) == ["stuck:car.control"] * stuck


async def test_a_sudden_load_is_shed_at_the_next_look_and_the_car_returns_after_it():
    async with trial(limit(9000) + CAR) as site:
        await site.run(18)
        site.fault("surge", "grid", value=5000, at_minutes=0.2, minutes=2)
        await site.run(5, look_s=5)
        assert (site.true("grid") > 9000).sum() <= 1 and not site.raised
        assert (site.true("car")[12], site.true("car")[-1]) == pytest.approx((4000, 7400))


async def test_in_real_time_a_sudden_load_is_shed_within_ten_seconds(tmp_path):
    site = make_site(BASE + limit(9000) + CAR.replace("20000", "22000"), tmp_path)
    daemon = build(site, ScaledClock(parse_time(JANUARY, site.tz), 1.0))
    running, driver = asyncio.create_task(daemon.run()), daemon.plant.drivers["simulated"]
    try:
        await until(lambda: daemon.plan and daemon.cycles > 1 and driver.building.true("car") > 7000)
        driver.terminals.strike(Fault(kind="surge", names=("grid",), value=5000))
        started_s = time.monotonic()
        await until(lambda: driver.building.grid_w <= 9000.01)
        assert time.monotonic() - started_s < 10
    finally:
        daemon.stop()
        await running


async def test_a_load_that_comes_and_goes_does_not_make_a_relay_flap():
    async with trial(limit(4000) + FAN) as site:
        for minute in range(1, 30, 2):
            site.fault("surge", "grid", value=3000, at_minutes=minute, minutes=0.5)
        await site.run(30, look_s=10)
        on = site.true("fan") > 0
        assert (on[1:] & ~on[:-1]).sum() <= 2


@pytest.mark.parametrize("deaf", ["bank", "car"])
async def test_when_one_device_does_not_give_way_another_is_shed(deaf):
    text = limit(12000) + FAN.replace("true", "true\npriority = 5") + CAR + BANK * (deaf == "bank")
    async with trial(text, at="2025-01-14T04:30") as site:
        site.fault("stuck", deaf, at_minutes=0 if deaf == "bank" else 0.5)
        site.fault("surge", "grid", value=4000, at_minutes=1)
        await site.run(3, look_s=5)
        assert 0 < (site.true("grid") > 12000.01).sum() * 5 <= 30


async def test_a_breach_that_nothing_can_end_raises_an_alarm():
    async with trial(limit(4000) + FAN) as site:
        site.fault("surge", "grid", value=5000, at_minutes=1, minutes=2)
        await site.run(6, look_s=10)
        assert site.raised == {"limit:grid": pytest.approx(1.6, abs=0.2)}
        await site.run(24)
        assert not site.alarms.active


async def test_a_circuit_and_a_phase_are_guarded_between_cycles():
    circuit = '[[circuit]]\nname = "garage"\nmembers = ["car", "tools"]\nlimit_w = 8000\n'
    single = '[[circuit]]\nname = "kitchen"\nmembers = ["fan", "oven"]\nlimit_a = 32\nphases = [2]\n'
    text = "[grid]\nlimit_a = 28\n" + circuit + single + load("tools", 100) + load("oven", 100) + FAN + CAR
    async with trial(text, at="2025-01-14T04:30") as site:
        site.fault("surge", "tools", value=3000, at_minutes=1)
        site.fault("surge", "oven", value=4000, at_minutes=2)
        await site.run(1.5, look_s=5)
        assert site.building.true("garage") == pytest.approx(8000)
        await site.run(1.5, look_s=5)
        assert site.building.currents_a("grid").max() <= 28.01 and not site.true("fan")[-1]


async def test_a_spike_on_the_sampling_instant_does_not_set_the_months_peak():
    car = CAR.replace("20000", "6000")
    async with trial("demand_charge_per_kw = 10\n" + load("base", 200) + car, plans=True) as site:
        site.fault("surge", "base", value=5700, at_minutes=5.95, minutes=1 / 6)
        await site.run(12, look_s=10)
        await site.run(168, look_s=360)
        assert site.true("grid").max() < 2500  # 6 kWh over 3 hours beside 200 W, and a little for the spike
        assert site.building.totals.drawn_wh["car"] == pytest.approx(6000, rel=0.01)


async def test_a_plug_that_trips_stays_open_until_an_operator_acknowledges_it():
    async with trial(FAN) as site:
        site.fault("trip", "fan", at_minutes=3, minutes=10)
        await site.run(60)
        await site.plant.release()
        assert site.building.trips["fan"] == 1 and not site.building.is_on("fan")
        assert list(site.raised) == ["tripped:fan.outlet"] and "overpower" in site.message(
            "tripped:fan.outlet"
        )
        site.alarms.acknowledge("tripped:fan.outlet")
        await site.run(12)
        assert site.true("fan")[-1] == 2000 and not site.alarms.active


@pytest.mark.parametrize("held", [True, False])
async def test_a_hold_and_a_safe_state_are_obeyed_with_a_silent_thermometer(held):
    async with trial(TANK + "temperature_c = 30\n" + ("" if held else 'safe_state = "off"')) as site:
        if held:
            site.hold("tank", on=False)
        site.fault("silent", "tank", "temperature", at_minutes=1)
        await site.run(24)
        await site.run(240, look_s=360)
        assert not site.true("tank").any()


async def test_the_hygiene_cycle_does_not_overrule_a_hold():
    async with trial(TANK) as site:
        site.hold("tank", on=False)
        await site.run(26 * 60, look_s=360)
        assert not site.true("tank").any()


@pytest.mark.parametrize("thermometer", ["sound", "silent"])
async def test_frost_overrules_a_hold_with_an_alarm(thermometer):
    async with trial(HALL.replace("1.2e7", "2e6")) as site:
        site.hold("hall", on=False)
        if thermometer == "silent":
            site.fault("silent", "hall", "temperature", at_minutes=1)
        await site.run(6 * 60, look_s=360)
        assert not site.true("hall")[:5].any() and 6.9 < site.true("hall", "temperature").min() < 15
        assert "frost" in site.message("hold:hall")


async def test_a_laptops_reserve_overrules_a_hold_with_an_alarm():
    async with trial(LAPTOPS + 'calendar.weekly = [{ from = "04:00", to = "12:00" }]') as site:
        site.hold("pcs-02", on=False)
        await site.run(180, look_s=360)
        assert site.true("pcs-02", "soc").min() > 0.19 and "pcs-02" in site.message("hold:pcs")


async def test_a_tank_is_held_hot_for_its_time_and_that_is_no_discomfort():
    tank = TANK.replace("200\n", "200\ntank.hot_cycle_minutes = 60\ntank.loss_w_per_k = 6\n")
    async with trial(tank + "max_c = 55\nmin_c = 30") as site:
        await site.run(27 * 60, look_s=360)
        assert (site.true("tank", "temperature") >= 59.5).sum() * 6 >= 60
        assert site.building.totals.discomfort_kh < 0.01 and not site.raised


@pytest.mark.parametrize("unmetered", [(), ("car",)])
async def test_a_second_rise_that_hides_a_cut_is_shed_too_and_raises_no_alarm(unmetered):
    async with trial(limit(6000) + load("office", 500) + CAR, unmetered=unmetered) as site:
        for at_minutes in (1.4, 1.9):
            site.fault("surge", "office", value=400, at_minutes=at_minutes)
        await site.run(5, look_s=30)
        assert not site.raised and site.true("grid").max() <= 6001
        assert site.true("car")[-1] == pytest.approx(6000 - 500 - 800, abs=5)
