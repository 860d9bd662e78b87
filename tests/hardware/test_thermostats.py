"""A thermostat that rounds, clamps, sleeps or ignores orders, and people who turn its dial."""

import asyncio
import math
from dataclasses import replace

import pytest

from ems.control.plant import Commands, ThermostatOrder
from ems.devices import DeviceError, Setpoints
from ems.errors import InputError
from tests.hardware import scripted
from tests.hardware.scripted import device

ZONE = '[[zone]]\nname = "hall"\nheat_w = 2000\nmodel = { kind = "learned" }\n'
WEATHER = '[weather]\nsource = "generated"\n'
LEAVE = "leave"


class Valve(scripted.Meter):
    def __init__(self, thing):
        super().__init__(thing)
        self.shown = self.own = Setpoints(20.0)
        self.makes_of = lambda value_c: value_c
        self.sleep_s, self.waking = 0, []

    async def read_temperature_c(self):
        return await self.thing.answer(19.0)

    async def read_setpoints(self):
        return await self.thing.answer(self.shown)

    async def set_setpoints(self, setpoints):
        if await self.thing.order(setpoints.heating_c):
            self._take(replace(setpoints, heating_c=self.makes_of(setpoints.heating_c)))

    async def release(self):
        await self.thing.order("release")
        self._take(self.own)
        if self.sleep_s:
            raise DeviceError("It does not show it yet.")

    def _take(self, setpoints):
        async def wake(due_s):
            await clock.sleep(due_s - clock.now())
            self.shown = setpoints

        clock = self.thing.driver.clock
        if self.sleep_s:
            self.waking.append(asyncio.create_task(wake(clock.now() + self.sleep_s)))
        else:
            self.shown = setpoints


class Hall:
    def __init__(self, wired):
        self.wired, self.valve = wired, wired.plant.endpoints[0].device

    async def cycles(self, order, count=1, cooling_c=None):
        """Whether the dial was seen turned. As control does, it then leaves the thermostat alone."""
        wired, turned = self.wired, False
        for _ in range(count):
            was_turned, turned = turned, (await wired.plant.sense()).assets["hall"].dial_turned
            turned |= was_turned
            orders = {"hall": order and ThermostatOrder(Setpoints(order, cooling_c))}
            await wired.plant.act(Commands(thermostats={} if turned or order == LEAVE else orders))
            await wired.clock.advance(360)
        return turned

    async def insist(self, order):
        await self.wired.plant.act(Commands(thermostats={"hall": ThermostatOrder(Setpoints(order))}))
        await self.wired.clock.advance(10)

    def turn(self, value_c):
        self.valve.shown = Setpoints(value_c)

    @property
    def written(self):
        return [what for _, what in self.wired.writes]

    @property
    def alarms(self):
        return list(self.wired.alarms.active)


@pytest.fixture
def make_hall(wire, monkeypatch, tmp_path):
    monkeypatch.setitem(scripted.KINDS, "valve", Valve)
    monkeypatch.setattr("ems.site.Site.state_dir", tmp_path)
    text = f"{WEATHER}{ZONE}thermostat = {device('valve', 'v')}"
    return lambda **options: Hall(wire(text, **options))


@pytest.fixture
async def hall(make_hall):
    return make_hall()


@pytest.mark.parametrize("makes_of", [lambda c: round(2 * c) / 2, round, math.floor, math.ceil])
async def test_rounding_is_no_turn_and_no_fault_and_costs_one_more_write_at_most(hall, makes_of):
    hall.valve.makes_of, orders = makes_of, [22.2, 20.9, 20.5, 21.0, 18.5, 18.1]
    for order in orders:
        assert not await hall.cycles(order, 12)
    assert hall.wired.events == []
    assert all(1 <= hall.written.count(order) <= 2 for order in orders)


async def test_a_lowest_set_point_is_no_fault_but_a_highest_that_leaves_the_room_cold_is(hall):
    hall.valve.makes_of = lambda value_c: min(max(value_c, 17), 21)
    assert not await hall.cycles(7, 20)
    assert (hall.written, hall.alarms) == ([7], [])
    assert not await hall.cycles(23, 10)
    assert hall.alarms == ["stuck:hall.thermostat"]
    assert not await hall.cycles(21, 2)
    assert hall.alarms == []


async def test_one_that_ignores_writes_raises_one_alarm_and_is_spared(hall):
    hall.valve.thing.ignores = math.inf
    for order in (22, 22.5, 23, 23.5, 24):
        await hall.cycles(order, 2)
    await hall.cycles(24, 60)
    assert hall.wired.events == [("raised", "stuck:hall.thermostat")]
    assert hall.written.count(24) == 1 + 2 + 2, "twice soon, and then every two hours"
    hall.valve.thing.ignores = 0
    assert not await hall.cycles(24, 21)
    assert (hall.valve.shown, hall.alarms) == (Setpoints(24), [])


async def test_a_lost_half_degree_is_sent_again(hall):
    hall.valve.thing.ignores = 1
    await hall.cycles(20.5, 5)
    assert hall.valve.shown == Setpoints(20.5)


async def test_set_points_that_a_sleeping_valve_takes_late_are_no_turn(hall):
    hall.valve.sleep_s = 800
    for order in (22, 20, 18, 18, 18, 18, None, 16, 16, 16, 16, 16):
        assert not await hall.cycles(order)
    assert (hall.valve.shown, hall.alarms) == (Setpoints(16), [])


