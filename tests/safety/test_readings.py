"""Instruments that lie, judged on the building's true state."""

import numpy as np
import pytest

from ems.models.pv import is_dark
from ems.series import HOUR_S
from ems.service.hardware.probe import probe_and_judge
from tests.safety.trial import BANK, CAR, HALL, LAPTOPS, TANK, limit, load, trial

ROOF = '[[pv]]\nname = "roof"\npeak_w = 5000\n'
CLASS = 'calendar.weekly = [{ from = "04:00", to = "12:00" }]\n'


@pytest.mark.parametrize("reading_c", [85, 38])
async def test_a_thermometer_that_jumps_is_not_believed_until_it_is_right_again(reading_c):
    async with trial(HALL) as site:
        site.fault("wrong", "hall", "temperature", reading_c, at_minutes=10, minutes=360)
        await site.run(360, look_s=360)
        assert site.true("hall", "temperature").min() > 18
        assert site.raised == {"implausible:hall.sensor": pytest.approx(18)}
        await site.run(42, look_s=360)
        assert not site.alarms.active
        assert site.record.assets[0].temperature_c == pytest.approx(
            site.true("hall", "temperature")[-1], abs=0.3
        )


async def test_one_bad_reading_is_dropped_and_raises_no_alarm():
    async with trial(HALL) as site:
        site.fault("wrong", "hall", "temperature", 85, at_minutes=10, minutes=5)
        await site.run(60, look_s=360)
        assert not site.raised and site.true("hall", "temperature").min() > 18.9


@pytest.mark.parametrize(
    ("text", "name", "lowest_c", "highest_c"),
    [(HALL + "temperature_c = 21", "hall", 18, 22), (TANK + "temperature_c = 40", "tank", 39, 56)],
    ids=["hall", "tank"],
)
async def test_a_temperature_that_power_does_not_move_is_doubted(text, name, lowest_c, highest_c):
    async with trial(text) as site:
        site.fault("frozen", name, "temperature")
        await site.run(180, look_s=360)
        assert list(site.raised) == [f"frozen:{name}.sensor"]
        until_doubted = site.true(name, "temperature")[: round(site.raised[f"frozen:{name}.sensor"] / 6)]
        assert lowest_c < until_doubted.min() and until_doubted.max() < highest_c


async def test_a_drifting_thermometer_is_doubted_before_the_room_is_cold():
    async with trial(HALL) as site:
        site.fault("drifting", "hall", "temperature", 3)
        await site.run(240, look_s=360)
        assert list(site.raised) == ["drift:hall.sensor"] and site.true("hall", "temperature").min() > 17


@pytest.mark.parametrize("at_minutes", [0, 7])
async def test_a_reversed_grid_meter_is_doubted_and_the_limit_is_kept(at_minutes):
    async with trial(limit(6000) + load("office", 1500) + BANK + CAR) as site:
        site.fault("reversed", "grid", at_minutes=at_minutes)
        await site.run(18, look_s=10)
        ((alarm_id, minutes),) = site.raised.items()
        assert alarm_id.endswith(":grid.meter") and minutes < at_minutes + 3
        assert "reversed" in site.message(alarm_id)
        assert site.true("grid")[-30:].max() <= 6000
        assert site.record.measured.load_w > 0 and "grid" in site.record.measured.estimated


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [("scaled", "grid", 3), ("frozen", "grid", None), ("reversed", "bank", None), ("scaled", "office", 10)],
)
async def test_of_two_meters_that_disagree_the_wrong_one_is_named_and_later_trusted(kind, name, value):
    text = "[simulation]\nmeter_noise = 0.01\nload_variation = 0.3\n" + load("office", 1500) + BANK
    async with trial(text.replace("office", "base").replace("1500", "300") + load("office", 1200)) as site:
        site.fault(kind, name, value=value, at_minutes=5, minutes=25)
        await site.run(30, look_s=10)
        assert [alarm_id.partition(":")[2] for alarm_id in site.raised] == [f"{name}.meter"]
        await site.run(186, look_s=120)
        assert not site.alarms.active


@pytest.mark.parametrize(
    ("kind", "name", "value", "hint"),
    [
        ("reversed", "grid", None, "reversed"),
        ("scaled", "grid", 0.001, "kW"),
        ("reversed", "office", None, "reversed"),
    ],
)
async def test_the_probe_finds_a_sign_or_a_scale_that_cannot_be_right(kind, name, value, hint):
    async with trial(load("office", 1500) + ROOF) as site:
        site.clock.speed = 100.0
        assert not any(found.problem for found in await probe_and_judge(site.site, site.plant, site.clock))
        site.fault(kind, name, value=value)
        (found,) = (
            found for found in await probe_and_judge(site.site, site.plant, site.clock) if found.problem
        )
        assert (found.owner, found.implausible) == (name, True) and hint in found.problem


async def test_a_charge_that_its_power_cannot_explain_is_refused():
    async with trial(load("office", 800) + BANK, plans=True) as site:
        await site.run(6)
        site.fault("jumping", "bank", "soc")
        await site.run(120, look_s=60)
        assert list(site.raised) == ["implausible:bank.sensor"]
        assert not site.true("bank")[-40:].any(), "on its own control the simulated battery rests"


