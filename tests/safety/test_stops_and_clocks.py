"""A daemon that stops during a compressor's rest, and one whose clock is wrong."""

import asyncio

import pytest

from ems.alarms import Alarms
from ems.clock import ManualClock
from ems.control.orders import ForceOutlet, Orders
from ems.control.plant import Commands
from ems.series import DAY_S, HOUR_S
from ems.service.assemble import assemble
from ems.service.hardware import DevicePlant
from ems.service.hardware.rests import Rests
from simulators.terminals import Terminals
from tests.operate.harness import running
from tests.safety.trial import BASE, CAR, TANK, load, trial
from tests.support import make_site, until

PUMP = TANK + "min_off_minutes = 8\ntemperature_c = 30\n"
SITE = (
    BASE + "[control]\nfollow_seconds = 120\nhorizon_hours = 4\n" + load("fan", 500, "sheddable = true") + CAR
)


async def test_a_compressor_keeps_its_rest_when_control_ends():
    async with trial(PUMP) as site:
        await site.run(6)
        site.hold("tank", on=False)
        await site.run(2)
        await site.plant.release()
        finishing = asyncio.create_task(site.plant.finish_rests())
        await site.clock.advance(5.5 * 60)
        assert site.building.true("tank") == 0 and not finishing.done()
        await site.clock.advance(60)
        await finishing
        assert site.building.true("tank") == 2000


async def test_a_rest_outlives_a_crash(tmp_path):
    async with trial(PUMP) as site:
        plants = [DevicePlant(site.site, site.clock, Alarms(site.clock)) for _ in range(2)]
        for crashed, plant in zip((True, False), plants, strict=True):
            plant._rests = Rests({"tank": 480.0}, site.clock, tmp_path / "rests.json")
            plant.drivers["simulated"].terminals = site.plant.drivers["simulated"].terminals
            await (plant.act(Commands(power_w={"tank": 0.0})) if crashed else plant.release())
            await site.clock.advance(200)
            assert site.building.true("tank") == 0
        await site.clock.advance(100)
        assert site.building.true("tank") == 2000
        for plant in plants:
            await plant.close()


@pytest.mark.parametrize("wrong_s", [40.0, 1_768_361_400.0], ids=["1970", "a year ahead"])
async def test_a_wrong_clock_gives_an_alarm_and_safe_control_and_keeps_the_holds(tmp_path, wrong_s):
    async with running(tmp_path, SITE, at="2025-01-14T04:00") as building:
        start_s = building.daemon.clock.now()
        hold = ForceOutlet(id="h", from_s=start_s, until_s=start_s + 5 * HOUR_S, target="fan", on=False)
        building.daemon.set_orders(Orders(overrides=(hold,)))
        await building.run_for(12)
    site = make_site(SITE, tmp_path)
    daemon, true_clock = (
        assemble(site, ManualClock(wrong_s)),
        ManualClock(start_s + HOUR_S),
    )
    daemon.plant.drivers["simulated"].terminals = terminals = Terminals(site, true_clock)
    task = asyncio.create_task(daemon.run())
    try:
        for cycles in range(1, 6):
            await until(lambda cycles=cycles: daemon.cycles >= cycles or "cycle" in daemon.alarms.active)
            await daemon.clock.advance(360)
        assert list(daemon.alarms.active) == ["clock"] and daemon.orders.overrides == (hold,)
        assert (terminals.true_power_w("fan"), terminals.true_power_w("car"), daemon.plan) == (0, 0, None)
        daemon.clock.jump(true_clock.now() - daemon.clock.now())
        await daemon.clock.advance(360)
        await until(lambda: daemon.plan)
        assert "clock" not in daemon.alarms.active and terminals.true_power_w("fan") == 0
    finally:
        daemon.stop()
        await task


async def test_an_operator_may_vouch_for_a_long_absence():
    async with trial(load("fan", 500)) as site:
        await site.run(6)
        later_s = site.clock.now() + 200 * DAY_S
        assert site.cycle.time_s(later_s) < later_s - 199 * DAY_S
        site.alarms.acknowledge("clock")
        assert site.cycle.time_s(later_s + 5) == later_s + 5 and not site.alarms.active


async def test_a_hold_stays_in_force_when_the_clock_is_set_back():
    async with trial(load("fan", 500, "sheddable = true")) as site:
        site.hold("fan", on=False)
        await site.run(6)
        site.clock.jump(-3 * HOUR_S)
        await site.run(12)
        assert not site.true("fan").any()
