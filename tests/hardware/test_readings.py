import asyncio
import math

import numpy as np
import pytest

from ems.control.plant import Commands
from ems.devices import DeviceError
from ems.service.hardware import gauge
from tests.hardware.scripted import GRID, battery, device, laptops

AWAY = DeviceError("It is unplugged.")


async def test_a_snapshot_has_every_reading(wire):
    site = wire(GRID + battery() + laptops(2))
    site.things["pc1"].soc, site.things["pc1"].on = 0.3, False
    snapshot = await site.plant.sense()
    room = snapshot.fleets["room"]
    assert (snapshot.grid_w, snapshot.assets["bank"].soc, snapshot.assets["bank"].power_w) == (40, 0.8, 40)
    assert (room.soc.tolist(), room.on_mains.tolist(), room.outlet_w.tolist()) == (
        [0.8, 0.3],
        [1, 0],
        [40, 0],
    )
    assert room.capacity_share == pytest.approx(0.8)
    assert (await site.plant.sense(fleets=False)).fleets == {}


@pytest.mark.parametrize(("read_w", "offered_w"), [(0.0, 0.0), (math.nan, None), (math.inf, None)])
async def test_zero_is_data_and_nan_is_not(wire, read_w, offered_w):
    site = wire(GRID)
    site.things["grid"].load_w = read_w
    assert (await site.plant.sense()).grid_w == offered_w
    assert bool(site.problems()) == (offered_w is None)


async def test_a_charge_in_percent_is_rejected_with_a_hint(wire):
    site = wire(battery())
    site.things["bank"].soc = 57
    assert (await site.plant.sense()).assets["bank"].soc is None
    assert "scale" in site.problems()["bank.control"]


@pytest.mark.parametrize(
    "fault", [{"error": AWAY}, {"stamp_s": 1.7e9}], ids=["silent", "repeats an old value"]
)
async def test_readings_expire(wire, fault):
    site = wire(GRID)
    await site.cycles()
    vars(site.things["grid"]).update(fault)
    assert [(await site.cycles()).grid_w for _ in range(3)] == [40, 40, None]


async def test_readings_go_on_after_the_clock_is_set_back(wire):
    site = wire(laptops(1))
    await site.cycles(room=[False])
    site.clock.jump(-7200)
    assert (await site.cycles()).fleets["room"].outlet_w[0] == 0


async def test_a_reading_from_before_a_switching_is_not_offered(wire):
    site = wire(laptops(2))
    await site.cycles(room=[True, True])
    site.things["pc0"].stamp_s = site.things["pc1"].stamp_s = site.clock.now() - 1
    snapshot = await site.cycles(2, room=[False, True])
    np.testing.assert_equal(snapshot.fleets["room"].outlet_w, [np.nan, 40])
    np.testing.assert_equal(snapshot.fleets["room"].on_mains, [np.nan, 1])


async def test_a_laptop_is_not_seen_to_disobey_until_its_outlet_has_had_its_retries(wire):
    site = wire(laptops(1))
    site.things["pc0"].ignores = 1000
    await site.plant.act(Commands({"room": np.array([False])}))
    await site.clock.advance(25)
    assert np.isnan((await site.plant.sense()).fleets["room"].on_mains[0])
    await site.clock.advance(335)
    await site.clock.advance(60)
    assert (await site.plant.sense()).fleets["room"].on_mains[0] == 1


async def test_a_slow_grid_meter_is_not_followed_until_it_has_seen_the_last_change(wire):
    site = wire(GRID + battery())
    site.things["grid"].stamp_s = site.clock.now() - 5
    await site.plant.act(Commands(power_w={"bank": -500.0}))
    await site.clock.advance(5)
    assert (await site.plant.sense(fleets=False)).grid_w is None
    site.things["grid"].stamp_s = None
    assert (await site.plant.sense(fleets=False)).grid_w == 40


async def test_a_hung_device_is_waited_for_only_once(wire, monkeypatch):
    site = wire(GRID + battery())
    site.things["bank"].hangs = True
    assert (await site.plant.sense()).grid_w == 40
    monkeypatch.setattr(gauge, "SHORTEST_REAL_WAIT_S", 1e6)
    assert (await asyncio.wait_for(site.plant.sense(), 60)).grid_w == 40


@pytest.mark.parametrize("error", [AWAY, ZeroDivisionError()], ids=["away at the start", "a driver's bug"])
async def test_a_silent_device_retries_alone_with_one_alarm_and_recovers(wire, error):
    site = wire(GRID + laptops(1))
    grid = site.things["grid"]
    grid.error = error
    snapshot = await site.cycles(10)
    assert (snapshot.grid_w, snapshot.fleets["room"].outlet_w[0]) == (None, 40)
    assert 25 < grid.reads < 40, "an hour of tries, two minutes apart at most"
    grid.error = None
    assert (await site.cycles(2)).grid_w == 40
    assert site.events == [("raised", "silent:grid.meter"), ("cleared", "silent:grid.meter")]


async def test_one_lost_frame_does_not_turn_a_devices_alarm_into_its_links(wire):
    site = wire(GRID + laptops(1))
    site.things["grid"].error = AWAY
    await site.cycles(3)
    site.things["pc0"].error = AWAY
    await site.plant.sense()
    site.things["pc0"].error = None
    await site.clock.advance(360)
    await site.cycles(2)
    assert site.events == [("raised", "silent:grid.meter")]


async def test_a_link_that_is_down_has_one_alarm(wire):
    site = wire(GRID + laptops(5))
    for thing in site.things.values():
        thing.error = AWAY
    await site.cycles(5, room=[True] * 5)
    assert "unplugged" in site.alarms.active["link:bus"].message
    for thing in site.things.values():
        thing.error = None
    await site.cycles(3, room=[True] * 5)
    assert site.events == [("raised", "link:bus"), ("cleared", "link:bus")]


async def test_a_sleeping_laptop_is_no_alarm_and_is_heard_as_it_wakes(wire):
    site = wire(laptops(1) + f'[[load]]\nname = "fan"\nmeter = {device("meter", "fan")}')
    site.things["pc0"].asleep = True
    assert np.isnan((await site.cycles(20)).fleets["room"].soc[0])
    assert (list(site.problems()), site.events) == (["pc0.sensor"], [])
    site.things["pc0"].asleep = False
    assert (await site.cycles()).fleets["room"].soc[0] == 0.8