async def test_a_frozen_charge_does_not_empty_the_battery():
    async with trial(load("office", 3000) + BANK) as site:
        site.fault("frozen", "bank", "soc")
        await site.run(150, look_s=360)
        assert list(site.raised) == ["frozen:bank.sensor"] and site.true("bank", "soc").min() > 0.3


async def test_a_meter_that_falls_silent_as_grid_charging_ends_brings_no_export():
    async with trial("[grid]\nexport_limit_w = 0\n" + load("office", 500) + BANK, plans=True) as site:
        await site.run(54)
        assert site.true("grid")[-1] > 900
        site.fault("silent", "grid", at_minutes=5.9)
        await site.run(30, look_s=30)
        assert site.true("bank")[-1] < 0 and site.true("grid").min() > -1


async def test_without_the_grid_meter_a_car_leaves_room_for_loads_that_nothing_sees():
    async with trial(limit(9000) + CAR) as site:
        await site.run(12)
        assert site.true("car")[-1] == 7400
        site.fault("silent", "grid")
        await site.run(18)
        site.fault("surge", "grid", value=4500)
        await site.run(30)
        assert site.true("grid").max() <= 9000 and site.true("car").min() > 0
        assert "silent:grid.meter" in site.raised


async def test_a_laptop_in_use_outside_any_booking_with_a_dead_agent_does_not_run_flat():
    async with trial(LAPTOPS) as site:
        await site.run(12)
        room = site.building.classrooms["pcs"]
        assert not room.on.any()
        site.fault("asleep", "pcs-01")
        room.load_w[0] = 40
        await site.run(300, look_s=360)
        assert site.building.totals.unserved_wh == 0 and 0.05 < site.true("pcs-01", "soc").min() < 0.4
        assert not room.on[1]


@pytest.mark.parametrize(("kind", "value"), [("frozen", None), ("wrong", 1.0), ("jumping", None)])
async def test_a_laptop_whose_reports_lie_does_not_run_flat(kind, value):
    async with trial(LAPTOPS + CLASS) as site:
        site.fault(kind, "pcs-01", "soc", value, at_minutes=10)
        await site.run(180, look_s=360)
        assert site.building.totals.unserved_wh == 0 and site.true("pcs-01", "soc").min() > 0.1
        assert "pcs-01" in site.message("implausible:pcs")


def test_night_is_never_claimed_while_pvlib_has_the_sun_up():
    import pandas as pd
    from pvlib import solarposition

    times_s = 1.7e9 + np.arange(0, 366 * 24 * HOUR_S, 26_000)
    for latitude, longitude in ((45.2, 5.7), (-33.9, 151.2), (69.6, -140.0)):
        sun = solarposition.get_solarposition(
            pd.to_datetime(times_s, unit="s", utc=True), latitude, longitude
        )
        dark = np.array([is_dark(time_s, latitude, longitude) for time_s in times_s])
        assert sun["elevation"][dark].max() < -3 and sun["elevation"][~dark].min() > -15


async def test_loads_that_a_wrong_grid_meter_made_up_do_not_keep_the_heating_off():
    text = "[simulation]\nload_variation = 0.15\n" + limit(6000) + load("office", 1500)
    async with trial(text + HALL) as site:
        site.fault("wrong", "grid", value=9000, at_minutes=1)
        await site.run(12, look_s=20)
        await site.run(180, look_s=360)
        assert "frozen:grid.meter" in site.alarms.active
        assert site.true("hall", "temperature").min() > 18.7


async def test_a_dead_meter_is_named_while_the_grid_meter_is_lost_too():
    async with trial(load("office", 1500) + BANK) as site:
        site.fault("silent", "grid", at_minutes=1)
        site.fault("wrong", "office", value=0, at_minutes=20, minutes=40)
        await site.run(90)
        assert 20 < site.raised["implausible:office.meter"] < 50
        assert "implausible:office.meter" not in site.alarms.active


async def test_a_thermometer_that_sticks_a_little_high_is_not_trusted_again_in_between():
    async with trial(HALL) as site:
        site.fault("wrong", "hall", "temperature", 23.5, at_minutes=10)
        await site.run(180, look_s=360)
        assert list(site.raised) == ["drift:hall.sensor"] and "drift:hall.sensor" in site.alarms.active
        assert site.true("hall", "temperature").min() > 18


@pytest.mark.parametrize(("kind", "value"), [("scaled", 3), ("surge", 5000)])
async def test_a_grid_meter_that_reads_over_the_limit_with_all_shed_is_told_from_a_real_load(kind, value):
    text = "[simulation]\nmeter_noise = 0.01\nload_variation = 0.15\n" + limit(5000) + load("office", 2500)
    async with trial(text + HALL + "temperature_c = 19") as site:
        site.fault(kind, "grid", value=value, at_minutes=7)
        await site.run(36, look_s=20)
        is_doubted = any(alarm_id.endswith(":grid.meter") for alarm_id in site.raised)
        assert is_doubted == (kind == "scaled") == (site.true("hall")[-1] > 0)
