"""The BACnet driver, against a controller on a real socket."""

import asyncio
import socket

import pytest
from bacpypes3.primitivedata import Null, Real
from pytest import approx

from drivers.bacnet import BacnetDriver
from ems.devices import DeviceError, Setpoints
from ems.errors import InputError
from tests.drivers.bacnet import controller
from tests.drivers.wire import build, failure, offers, running
from tests.support import free_port


@pytest.fixture
async def plant():
    async with controller() as (settings, objects), running(BacnetDriver, **settings) as link:
        yield link, objects


def commanded(point):
    return [at + 1 for at, slot in enumerate(point.priorityArray) if slot.null is None]


async def test_readings_are_converted_and_bad_ones_explained(plant):
    link, objects = plant
    grid = link.device({"object": "AI 1"})
    assert (await grid.read_power_w()).value == 12500
    assert (await link.device({"temperature": "analogInput:2"}).read_temperature_c()).value == approx(20)
    with pytest.raises(DeviceError, match=r"analog-input,9: .* no such object. `ems discover`"):
        await link.device({"object": "analog-input,9"}).read_power_w()
    with pytest.raises(DeviceError, match=r"'pascals', which cannot be converted to power\. Choose one in W"):
        await link.device({"object": "analog-input,3"}).read_power_w()
    with pytest.raises(DeviceError, match="give `rated_w`"):
        await link.device({"object": "analog-output,1"}).check()
    objects["grid"].outOfService = True
    with pytest.raises(DeviceError, match="out of service"):
        await grid.read_power_w()


async def test_a_write_is_at_our_priority_on_change_only_and_released(plant):
    link, objects = plant
    heater, pump = (
        link.device({"object": "AO 1", "rated_w": 4000}),
        link.device({"object": "BO 1", "priority": 12}),
    )
    fan = link.device({"object": "MSO 1", "on": 3, "off": 1})
    assert offers(heater) == {"PowerControl", "Releasable"}
    for _ in range(2):
        await asyncio.gather(heater.set_power_w(3000), pump.switch(False), fan.switch(True))
    assert (objects["heater"].presentValue, objects["fan"].presentValue) == (75, 3)
    assert ((await pump.read_switch()).value, (await fan.read_switch()).value) == (False, True)
    assert [commanded(objects[name]) for name in ("heater", "pump", "fan")] == [[10], [12], [10]]
    assert sum(link.write_counts().values()) == 3
    await asyncio.gather(heater.release(), pump.relinquish(), fan.relinquish())
    assert [commanded(objects[name]) for name in ("heater", "pump", "fan")] == [[], [], []]
    assert objects["heater"].presentValue == 20


async def test_a_higher_priority_is_noticed_and_left_alone(plant):
    link, objects = plant
    heater = link.device({"setpoint": "analog-output,1", "rated_w": 4000})
    await objects["heater"].write_property("presentValue", Real(5), priority=8)
    with pytest.raises(DeviceError, match="held at 5 by priority 8, which outranks our 10"):
        await heater.set_power_w(2000)
    await objects["heater"].write_property("presentValue", Null(()), priority=8)
    await heater.set_power_w(2000)
    assert (objects["heater"].presentValue, sum(link.write_counts().values())) == (50, 1)


async def test_a_thermostat_whose_cooling_point_has_no_priorities(plant):
    link, objects = plant
    zone = link.device({"heating": "analog-output,2", "cooling": "analog-value,1"})
    await zone.set_setpoints(Setpoints(21.3, 27))
    assert (await zone.read_setpoints()).value == Setpoints(approx(21.3), 27)
    await zone.release()
    assert (commanded(objects["heating"]), objects["cooling"].presentValue) == ([], 25)


async def test_a_dry_run_writes_nothing():
    async with controller() as (settings, objects), running(BacnetDriver, read_only=True, **settings) as link:
        with pytest.raises(DeviceError, match="dry run"):
            await link.device({"object": "BO 1"}).switch(False)
        assert commanded(objects["pump"]) == []


async def test_a_silent_router_is_asked_by_network_and_address():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as router:
        router.bind(("127.0.0.1", 0))
        port = router.getsockname()[1]
        async with running(BacnetDriver, host="127.0.0.1", port=port, timeout_s=0.3) as link:
            await failure(
                link.device({"object": "AI 1", "network": 2001, "mac": 12}).read_power_w, "does not answer"
            )
        # After 4 bytes of header: version 1, "has a destination, expects a reply", and the destination.
        assert router.recv(100, socket.MSG_DONTWAIT)[4:10] == bytes([1, 0x24, 0x07, 0xD1, 1, 12])


async def test_a_port_in_use_is_not_shared():
    keys = {"host": "127.0.0.1", "local_port": free_port()}
    async with running(BacnetDriver, **keys) as first, running(BacnetDriver, **keys) as second:
        await first.ready()
        await failure(second.ready, "is in use")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"object": "boiler"}, "its type and number"),
        ({"object": "analog-imput,1"}, "Did you mean 'analog-input'"),
        ({"switch": "binary-input,1"}, "can only be read"),
        ({"object": "BO 1", "priority": 1}, "life safety"),
        ({"object": "BO 1", "network": 5}, "both `network` and `mac`"),
        ({"object": "MSV 1"}, "`on` and `off`"),
    ],
)
def test_bad_keys(keys, words):
    with pytest.raises(InputError, match=words):
        build(BacnetDriver, host="127.0.0.1").device(keys)
