"""Faults that hide behind noise, another fault, a slow meter or a restart."""

import json

import pytest

from ems.control.cycle import Cycle
from ems.devices import Reading
from tests.safety.trial import BANK, CAR, HALL, LAPTOPS, limit, load, trial

NOISY = "[simulation]\nmeter_noise = 0.01\nload_variation = 0.25\n"
ROOF = '[[pv]]\nname = "roof"\npeak_w = 5000\n'


async def test_a_heaters_meter_that_drifts_is_named_and_not_the_heater_or_the_grid_meter():
    async with trial(NOISY + load("office", 2000) + ROOF + CAR + HALL) as site:
        await site.run(6, look_s=120)
        site.fault("silent", "roof")
        site.fault("drifting", "hall", value=700)
        await site.run(48, look_s=120)  # it is 500 W off after 43 minutes
        assert set(site.raised) == {"silent:roof.meter", "disagrees:hall.meter"}


async def test_a_second_dead_meter_is_named_beside_a_battery_whose_own_is_doubted():
    async with trial(NOISY + load("office", 2000) + load("base", 700) + BANK) as site:
        site.fault("wrong", "bank", value=0, at_minutes=6)
        site.fault("wrong", "base", value=0, at_minutes=24)
        await site.run(48, look_s=120)
        assert [alarm_id.partition(":")[2] for alarm_id in site.raised] == ["bank.meter", "base.meter"]


async def test_a_grid_meter_that_dies_at_zero_while_a_battery_balances_the_site_is_named():
    async with trial(NOISY + load("office", 1500) + BANK) as site:
        site.fault("wrong", "grid", value=0, at_minutes=12)
        await site.run(24, look_s=30)
        assert list(site.raised) == ["frozen:grid.meter"]


async def test_a_grid_meter_that_shows_a_tenth_of_every_change_is_named_and_not_the_loads():
    async with trial(NOISY + load("office", 1500) + load("base", 1000) + BANK) as site:
        site.fault("scaled", "grid", value=0.1, at_minutes=6)
        await site.run(30, look_s=60)
        assert [alarm_id.partition(":")[2] for alarm_id in site.raised] == ["grid.meter"]


async def test_a_grid_meter_that_thaws_is_not_blamed_for_a_meter_that_went_wrong_meanwhile():
    async with trial(NOISY + load("office", 5000) + BANK) as site:
        await site.run(24, look_s=60)
        site.fault("frozen", "grid", minutes=120)
        site.fault("drifting", "bank", value=2000, at_minutes=24)
        await site.run(168, look_s=180)
        assert "disagrees:bank.meter" in site.raised and site.record.measured_grid_w is not None


async def test_a_laptop_that_runs_flat_on_a_tripped_plug_does_not_have_its_agent_blamed():
    in_class = 'calendar.weekly = [{ from = "04:00", to = "12:00" }]'
    async with trial(LAPTOPS.replace("0.6", "0.25") + in_class) as site:
        site.fault("trip", "pcs-01")
        await site.run(90, look_s=360)
        assert site.building.totals.unserved_wh > 0 and "silent:pcs" not in site.raised
        assert {"tripped:pcs-01.outlet", "low:pcs"} <= set(site.alarms.active)


def push_grid_readings(site, every_s):
    """As on MQTT: a read gives the last report, however old, and never fails."""
    gauge, reports = site.plant.grid.meter, []

    async def last_report():
        now_s = site.clock.now()
        site.building.advance_to(now_s)
        power_w = site.building.read("grid")
        if power_w is not None and (not reports or now_s - reports[-1].time_s >= every_s):
            reports.append(Reading(power_w, now_s))
        return reports[-1]

    gauge._read = last_report


@pytest.mark.parametrize("surging", ["grid", "office"])
async def test_a_pushed_grid_meter_that_falls_silent_does_not_leave_the_limit_unguarded(surging):
    async with trial(limit(9000) + load("office", 500) + CAR, at="2025-01-14T04:30") as site:
        push_grid_readings(site, every_s=10)
        site.fault("silent", "grid", at_minutes=1)
        site.fault("surge", surging, value=4000, at_minutes=2)
        await site.run(3, look_s=10)
        assert site.true("car")[3] == 7400 and (site.true("grid") > 9001).sum() <= 1


async def test_between_a_slow_meters_reports_the_assets_meters_guard_the_limit():
    async with trial(limit(9000) + load("office", 500) + CAR, at="2025-01-14T04:30") as site:
        push_grid_readings(site, every_s=300)
        site.fault("surge", "office", value=4000, at_minutes=1)
        await site.run(2, look_s=10)
        assert (site.true("grid") > 9001).sum() <= 1 and site.true("car")[-1] == pytest.approx(4500)


def restart(site):
    memory = json.loads(json.dumps(site.cycle.memory(), allow_nan=False))
    site.alarms.active.clear()
    site.cycle = Cycle(site.site, site.plant, site.cycle.forecaster, site.alarms, lambda request: None)
    site.cycle.restore(memory)


@pytest.mark.parametrize(
    ("text", "fault", "minutes", "alarm_id"),
    [
        (HALL + "temperature_c = 21", ("frozen", "hall", "temperature"), 180, "frozen:hall.sensor"),
        (HALL, ("wrong", "hall", "temperature", 38), 24, "implausible:hall.sensor"),
        (HALL, ("drifting", "hall", "temperature", 3), 120, "drift:hall.sensor"),
        (load("office", 3000) + BANK, ("frozen", "bank", "soc"), 90, "frozen:bank.sensor"),
        (load("office", 1500), ("reversed", "grid"), 36, "disagrees:grid.meter"),
    ],
    ids=["frozen", "jumped", "drifting", "charge", "meter"],
)
async def test_a_doubt_outlives_a_restart_and_ends_with_its_fault(text, fault, minutes, alarm_id):
    async with trial(text) as site:
        site.fault(*fault, at_minutes=1, minutes=minutes + 35)
        await site.run(minutes, look_s=360)
        assert list(site.alarms.active) == [alarm_id]
        restart(site)
        for _ in range(6):
            await site.run(6, look_s=360)
            assert list(site.alarms.active) == [alarm_id]
        await site.run(36, look_s=360)
        assert not site.alarms.active


@pytest.mark.parametrize("stuck", [True, False])
async def test_an_array_that_keeps_to_an_old_ceiling_is_named_until_it_gives_more(stuck):
    text = "[grid]\nexport_limit_w = 0\n" + load("office", 400) + ROOF + "curtailable = true"
    async with trial(text, at="2025-06-14T09:00") as site:
        await site.run(6)
        if stuck:
            site.fault("stuck", "roof", minutes=66)
        site.fault("surge", "office", value=5000, at_minutes=1)
        await site.run(60, look_s=360)
        assert list(site.raised) == ["stuck:roof.control"] * stuck
        await site.run(30, look_s=360)
        assert not site.alarms.active and site.true("roof")[-1] > 1200
