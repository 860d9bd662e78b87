"""The driver on a real mosquitto. The devices' messages follow their makers' documentation."""

import asyncio
import contextlib
import math
import subprocess

import aiomqtt
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.mqtt import MqttDriver, payloads
from drivers.mqtt.settings import NumberSource
from ems.clock import ManualClock
from ems.devices import DeviceError, Reading
from ems.errors import InputError
from tests.drivers.wire import build, eventually, failure, offers, running, until
from tests.mosquitto import Mosquitto


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@contextlib.asynccontextmanager
async def peer(broker, answers=None):
    """A client that notes every message, and answers those that it is told to."""

    async def serve():
        async for message in client.messages:
            client.heard.append((message.topic.value, message.payload.decode()))
            for answer in (answers or {}).get(client.heard[-1], ()):
                await client.publish(*answer)

    async with aiomqtt.Client(broker.host, broker.port) as client:
        client.heard = []
        await client.subscribe("#")
        task = asyncio.create_task(serve())
        yield client
        task.cancel()


SHELLY_STATUS = ("d/status/switch:0", '{"id":0,"source":"init","output":true,"apower":45.3,"voltage":231.2}')
Z2M_STATUS = ("d", '{"linkquality":96,"power":45.3,"state":"ON"}')
TASMOTA_STATUS = ("stat/d/STATUS10", '{"StatusSNS":{"Time":"2026-01-05T10:00:00","ENERGY":{"Power":45.3}}}')
PLUGS = {
    "zigbee2mqtt-plug": (
        {("d/get", '{"power": ""}'): [Z2M_STATUS]},
        [("d/set", '{"state": "ON"}'), ("d/set", '{"state": "OFF"}')],
    ),
    "tasmota-plug": (
        {("cmnd/d/Status", "10"): [TASMOTA_STATUS], ("cmnd/d/POWER", ""): [("stat/d/POWER", "ON")]},
        [("cmnd/d/POWER", "ON"), ("cmnd/d/POWER", "OFF"), ("cmnd/d/TimedPower1", "600000,OFF")],
    ),
    "shelly-plug": (
        {("d/command/switch:0", "status_update"): [SHELLY_STATUS]},
        [("d/command/switch:0", word) for word in ("on", "off", "off,600")],
    ),
    "shelly-gen1-plug": (
        {("d/command", "update"): [("d/relay/0", "on"), ("d/relay/0/power", "45.30")]},
        [("d/relay/0/command", "on"), ("d/relay/0/command", "off")],
    ),
}


@pytest.mark.parametrize("profile", PLUGS)
async def test_plugs(broker, profile):
    answers, commands = PLUGS[profile]
    async with (
        peer(broker, answers) as far,
        running(MqttDriver, port=broker.port, clock=ManualClock(5)) as link,
    ):
        plug = link.device({"profile": profile, "topic": "d"})
        assert (await plug.read_power_w(), await plug.read_switch()) == (Reading(45.3, 5), Reading(True, 5))
        await plug.switch(True)
        await plug.switch(False)
        if "TimedSwitch" in offers(plug):
            await plug.switch_off_for(599.5)
        await until(lambda: far.heard[-len(commands) :] == commands)


@pytest.mark.parametrize(
    ("profile", "message", "protocol"),
    [
        ("zigbee2mqtt-meter", Z2M_STATUS, "PowerMeter"),
        ("zigbee2mqtt-thermometer", ("d", '{"battery":90,"temperature":45.3}'), "Thermometer"),
        ("tasmota-meter", ("tele/d/SENSOR", '{"ENERGY":{"Total":3.2,"Power":45.3}}'), "PowerMeter"),
        ("shelly-meter", ("d/status/em:0", '{"id":0,"a_act_power":1,"total_act_power":45.3}'), "PowerMeter"),
    ],
)
async def test_sensors(broker, profile, message, protocol):
    async with peer(broker) as far, running(MqttDriver, port=broker.port) as link:
        sensor = link.device({"profile": profile, "topic": "d"})
        await link.ready()
        await far.publish(*message)
        read = sensor.read_power_w if protocol == "PowerMeter" else sensor.read_temperature_c
        assert ((await read()).value, offers(sensor)) == (45.3, {protocol})


async def test_a_battery_with_a_set_point(broker):
    keys = {
        "soc": {"topic": "bank", "key": "packs.0.soc", "scale": 0.01},
        "setpoint": {"topic": "bank/set", "payload": '{"kw": {value}}', "scale": -1000},
        "release": {"topic": "bank/set", "payload": "auto"},
        "revert_s": 60,
    }
    async with peer(broker) as far, running(MqttDriver, port=broker.port) as link:
        bank = link.device(keys)
        assert offers(bank) == {"BatterySensor", "PowerControl", "Reverting", "Releasable"}
        await bank.set_power_w(1234.4)
        await bank.set_power_w(0)
        await bank.release()
        await until(lambda: [payload for _, payload in far.heard] == ['{"kw": -1.234}', '{"kw": 0}', "auto"])
        await far.publish("bank", '{"packs": [{"soc": "50"}]}')
        assert (await eventually(bank.read_battery)).value.soc == 0.5
        async with peer(broker) as late:
            await late.publish("end", "")
            await until(lambda: late.heard)
            assert late.heard == [("end", "")], "no command is retained"


