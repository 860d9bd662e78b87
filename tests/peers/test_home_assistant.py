"""The daemon and the driver against the real Home Assistant, whose entities are made-up MQTT devices."""

import asyncio
import contextlib
import json
from pathlib import Path

import paho.mqtt.client as paho
import pytest
from pytest import approx

from benchmarks.service.processes import Process
from drivers.home_assistant import HomeAssistantDriver
from ems.devices import DeviceError, Setpoints
from tests.drivers.wire import eventually, failure, running
from tests.mosquitto import Mosquitto
from tests.peers.daemon import Daemon
from tests.peers.installed import peer_python
from tests.support import free_port, run_ems, wait_for


def settable(name, state="state_topic", command="command_topic"):
    return {state: f"is/{name}", command: f"set/{name}"}


ENTITIES = {
    "sensor.lamp_power": {
        "state_topic": "is/power",
        "unit_of_measurement": "kW",
        "availability_topic": "is/up",
    },
    "sensor.lamp_energy": {"state_topic": "is/power", "unit_of_measurement": "kWh"},
    "switch.lamp": {**settable("lamp"), "availability_topic": "is/up"},
    "number.limit": {**settable("limit"), "unit_of_measurement": "kW", "min": 0, "max": 5, "step": 0.1},
    "select.heat_pump": {**settable("heat_pump"), "options": ["Blocked", "Normal", "Boost"]},
    "climate.hall": {
        **settable("mode", "mode_state_topic", "mode_command_topic"),
        **settable("target", "temperature_state_topic", "temperature_command_topic"),
        "current_temperature_topic": "is/room",
    },
    "climate.office": {
        **settable("office", "mode_state_topic", "mode_command_topic"),
        **settable("low", "temperature_low_state_topic", "temperature_low_command_topic"),
        **settable("high", "temperature_high_state_topic", "temperature_high_command_topic"),
    },
}
AT_FIRST = {
    "up": "online",
    "power": "0.25",
    "lamp": "ON",
    "limit": "5",
    "heat_pump": "Normal",
    "mode": "heat",
}
AT_FIRST |= {"target": "20", "room": "19.5", "office": "auto", "low": "20", "high": "24"}


class Home:
    def __init__(self, folder, broker):
        self.folder, port, self.states = folder, free_port(), {}
        self.url, self.token = f"http://127.0.0.1:{port}", folder / "token"
        self.settings = {"url": self.url, "token": {"file": str(self.token)}}
        script = Path(__file__).with_name("home_assistant_core.py")
        command = [peer_python("home-assistant"), script, folder, str(port), str(broker.port)]
        self.core = Process(command, folder / "core.log")
        self.devices = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.devices.on_message = lambda _, __, order: self.set(order.topic[4:], order.payload.decode())
        self.devices.connect(broker.host, broker.port)
        self.devices.subscribe("set/+")
        self.devices.loop_start()
        for entity, keys in ENTITIES.items():
            kind, name = entity.split(".")
            self.devices.publish(
                f"homeassistant/{kind}/{name}/config", json.dumps({"name": name, **keys}), retain=True
            )
        for name, state in AT_FIRST.items():
            self.set(name, state)

    def set(self, name, state):
        self.states[name] = state
        self.devices.publish(f"is/{name}", state, retain=True)

    def start(self):
        self.core.start()
        wait_for(
            lambda: (self.folder / "ready").exists() or self.core.running.poll() is not None, "its start"
        )
        assert self.core.running.poll() is None, self.core.log.read_text()

    def stop(self):
        self.core.running.terminate()
        self.core.running.wait()
        (self.folder / "ready").unlink(missing_ok=True)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home-assistant")
    with Mosquitto(folder) as broker, contextlib.ExitStack() as ending:
        home = Home(folder, broker)
        ending.callback(home.devices.loop_stop)
        ending.callback(home.stop)
        home.start()
        yield home


