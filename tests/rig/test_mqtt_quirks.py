"""Makers' quirks on MQTT: the rig plays each one, on a real mosquitto."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from ems.alarms import Alarms
from ems.clock import ManualClock
from ems.service.hardware import DevicePlant
from ems.service.hardware.probe import probe_devices
from simulators.rig.rig import Rig
from simulators.rig.scenario import Fault, Quirk, Scenario
from tests.drivers.wire import eventually
from tests.mosquitto import Mosquitto
from tests.rig.test_devices import MQTT, NOON_S, fan_site, mqtt


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("broker")) as broker:
        yield broker


@asynccontextmanager
async def fan(folder, broker, profile, *quirks, timeout_s=5):
    """The rig, the plant, and the driver's device for a 460 W fan."""
    keys = mqtt(profile)
    outlet = keys if profile.endswith("plug") else None
    site = fan_site(folder, f"{MQTT}\ntimeout_s = {timeout_s}", broker.port, meter=keys, outlet=outlet)
    clock = ManualClock(NOON_S)
    rig = Rig(site, clock, Scenario(quirk=tuple(Quirk(kind=kind, names=("fan",)) for kind in quirks)))
    plant = DevicePlant(site, clock, Alarms(clock))
    async with rig.serving():
        await plant.start()
        try:
            yield rig, plant, plant.endpoints[0].device
        finally:
            await plant.close()


async def drained(rig):
    """A report that is still on its way would pass for the answer to the next request."""
    await asyncio.sleep(0.05)
    await rig.links["it"].deliver()
    await asyncio.sleep(0.25)


def is_value(wanted):
    return lambda reading: reading.value == wanted


@pytest.mark.parametrize("profile", ["shelly-plug", "shelly-gen1-plug", "tasmota-plug"])
async def test_a_plug_says_that_its_own_protection_opened_it(tmp_path, broker, profile):
    overload = Fault(kind="trip", names=("fan",))
    async with fan(tmp_path, broker, profile) as (rig, _, plug):
        await plug.switch(False)
        await eventually(plug.read_switch, is_value(False))
        assert (await plug.read_trip()).value is None
        await rig.strike(overload)
        await plug.switch(True)
        await eventually(plug.read_trip, is_value("overpower"))
        assert ((await plug.read_switch()).value, rig.state()["trips"]) == (False, {"fan": 1})
        await rig.lift(overload)
        for on in (True, False):
            await plug.switch(on)
            await eventually(plug.read_switch, is_value(on))
            assert (await plug.read_trip()).value is None


@pytest.mark.parametrize("profile", ["tasmota-plug", "tasmota-meter"])
async def test_a_tasmota_with_two_relays_is_read(tmp_path, broker, profile):
    async with fan(tmp_path, broker, profile, "tasmota-relays") as (_, _, plug):
        assert (await plug.read_power_w()).value == pytest.approx(460, abs=4)
        assert profile == "tasmota-meter" or (await plug.read_switch()).value is True


@pytest.mark.parametrize(
    ("profile", "words"), [("shelly-plug", "Generic status update"), ("tasmota-plug", "PowerOnState 1")]
)
async def test_the_probe_says_what_to_set_on_a_plug(tmp_path, broker, profile, words):
    async with fan(tmp_path, broker, profile, "shelly-quiet") as (_, plant, _):
        found = await probe_devices(plant, 1)
    assert [(device.problem, words in device.advice) for device in found] == [(None, True)] * 2


@pytest.mark.parametrize(("quirks", "age_s"), [((), 0), (("ts011f",), 90)])
async def test_a_power_that_the_bridge_only_repeats_grows_old(tmp_path, broker, quirks, age_s):
    async with fan(tmp_path, broker, "zigbee2mqtt-plug", *quirks, timeout_s=1) as (rig, plant, plug):
        clock = rig.terminals.clock
        await plant.drivers["it"].ready()
        await rig.strike(Fault(kind="frozen", names=("fan",)))  # a steady load must not look like a repeat
        await plant.drivers["it"].publish("a/fan/get", '{"state": ""}')
        await eventually(plug.read_power_w)
        for _ in range(3):
            await drained(rig)
            await clock.advance(30)
            await drained(rig)
            await asyncio.gather(plug.read_power_w(), plug.read_switch())
        await eventually(plug.read_power_w, lambda power: clock.now() - power.time_s == age_s)


async def test_a_repeated_power_does_not_contradict_an_open_relay(tmp_path, broker):
    async with fan(tmp_path, broker, "zigbee2mqtt-plug", "ts011f", timeout_s=0.3) as (rig, plant, plug):
        await plant.drivers["it"].publish("a/fan/get", '{"state": ""}')
        before = await eventually(plug.read_power_w)
        await rig.terminals.clock.advance(1)
        await plug.switch(False)
        await eventually(plug.read_switch, is_value(False))
        assert await plug.read_power_w() == before


async def test_a_shelly_meter_gives_signed_currents(tmp_path, broker):
    async with fan(tmp_path, broker, "shelly-meter") as (_, _, meter):
        assert (await meter.read_currents_a()).value == pytest.approx([460 / 230 / 3] * 3, abs=0.01)