async def test_retained_old_and_unavailable_values_are_not_fresh(broker):
    async with peer(broker) as far:
        await far.publish("m", '{"w": 99}', qos=1, retain=True)
        async with running(MqttDriver, port=broker.port, clock=ManualClock(5), timeout_s=0.05) as link:
            read = link.device({"power": {"topic": "m", "key": "w"}}).read_power_w
            await failure(read, "only a retained value")
            await far.publish("m", '{"w": 0}', retain=True)
            assert await eventually(read) == Reading(0, 5)
            await link.clock.advance(900)
            await far.publish("m", '{"linkquality": 3}', qos=1)
            assert await read() == Reading(0, 5)
            for value, words in [
                ("null", "'null' is not"),
                ("NaN", "'NaN' is not"),
                ("true", "'true' is not"),
                ("4294967295", "`scale`"),
            ]:
                await far.publish("m", f'{{"w": {value}}}')
                await failure(read, words)


async def test_a_dry_run_asks_but_does_not_switch(broker):
    answers, _ = PLUGS["shelly-plug"]
    async with peer(broker, answers) as far, running(MqttDriver, port=broker.port, read_only=True) as link:
        plug = link.device({"profile": "shelly-plug", "topic": "d"})
        for call in (plug.switch(False), plug.switch_off_for(5)):
            with pytest.raises(DeviceError, match="dry run"):
                await call
        await plug.read_power_w()
        assert [payload for topic, payload in far.heard if "command" in topic] == ["status_update"]


async def test_recovers_with_the_broker_and_replays_no_command(broker):
    answers, _ = PLUGS["shelly-plug"]
    broker.stop()
    async with running(MqttDriver, port=broker.port, clock=ManualClock(0), timeout_s=0.3) as link:
        plug = link.device({"profile": "shelly-plug", "topic": "d"})
        for time_s in (0, 100):
            await failure(lambda: plug.switch(False), "Check that it runs")
            broker.start()
            async with peer(broker, answers) as far:
                await eventually(plug.read_power_w, Reading(45.3, time_s).__eq__)
                assert "off" not in [payload for _, payload in far.heard]
            broker.stop()
            await link.clock.advance(100)


async def test_tls_and_a_password(tmp_path, certificate):
    cert, key = certificate
    secure = Mosquitto(
        tmp_path, f"certfile {cert}", f"keyfile {key}", f"password_file {tmp_path}/users", anonymous=False
    )
    subprocess.run(["mosquitto_passwd", "-b", "-c", tmp_path / "users", "ems", "sesame"], check=True)
    (tmp_path / "password").write_text("wrong")
    login = {"port": secure.port, "username": "ems", "password": {"file": tmp_path / "password"}}
    with secure:
        async with running(MqttDriver, tls=True, **login) as link:
            await failure(link.ready, "certificate verify failed")
        async with running(MqttDriver, ca_file=cert, **login) as link:
            await failure(link.ready, "Check `username` and `password`")
            (tmp_path / "password").write_text("sesame")
            await eventually(link.ready)


@given(st.binary() | st.text('{}[]":,aw01e9.-').map(str.encode), st.sampled_from([None, "w", "0.a"]))
def test_any_payload_gives_a_finite_number_or_a_reason(payload, key):
    with contextlib.suppress(ValueError, LookupError):
        assert math.isfinite(payloads.number(payload, NumberSource(topic="t", key=key)))


@pytest.mark.parametrize("payload", [b"[" * 60000, b" " * 70000 + b'{"w": 1}'], ids=["deep", "large"])
def test_deep_or_large_payloads_are_skipped(payload):
    with pytest.raises(LookupError):
        payloads.number(payload, NumberSource(topic="t", key="w"))


def test_settings():
    link = build(MqttDriver)
    assert "TimedSwitch" not in offers(link.device({"profile": "tasmota-plug", "topic": "d", "timer": False}))
    for keys, words in [
        ({"topic": "d"}, "describes nothing"),
        ({"profile": "tasmota", "topic": "d"}, "Did you mean 'tasmota-plug'"),
        ({"profile": "tasmota-plug"}, "needs the device's `topic`"),
        ({"profile": "tasmota-plug", "topic": "#"}, "not one topic"),
        ({"setpoint": {"topic": "d", "payload": "5"}}, "needs {value}"),
        ({"power": {"topic": "d", "kye": "w"}}, "Did you mean 'key'"),
    ]:
        with pytest.raises(InputError, match=words):
            link.device(keys)


@pytest.mark.parametrize(("profile", "power_w"), [("tasmota-plug", 45), ("tasmota-meter", 45 + 300 - 20)])
async def test_a_list_of_powers_is_a_plugs_first_relay_or_a_meters_phases(broker, profile, power_w):
    answer = ("stat/d/STATUS10", '{"StatusSNS":{"ENERGY":{"Power":[45,300,-20]}}}')
    async with (
        peer(broker, {("cmnd/d/Status", "10"): [answer]}),
        running(MqttDriver, port=broker.port) as link,
    ):
        assert (await link.device({"profile": profile, "topic": "d"}).read_power_w()).value == power_w


async def test_a_current_takes_the_sign_of_its_phases_power(broker):
    status = (
        '{"a_current":4,"a_act_power":900,"b_current":2,"b_act_power":-450,"c_current":0,"c_act_power":0}'
    )
    answers = {("d/command", "status_update"): [("d/status/em:0", status)]}
    async with peer(broker, answers), running(MqttDriver, port=broker.port) as link:
        meter = link.device({"profile": "shelly-meter", "topic": "d"})
        assert (await meter.read_currents_a()).value == (4, -2, 0)