@pytest.mark.parametrize("dial_c", [21, 21.5, 25, 20])
async def test_a_turn_just_after_a_write_wins_until_the_next_order(hall, dial_c):
    await hall.cycles(22)
    hall.turn(dial_c)
    assert await hall.cycles(22, 20)
    assert (hall.written, hall.alarms) == ([22], [])
    await hall.insist(22)
    assert not await hall.cycles(22)
    assert hall.valve.shown == Setpoints(22)


async def test_a_write_that_waits_for_a_sleeping_valve_does_not_undo_a_turn(hall):
    hall.valve.sleep_s = 600
    await hall.cycles(18)
    hall.turn(23)
    assert await hall.cycles(18, 6)
    assert hall.valve.shown == Setpoints(23)


async def test_nor_does_one_that_is_being_retried(hall):
    async def refuse(_):
        raise DeviceError("Busy.")

    hall.valve.set_setpoints = refuse
    await hall.cycles(18)
    hall.turn(23)
    assert await hall.cycles(18)
    del hall.valve.set_setpoints
    await hall.cycles(LEAVE, 3)
    assert (hall.valve.shown, hall.wired.problems()) == (Setpoints(23), {})


async def test_one_that_answers_and_refuses_is_tried_seldom(hall):
    async def refuse(_):
        tries.append(hall.wired.clock.now())
        raise DeviceError("It did not keep it.")

    hall.valve.set_setpoints, tries = refuse, []
    await hall.cycles(18, 20)
    assert tries[-1] - tries[-2] == 900
    assert "silent:hall.thermostat" in hall.alarms


async def test_the_guard_repeating_an_order_does_not_undo_a_turn_but_a_hold_does(hall):
    await hall.cycles(22)
    hall.turn(24)
    await hall.wired.plant.sense(fleets=False)
    await hall.insist(22)
    assert hall.valve.shown == Setpoints(24)
    await hall.wired.clock.advance(360)
    await hall.insist(22)
    assert hall.valve.shown == Setpoints(22)


async def test_a_turn_comes_back_after_the_guard_and_after_a_restart(make_hall):
    hall = make_hall()
    await hall.cycles(18)
    hall.turn(23)
    await hall.cycles(18)
    await hall.insist(7)
    await hall.cycles(LEAVE)
    assert hall.valve.shown == Setpoints(23)
    await hall.wired.plant.release()
    assert hall.valve.shown == Setpoints(20)
    again = make_hall(clock=hall.wired.clock)
    await again.wired.plant.release()
    await again.cycles(LEAVE, 3)
    assert again.written == ["release", 23]


async def test_a_dead_band_that_pushes_the_other_set_point_is_no_turn(hall):
    hall.valve.shown = Setpoints(20, 23)
    take = hall.valve._take
    hall.valve._take = lambda sent: take(Setpoints(sent.heating_c, max(sent.cooling_c, sent.heating_c + 2)))
    assert not await hall.cycles(22, 3, cooling_c=23)
    assert hall.valve.shown == Setpoints(22, 24)


async def test_its_own_programme_is_named_on_the_third_day(hall):
    for _ in range(3):
        assert hall.alarms == []
        await hall.insist(21)
        await hall.cycles(21)
        hall.turn(16)
        assert await hall.cycles(21)
        await hall.wired.clock.advance(86400 - 730)
    assert hall.alarms == ["programme:hall.thermostat"]


async def test_a_dry_run_writes_nothing(make_hall, tmp_path):
    hall = make_hall(read_only=True)
    await hall.cycles(22)
    hall.turn(24)
    await hall.cycles(22, 5)
    await hall.wired.plant.release()
    assert (hall.written, list(tmp_path.iterdir())) == ([], [])


def heat_pump(kind, boost="b"):
    return f"{WEATHER}{ZONE}sg_ready = {{ block = {device(kind, 'a')}, boost = {device(kind, boost)} }}"


async def ask(wired, request, seconds=360):
    await wired.plant.sense()
    await wired.plant.act(Commands(thermostats={"hall": ThermostatOrder(Setpoints(), request)}))
    for _ in range(seconds // 5):
        await wired.clock.advance(5)
        assert not (wired.things["a"].on and wired.things["b"].on)
    return wired.things["a"].on, wired.things["b"].on


@pytest.mark.parametrize("kind", ["relay", "oneway"])
async def test_a_contact_closes_only_once_the_other_is_open(wire, kind):
    wired = wire(heat_pump(kind))
    wired.things["a"].on = False
    wired.things["b"].ignores = 2
    assert await ask(wired, "block") == (True, False)
    wired.things["a"].ignores = 2
    assert await ask(wired, "boost") == (False, True)
    await wired.plant.release()
    assert not any(thing.on for thing in wired.things.values())


async def test_a_contact_that_is_stuck_or_out_of_reach_keeps_the_other_open(wire):
    wired = wire(heat_pump("relay"))
    wired.things["a"].on = wired.things["b"].on = False
    await ask(wired, "block")
    wired.things["a"].error = DeviceError("No answer.")
    assert await ask(wired, "boost") == (True, False)
    wired.things["a"].error, wired.things["a"].ignores = None, math.inf
    assert await ask(wired, "boost") == await ask(wired, "boost") == (True, False)
    assert "stuck:hall.block" in wired.alarms.active


async def test_a_contact_opens_when_the_other_is_closed_by_hand(wire):
    wired = wire(heat_pump("relay"))
    wired.things["a"].on = wired.things["b"].on = False
    await ask(wired, "boost")
    wired.things["a"].on, wired.things["a"].ignores = True, math.inf
    assert await ask(wired, "boost") == await ask(wired, "boost") == (True, False)


async def test_one_switch_cannot_be_both_contacts(wire):
    with pytest.raises(InputError, match=r"hall\.boost and hall\.block are the same device"):
        wire(heat_pump("relay", boost="a"))
