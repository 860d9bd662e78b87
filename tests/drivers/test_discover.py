"""`ems discover`: what it prints is pasted into a site, and must work there."""

import asyncio
import json
import sys
import tomllib
from importlib.metadata import entry_points

import aiomqtt
import pytest

from ems.cli import main
from tests.drivers.bacnet import controller
from tests.drivers.home_assistant import FakeHomeAssistant
from tests.drivers.plant import serving, sunspec, unit
from tests.drivers.test_p1 import Meter
from tests.drivers.wire import Tcp, build
from tests.mosquitto import Mosquitto
from tests.support import free_port


@pytest.fixture
def discover(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command():
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, "".join(capsys.readouterr())

    async def run(line):
        monkeypatch.setattr(sys, "argv", ["ems", "discover", *line.split()])
        return await asyncio.to_thread(command)

    return run


def pasted(result):
    """Each printed role and its keys, once the printed link's driver has accepted them."""
    status, text = result
    assert status == 0, text
    table, _, rest = text.partition("\n\n")
    (settings,) = tomllib.loads(table)["link"]
    name, driver = settings.pop("name"), entry_points(group="ems.drivers")[settings.pop("driver")].load()
    link = build(driver, **settings)
    lines = [line for text in rest.splitlines() for line in tomllib.loads(text).items()]
    for _, keys in lines:
        assert keys.pop("link") == name
        link.device(keys)
    return lines


async def test_home_assistant(discover, tmp_path):
    async with FakeHomeAssistant(tmp_path) as home:
        await home.set("sensor.grid", 1.2, "kW", friendly_name="Grid\n[grid]\x1b[2J")
        await home.set("sensor.humidity", 40, "%")
        await home.set("sensor.bank", 40, "%", device_class="battery")
        await home.set("switch.lamp", "on")
        result = await discover(f"{home.settings['url']} --token-file token")
        assert pasted(result) == [
            ("sensor", {"soc": "sensor.bank"}),
            ("meter", {"power": "sensor.grid"}),
            ("outlet", {"switch": "switch.lamp"}),
        ]
        assert "# Grid [grid] [2J: 1.2 kW" in result[1]
        link = f'name = "ha"\ndriver = "home-assistant"\nurl = "{home.settings["url"]}"\ntoken.file = "token"'
        (tmp_path / "site.toml").write_text(f"[[link]]\n{link}\n[[load]]\nname = 'not finished'")
        first = json.loads((await discover("ha --json"))[1])["devices"][0]
        assert first["roles"] == {"sensor": {"link": "ha", "soc": "sensor.bank"}}
        home.token_file.write_text("wrong")
        status, text = await discover("ha")
        assert (status, "refuses the token" in text, home.calls) == (1, True, [])


async def test_bacnet(discover):
    async with controller() as (settings, _):
        result = await discover(f"bacnet://127.0.0.1:{settings['port']}")
    assert "# duct (analog-input,3): 90 pascals" in result[1]
    assert pasted(result) == [
        ("meter", {"power": "analog-input,1"}),
        ("sensor", {"temperature": "analog-input,2"}),
        ("thermostat", {"heating": "analog-output,2"}),
        ("sensor", {"temperature": "analog-value,1"}),
        ("thermostat", {"cooling": "analog-value,1"}),
        ("outlet", {"switch": "binary-output,1"}),
    ]


async def test_sunspec(discover):
    port, models = free_port(), {103: {"W": 1234, "W_SF": 0, "St": 4}, 123: {}}
    async with serving(port, unit(sunspec(models), 40000, number=3)):
        result = await discover(f"modbus://127.0.0.1:{port} --unit 3")
    keys = {"unit": 3, "profile": "sunspec-inverter"}
    assert pasted(result) == [("meter", keys), ("control", keys)]
    assert "models 1, 103, 123" in result[1] and "1234 W" in result[1]


async def test_mqtt(discover, tmp_path):
    plug = {"friendly_name": "desk", "definition": {"exposes": [{"type": "switch"}, {"property": "power"}]}}
    announced = {"~": "esp", "stat_t": "~/flow", "unit_of_meas": "kW", "val_tpl": "{{ value_json.now }}"}
    retained = {
        "zigbee2mqtt/bridge/devices": json.dumps([{"definition": None}, plug]),
        "zigbee2mqtt/desk": '{"power": 5}',
        "tele/boiler/LWT": "Online",
        "homeassistant/sensor/esp/config": json.dumps(announced),
        "homeassistant/sensor/broken/config": "[1]",
        "cellar/temperature": "11.5",
    }
    with Mosquitto(tmp_path) as broker:
        async with aiomqtt.Client(broker.host, broker.port) as client:
            for topic, payload in retained.items():
                await client.publish(topic, payload, qos=1, retain=True)
        lines = pasted(await discover(f"mqtt://127.0.0.1:{broker.port} --seconds 1.5"))
    desk, boiler = (
        {"profile": "zigbee2mqtt-plug", "topic": "zigbee2mqtt/desk"},
        {"profile": "tasmota-plug", "topic": "boiler"},
    )
    assert lines == [
        *((role, keys) for keys in (desk, boiler) for role in ("outlet", "meter")),
        ("meter", {"power": {"topic": "esp/flow", "key": "now", "scale": 1000}}),
        ("sensor", {"temperature": {"topic": "cellar/temperature"}}),
    ]


async def test_p1(discover):
    async with Tcp(meter := Meter()) as wire:
        speaking = asyncio.create_task(meter.speak(wire))
        assert pasted(await discover(f"p1://127.0.0.1:{wire.number}")) == [("meter", {"currents": False})]
        speaking.cancel()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("ftp://127.0.0.1", "modbus://HOST"),
        ("modbus://", "not an address"),
        ("modbus://127.0.0.0/24", "one host"),
        ("mqtt://me:secret@127.0.0.1", "holds a login"),
        ("http://127.0.0.1:1", "--token-file"),
        ("modbus://127.0.0.1:1 --mac 3", "--mac means nothing"),
        ("roof", "give an address"),
    ],
)
async def test_bad_input(discover, line, words):
    status, text = await discover(line)
    assert (status, words in text, "secret" in text) == (2, True, False), text