def site(home):
    return f"""
[[link]]
name = "ha"
driver = "home-assistant"
url = "{home.url}"
token.file = "{home.token}"
reconnect_s = 1

[[load]]
name = "lamp"
sheddable = true
meter = {{ link = "ha", entity = "sensor.lamp_power" }}
outlet = {{ link = "ha", entity = "switch.lamp" }}
"""


async def test_numbers_selects_and_thermostats(home):
    async with running(HomeAssistantDriver, **home.settings) as link:
        hall, office = link.device({"entity": "climate.hall"}), link.device({"entity": "climate.office"})
        await eventually(office.read_setpoints, lambda reading: reading.value == Setpoints(20, 24))
        await eventually(hall.read_setpoints, lambda reading: reading.value == Setpoints(20, None))
        assert (await eventually(hall.read_temperature_c)).value == 19.5
        limit = link.device({"entity": "number.limit", "restore": True})
        pump = link.device({"entity": "select.heat_pump", "on": "Normal", "off": "Blocked"})
        await eventually(lambda: limit.set_power_w(1290))
        await eventually(lambda: pump.switch(False))
        await asyncio.gather(hall.set_setpoints(Setpoints(22, 26)), office.set_setpoints(Setpoints(18, 27)))
        numbers = ("limit", "target", "low", "high")
        assert [float(home.states[name]) for name in numbers] == [1.2, 22, 18, 27]
        assert home.states["heat_pump"] == "Blocked"
        await asyncio.gather(limit.release(), hall.release(), office.release())
        assert [float(home.states[name]) for name in numbers] == [5, 20, 20, 24]


async def test_each_mistake_gives_its_cause_and_its_fix(home, tmp_path):
    async with running(HomeAssistantDriver, **home.settings) as link:
        await failure(
            link.device({"entity": "sensor.lamp_powr"}).read_power_w, "Did you mean 'sensor.lamp_power'?"
        )
        await failure(link.device({"entity": "sensor.lamp_energy"}).read_power_w, "Choose one in W or kW")
        with pytest.raises(DeviceError, match=r"no entity switch\.gone"):
            await link.device({"entity": "switch.gone"}).switch(True)
    (tmp_path / "token").write_text("wrong")
    async with running(HomeAssistantDriver, url=home.url, token={"file": str(tmp_path / "token")}) as link:
        await failure(link.ready, "refuses the token")


def test_discover_and_probe(home, tmp_path):
    Daemon(tmp_path, site(home))
    listed = run_ems("discover", "ha", cwd=tmp_path).stdout
    assert '# lamp_power: 0.25 kW\nmeter = { link = "ha", power = "sensor.lamp_power" }' in listed
    assert "lamp_energy" not in listed
    assert "2 of 2 devices answer" in run_ems("check", "--probe", cwd=tmp_path).stdout


def test_the_daemon_reads_switches_outlives_a_restart_and_notices_an_unavailable_entity(home, tmp_path):
    daemon = Daemon(tmp_path, site(home))

    def reads(power_w):
        return daemon.metric("ems_asset_power_watts", 'name="lamp"') == approx(power_w)

    with daemon.running() as process:
        wait_for(lambda: reads(250), "the first reading")
        daemon.command("force", target="lamp", state="off")
        wait_for(lambda: home.states["lamp"] == "OFF", "the cut")

        home.stop()
        daemon.command("replan")
        wait_for(lambda: daemon.says("Link 'ha' is down"), "the loss of the link")
        daemon.command("force", target="lamp", state="on")
        home.set("power", "0.4")
        home.start()
        wait_for(lambda: home.states["lamp"] == "ON", "the order that was given meanwhile")
        wait_for(lambda: reads(400), "a reading after the restart", 200)

        home.set("up", "offline")
        wait_for(lambda: daemon.says("sensor.lamp_power is unavailable"), "the unavailable entity")
        assert daemon.metric("ems_device_up", 'role="meter"') == 0
        home.set("up", "online")
        daemon.command("force", target="lamp", state="off")
        wait_for(lambda: home.states["lamp"] == "OFF", "the second cut")
        process.terminate()
        assert (process.wait(90), home.states["lamp"]) == (0, "ON")
