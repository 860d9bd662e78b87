"""Chargers on MQTT and Modbus offer the same protocols as those on OCPP."""

from drivers.modbus import ModbusDriver
from drivers.modbus.bus import Unit
from drivers.mqtt import MqttDriver
from ems.devices import ChargerStatus
from tests.drivers.plant import serving, unit
from tests.drivers.test_mqtt import peer
from tests.drivers.wire import eventually, failure, running
from tests.mosquitto import Mosquitto
from tests.support import free_port, until


async def test_on_mqtt(tmp_path):
    topics = {
        "current_limit": {"topic": "set/ma", "scale": 0.001},
        "enable": {"topic": "set/on"},
        "fallback": {"topic": "set/failsafe"},
        "plugged": {"topic": "box/status", "key": "state"},
        "session_energy": {"topic": "box/status", "key": "wh", "scale": 0.001},
        "online": {"topic": "box/lwt"},
    }
    with Mosquitto(tmp_path) as broker:
        async with peer(broker) as box, running(MqttDriver, port=broker.port) as link:
            await box.publish("box/status", '{"state": "C", "wh": 2500}', qos=1, retain=True)
            charger = link.device({"charger": topics, "revert_s": 60})
            assert (await eventually(charger.read_charger)).value == ChargerStatus(True, 2.5)
            for current_a in (10.9, 5):
                await charger.set_fallback_a(8)
                await charger.set_current_a(current_a)
            await until(lambda: ("set/on", "OFF") in box.heard)
            assert box.heard[1:] == [
                ("set/failsafe", "8"),
                ("set/ma", "10000"),
                ("set/on", "ON"),
                ("set/on", "OFF"),
            ]
            await box.publish("box/status", '{"state": "A"}')
            await eventually(charger.read_charger, lambda reading: reading.value == ChargerStatus(False))
            await box.publish("box/lwt", "offline")
            await failure(lambda: charger.set_current_a(6), "is offline")


MAP = """
revert_s = 30
[charger]
plugged = { address = 0, off = [2, 3] }
session_energy = { address = 1, scale = 0.001 }
current_limit = { address = 2, scale = 0.1 }
fallback = { address = 3, scale = 0.1 }
timeout = { address = 4, scale = 0.001 }
"""


async def test_on_modbus(tmp_path):
    (tmp_path / "box.toml").write_text(MAP)
    port = free_port()
    async with (
        serving(port, unit([7, 2500, 0, 0, 0])),
        running(ModbusDriver, site_folder=tmp_path, host="127.0.0.1", port=port) as link,
    ):
        charger = link.device({"profile": "box.toml"})
        assert (await eventually(charger.read_charger)).value == ChargerStatus(True, 2.5)
        for current_a, written in ((10.99, 109), (5.9, 0)):
            await charger.set_fallback_a(8)
            await charger.set_current_a(current_a)
            assert await Unit(link, 1).read("holding", 2, 3) == [written, 80, 30_000]
        assert sum(link.write_counts().values()) == 4
