import asyncio

import numpy as np
import pytest

from ems.clock import ScaledClock
from ems.control.plant import Commands
from ems.devices import DeviceError
from tests.hardware.scripted import battery, device, laptops

WITNESSES = pytest.mark.parametrize(
    ("outlet", "roles"), [("relay", ()), ("oneway", ("meter",)), ("oneway", ("sensor",))]
)


async def test_only_changes_are_written(wire):
    site = wire(laptops(2, "relay") + battery())
    await site.cycles(30, room=[True, False], bank=1000.0)
    await site.cycles(5, room=[True, False], bank=1010.0)
    assert sorted(site.writes) == [("bank", 1000), ("pc0", True), ("pc1", False)]
    await site.cycles(room=[True, True], bank=1100.0)
    assert sorted(site.writes[3:]) == [("bank", 1100), ("pc1", True)]


async def test_a_small_cut_is_written_as_it_may_hold_the_grid_limit(wire):
    site = wire(battery())
    for power_w in (1000.0, 990.0, 989.5, 995.0):
        await site.cycles(bank=power_w)
    assert site.writes == [("bank", 1000), ("bank", 990)]


async def test_cuts_come_first_and_outlets_come_on_one_by_one(wire):
    site = wire(laptops(6, "relay"))
    await site.cycles(room=[True, True, True, False, False, False])
    assert [on for _, on in site.writes] == [False] * 3 + [True] * 3
    assert (np.diff(site.driver.times_s[2:]) > 0.25).all()


async def test_a_cut_that_hangs_does_not_keep_the_others_off(wire):
    site = wire(laptops(2, roles=()))
    site.things["pc0"].hangs = True
    await site.cycles(room=[False, True])
    assert site.writes[0] == ("pc1", True)


@WITNESSES
async def test_a_lost_command_is_sent_again_within_a_minute(wire, outlet, roles):
    site = wire(laptops(1, outlet, roles))
    for on in (False, True):
        site.things["pc0"].ignores = 1
        await site.plant.act(Commands({"room": np.array([on])}))
        await site.clock.advance(60)
        assert site.things["pc0"].on == on
    await site.cycles(2)
    assert ([on for _, on in site.writes], site.events) == ([False, False, True, True], [])


@WITNESSES
async def test_a_stuck_relay_has_one_alarm_which_clears_when_it_moves(wire, outlet, roles):
    site = wire(laptops(1, outlet, roles))
    site.things["pc0"].ignores = 1000
    for on in (False, True, False):
        await site.cycles(3, room=[on])
    assert "does not go off" in site.problems()["pc0.outlet"]
    site.things["pc0"].ignores = 0
    await site.cycles(2, room=[False])
    assert site.events == [("raised", "stuck:pc0.outlet"), ("cleared", "stuck:pc0.outlet")]


@pytest.mark.parametrize(("soc", "alarms"), [(0.3, ["stuck:pc0.outlet"]), (1.0, [])])
async def test_a_sleeping_laptop_that_draws_nothing_is_a_fault_only_if_it_was_low(wire, soc, alarms):
    site = wire(laptops(1))
    laptop = site.things["pc0"]
    laptop.soc, laptop.load_w = soc, 0.0
    await site.cycles(2, room=[False])
    laptop.asleep = True
    await site.cycles(3, room=[True])
    assert list(site.alarms.active) == alarms


async def test_a_frozen_wattmeter_does_not_hide_a_lost_command_from_a_laptop_on_battery(wire):
    site = wire(laptops(1).replace(device("meter", "pc0"), device("meter", "frozen")))
    await site.cycles(room=[False])
    site.things["pc0"].ignores = 1
    await site.cycles(room=[True])
    assert not site.things["pc0"].on
    await site.cycles(room=[True])
    assert site.things["pc0"].on


async def test_an_outlet_switched_by_hand_is_put_back(wire):
    site = wire(laptops(1))
    await site.cycles(room=[True])
    site.things["pc0"].on = False
    await site.cycles(room=[True])
    assert site.things["pc0"].on


async def test_an_outlet_that_nothing_confirms_is_told_again_now_and_then(wire):
    site = wire(laptops(1, roles=()))
    await site.cycles(room=[True])
    assert len(site.writes) == 3
    await site.cycles(10, room=[True])
    assert 5 <= len(site.writes) <= 7


async def test_an_outlet_with_a_timer_is_only_ever_off_for_a_while(wire):
    site = wire(laptops(1, "timed"))
    await site.cycles(10, room=[False])
    assert set(site.writes) == {("pc0", "off for 1080")}
    assert set(np.diff(site.driver.times_s)) == {720}


