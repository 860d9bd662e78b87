"""Thermostats against peers that are not the rig. tests/rig has those on Modbus and MQTT."""

import asyncio
import json
import signal

import pytest

from drivers.mqtt import MqttDriver, discovery
from ems.clock import ManualClock
from ems.devices import DeviceError, Setpoints
from tests.drivers.bacnet import controller
from tests.drivers.home_assistant import FakeHomeAssistant
from tests.drivers.test_mqtt import broker, peer  # noqa: F401 (a fixture)
from tests.drivers.wire import eventually, running
from tests.rig.bench import Process
from tests.support import run_ems, until

VALVE = {"profile": "zigbee2mqtt-valve", "topic": "z/v"}
SITE = """
[site]
name = "test"
timezone = "Europe/Paris"
latitude = 45
longitude = 5
[weather]
source = "generated"
"""
ZONE = """
[[zone]]
name = "{name}"
heat_w = 2000
min_c = 17
max_c = 18
model = {{ kind = "learned" }}
thermostat = {{ {keys} }}
"""


def state(**fields):
    return json.dumps({"local_temperature": 19.4, "system_mode": "heat", **fields})


async def test_a_valve_that_cannot_be_asked_is_known_by_its_retained_set_point(broker):  # noqa: F811
    clock, order = ManualClock(0), ("z/v/set", '{"current_heating_setpoint": 21}')
    async with peer(broker, {order: [("z/v", state(current_heating_setpoint=21))]}) as bridge:
        await bridge.publish("z/v", state(current_heating_setpoint=19), qos=1, retain=True)
        async with running(MqttDriver, clock=clock, port=broker.port) as link:
            valve = link.device(VALVE | {"step_k": 1})
            assert (await eventually(valve.read_setpoints)).value == Setpoints(19)
            await valve.set_setpoints(Setpoints(20.5, 26))
            await eventually(valve.read_setpoints, lambda read: read.value == Setpoints(21))
            await clock.advance(3000)
            assert (await valve.read_temperature_c()).time_s == 3000, "silence means no change"
            await clock.advance(3000)
            assert (await valve.read_temperature_c()).time_s == 3600, "but not for ever"


async def test_a_valve_is_seldom_asked_and_never_switched_on(broker):  # noqa: F811
    clock, ask = ManualClock(0), ("z/v/get", '{"occupied_heating_setpoint": ""}')
    answers = {ask: [("z/v", state(occupied_heating_setpoint=7, system_mode="off"))]}
    async with peer(broker, answers) as bridge, running(MqttDriver, clock=clock, port=broker.port) as link:
        valve = link.device(VALVE)
        for _ in range(20):
            assert (await eventually(valve.read_setpoints)).value == Setpoints()
            await clock.advance(10)
        with pytest.raises(DeviceError, match="switched off"):
            await valve.set_setpoints(Setpoints(20))
        await valve.release()
        assert (bridge.heard.count(ask), link.write_counts()) == (1, {})


async def test_a_set_point_that_is_not_known_is_not_changed(broker):  # noqa: F811
    async with running(MqttDriver, port=broker.port, timeout_s=0.3) as link:
        await eventually(lambda: link.publish("up", ""), lambda _: True)
        with pytest.raises(DeviceError, match="wake the thermostat"):
            await link.device(VALVE).set_setpoints(Setpoints(20))
        assert link.write_counts() == {}


def test_discovery_takes_a_valve_with_a_switch_for_a_thermostat():
    setpoint = {"property": "current_heating_setpoint", "value_min": 5, "value_max": 35, "value_step": 1}
    exposes = [{"type": "switch", "features": []}, {"type": "climate", "features": [setpoint]}]
    listed = json.dumps([{"friendly_name": "v", "definition": {"exposes": exposes}}]).encode()
    ((_, found),) = discovery._zigbee2mqtt("z/bridge/devices", listed)
    assert found.roles == {"thermostat": VALVE | {"step_k": 1, "min_c": 5, "max_c": 35}}


async def test_after_sigkill_and_a_release_home_assistant_and_bacnet_have_their_old_set_points(tmp_path):
    async with FakeHomeAssistant(tmp_path) as home, controller() as (bms, objects):
        await home.set("climate.hall", "heat", temperature=22.5, current_temperature=20)
        site = tmp_path / "site.toml"
        site.write_text(
            f'{SITE}[[link]]\nname = "ha"\ndriver = "home-assistant"\ntoken.file = "token"\n'
            f'url = "{home.settings["url"]}"\n'
            f'[[link]]\nname = "bms"\ndriver = "bacnet"\nhost = "127.0.0.1"\nport = {bms["port"]}\n'
            + ZONE.format(name="hall", keys='link = "ha", entity = "climate.hall"')
            + ZONE.format(name="office", keys='link = "bms", heating = "AO 2", temperature = "AI 2"')
            + ZONE.format(name="store", keys='link = "bms", heating = "AV 1", temperature = "AI 2"')
        )

        def setpoints_c():
            hall_c = home.states["climate.hall"]["a"]["temperature"]
            return [hall_c, objects["heating"].presentValue, objects["cooling"].presentValue]

        with Process(tmp_path / "run.log", "run", site) as daemon:
            await until(lambda: max(setpoints_c()) <= 18 or not daemon.alive, 120)
            assert daemon.alive, daemon.log
            daemon.stop(signal.SIGKILL)
        released = await asyncio.to_thread(run_ems, "release", site)
        assert (released.returncode, setpoints_c()) == (0, [22.5, 20, 25]), released.stderr