async def test_a_set_point_is_refreshed_before_it_reverts_but_not_once_control_stalls(wire):
    site = wire(battery("reverting"))
    await site.cycles(2, bank=500.0)
    assert np.diff(site.driver.times_s).max() < 30
    stalled_s = site.clock.now()
    await site.clock.advance(7200)
    assert site.driver.times_s[-1] < stalled_s + 1080
    await site.cycles(bank=500.0)
    assert site.driver.times_s[-1] > stalled_s + 7200


async def test_a_forgotten_set_point_is_written_again_and_an_ignored_one_is_an_alarm(wire):
    site = wire(battery())
    bank = site.things["bank"]
    await site.cycles(bank=-2000.0)
    bank.load_w = 0.0
    await site.cycles(4, bank=-2000.0)
    assert (bank.load_w, site.events) == (-2000, [])
    bank.load_w, bank.ignores = 3000.0, 5
    await site.cycles(8, bank=-2000.0)
    assert site.events == [("raised", "stuck:bank.control"), ("cleared", "stuck:bank.control")]


async def test_a_write_that_fails_is_retried_until_the_device_is_back(wire):
    site = wire(battery())
    site.things["bank"].error = DeviceError("It sleeps.")
    await site.cycles(3, bank=700.0)
    site.things["bank"].error = None
    await site.clock.advance(130)
    assert site.writes == [("bank", 700)]


SHIFTABLE = (
    '[[shiftable]]\nname = "x"\npower_w = 900\nenergy_wh = 900\nwindows = [{from = "01:00", to = "05:00"}]\n'
)
ZONE = '[[zone]]\nname = "x"\ntank = { volume_l = 100 }\nheat_w = 2000\n'
LOAD = f'[[load]]\nname = "x"\nsheddable = true\nmeter = {device("meter", "x")}\n'
RELAY, INVERTER = f"outlet = {device('relay', 'x')}\n", f"control = {device('inverter', 'x')}\n"


@pytest.mark.parametrize(
    ("text", "written"),
    [
        (laptops(1, "relay"), [True]),
        (laptops(1, "relay", fleet='safe_state = "off"'), [False]),
        (laptops(1, "relay", fleet='safe_state = "keep"'), []),
        (battery(), ["release"]),
        (battery(keys='safe_state = "hold"'), [0]),
        (battery("dimmer", f"sensor = {device('report', 'bank')}"), [0]),
        (ZONE + INVERTER, ["release"]),
        (ZONE + INVERTER + 'safe_state = "on"', [2000]),
        (ZONE + RELAY + "modulating = false", [True]),
        (SHIFTABLE + RELAY, []),
        (SHIFTABLE + RELAY + 'safe_state = "off"', [False]),
        (LOAD + RELAY, [True]),
    ],
)
async def test_release_honours_each_safe_state(wire, text, written):
    site = wire(text)
    assert await site.plant.make_safe() == []
    assert [what for _, what in site.writes] == written


async def test_release_starts_with_what_is_off_and_repeats_what_was_lost(wire):
    site = wire(laptops(3, roles=()))
    await site.cycles(room=[True, True, False])
    site.writes.clear()
    site.things["pc2"].ignores = 2
    await site.plant.release()
    assert (site.writes[0], site.things["pc2"].on) == (("pc2", True), True)
    await site.cycles(room=[True, True, False])
    assert not site.things["pc2"].on, "control can go on after a release"


async def test_release_names_what_it_could_not_make_safe(wire):
    site = wire(laptops(3, "relay"), ScaledClock(1.7e9, 100))
    site.things["pc0"].error = DeviceError("It is unplugged.")
    site.things["pc1"].on, site.things["pc1"].ignores = False, 1000
    failed = {device.owner: device.problem for device in await site.plant.make_safe()}
    assert list(failed) == ["pc0", "pc1"]
    assert "unplugged" in failed["pc0"]
    assert "does not come on" in failed["pc1"]


async def test_a_dry_run_writes_nothing(wire):
    site = wire(laptops(2, "timed") + battery("reverting"), read_only=True)
    snapshot = await site.cycles(3, room=[True, False], bank=100.0)
    await site.plant.release()
    assert (snapshot.assets["bank"].soc, site.writes) == (0.8, [])


async def test_no_task_piles_up_while_devices_fail(wire):
    site = wire(laptops(4) + battery("reverting"))
    site.things["pc0"].error, site.things["pc1"].ignores = DeviceError("Away."), 10**6
    for cycle in range(60):
        await site.cycles(room=[cycle % 2] * 4, bank=100.0 * cycle)
    assert len(asyncio.all_tasks()) < 10
