import json
import re
import shutil
import ssl
import subprocess

import aiomqtt
import pytest
from jinja2 import Template
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from ems.service.mqtt.topics import Topics, identifier
from tests.mosquitto import Mosquitto
from tests.operate.harness import FLEET, TARIFF, operated, operator_at, running, until
from tests.support import ROOT, free_port

SAFE = json.dumps({"id": "old", "command": "mode", "mode": "safe"})


@pytest.mark.parametrize("mqtt", ['version = "3.1.1"', 'version = "5"'])
async def test_a_retained_command_is_ignored(tmp_path, broker, mqtt):
    async with operator_at(broker) as early:
        await early.client.publish("ems/test/command", SAFE, qos=1, retain=True)
    async with operated(tmp_path, broker, mqtt=mqtt) as (_, operator):
        if "5" in mqtt:
            await operator.client.publish("ems/test/command", SAFE, qos=1, retain=True)
        assert (await operator.send("overrides"))["mode"] == "auto"


async def test_an_id_acts_once_even_across_a_restart(tmp_path, broker):
    async with operated(tmp_path, broker) as (building, operator):
        await operator.send_raw(SAFE)
        await operator.send("mode", mode="auto")
        await operator.send("force", id="kept", target="pcs-01", state="on")
        assert (await operator.send_raw(SAFE))["repeated"]
        assert building.daemon.orders.mode == "auto"
    async with operated(tmp_path, broker) as (building, operator):
        assert (await operator.send_raw(SAFE))["repeated"]
        await building.run_for(24)
        assert building.room.on.tolist() == [True, False, False]


async def test_junk_and_a_flood_do_not_hold_up_the_cycle(tmp_path, broker):
    async with operated(tmp_path, broker) as (building, operator):
        assert "not valid JSON" in (await operator.send_raw(b"{"))["error"]
        assert (
            "64 KiB"
            in (await operator.send_raw(json.dumps({"command": "replan", "id": "x" * 70000})))["error"]
        )
        times_s = []
        building.daemon.on_cycle.append(lambda record: times_s.append(record.time_s))
        for _ in range(3):
            for _ in range(1000):
                await operator.client.publish("ems/test/command", b'{"command": "nonsense"}')
            await building.run_for(6)
        assert [time_s - times_s[0] for time_s in times_s] == [0, 360, 720]
        assert (await operator.send("mode", mode="safe"))["ok"]
        assert len(operator.replies) < 3000


async def test_control_goes_on_without_the_broker_and_the_topics_come_back(tmp_path):
    broker = Mosquitto(tmp_path, port=free_port())
    async with running(tmp_path, f"{TARIFF}{FLEET}[mqtt]\nport = {broker.port}") as building:
        await until(lambda: "mqtt" in building.daemon.alarms.active)
        await building.run_for(24)
        assert not building.room.on.any()
        for _ in range(2):
            with broker:
                async with operator_at(broker) as operator:
                    await operator.sees("online")
                    assert operator.json("plan")["steps"]
                    assert operator.json("alarms") == {"alarms": []}
                    assert len(operator.json("state")["assets"][0]["laptops"]) == 3
                    assert (await operator.send("overrides"))["ok"]


async def test_a_late_will_of_an_earlier_connection_is_corrected(tmp_path, broker):
    async with operated(tmp_path, broker) as (_, operator):
        await operator.client.publish("ems/test/status", "offline", qos=1, retain=True)
        await until(lambda: b"offline" in [message.payload for message in operator.messages])
        await operator.sees("online")


async def test_a_dry_run_leaves_the_real_daemon_its_topics(tmp_path, broker):
    async with operated(tmp_path, broker) as (_, operator):
        async with operated(tmp_path, broker, root="ems/test/dry-run", dry_run=True) as (dry, its_operator):
            await operator.send("mode", mode="safe")
            assert (await its_operator.send("overrides"))["mode"] == "auto"
            await dry.run_for(24)
            assert dry.room.on.all()
        await operator.send("overrides")
        assert len(operator.replies) == 2
        assert {m.payload for m in operator.messages if m.topic.value == "ems/test/status"} == {b"online"}


async def test_an_mqtt_5_request_is_answered_where_it_asks(tmp_path, broker):
    async with (
        operated(tmp_path, broker),
        operator_at(broker, protocol=aiomqtt.ProtocolVersion.V5) as operator,
    ):
        for topic in ("ems/test/state", "my/answers"):
            properties = Properties(PacketTypes.PUBLISH)
            properties.ResponseTopic, properties.CorrelationData = topic, b"42"
            await operator.send_raw(b'{"command": "overrides"}', properties=properties)
        (answer,) = await until(lambda: [m for m in operator.messages if m.topic.value == "my/answers"])
        assert answer.properties.CorrelationData == b"42"
        assert "assets" in operator.json("state")


@pytest.fixture
def guarded_broker(tmp_path):
    """The shipped example: TLS, passwords and the access list."""
    if not (shutil.which("openssl") and shutil.which("mosquitto_passwd")):
        pytest.skip("needs openssl and mosquitto_passwd")
    (tmp_path / "certs").mkdir()
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=broker -addext subjectAltName=IP:127.0.0.1"
    files = ["-keyout", "certs/broker.key", "-out", "certs/broker.crt"]
    subprocess.run([*request.split(), *files], cwd=tmp_path, check=True, capture_output=True)
    (tmp_path / "passwords").write_text("".join(f"{u}:{u}-secret\n" for u in ("ems", "operator", "viewer")))
    subprocess.run(["mosquitto_passwd", "-U", tmp_path / "passwords"], check=True, capture_output=True)
    shutil.copy(ROOT / "config/mosquitto/acl", tmp_path)
    example = (ROOT / "config/mosquitto/predis-ems.conf").read_text().replace("/etc/mosquitto", str(tmp_path))
    lines = [line for line in example.splitlines() if not line.startswith(("listener", "allow_anonymous"))]
    with Mosquitto(tmp_path, *lines, anonymous=False) as started:
        yield started


def guarded_site(broker, version):
    login = 'username = "ems"\npassword.env = "BROKER_PASSWORD"\nca_file = "certs/broker.crt"'
    return f'{TARIFF}{FLEET}[mqtt]\nport = {broker.port}\nversion = "{version}"\n{login}'


@pytest.mark.parametrize("version", ["3.1.1", "5"])
async def test_over_tls_only_operators_command(tmp_path, guarded_broker, monkeypatch, version):
    def log_in(user):
        tls = ssl.create_default_context(cafile=tmp_path / "certs/broker.crt")
        return operator_at(
            guarded_broker, "ems/lab", username=user, password=f"{user}-secret", tls_context=tls
        )

    monkeypatch.setenv("BROKER_PASSWORD", "ems-secret")
    async with (
        running(tmp_path, guarded_site(guarded_broker, version), name="lab") as building,
        log_in("viewer") as viewer,
        log_in("operator") as operator,
    ):
        await viewer.sees("online")
        await viewer.client.publish("ems/lab/command", SAFE, qos=1)
        await operator.send("force", target="pcs-03", state="on")
        await building.run_for(24)
        assert building.room.on.tolist() == [False, False, True]
        await until(lambda: viewer.json("values/pcs") and viewer.json("plan") and viewer.json("alarms"))


async def test_a_wrong_password_is_named_and_not_shown(tmp_path, guarded_broker, monkeypatch, caplog):
    monkeypatch.setenv("BROKER_PASSWORD", "hunter2-wrong")
    async with running(tmp_path, guarded_site(guarded_broker, "5"), name="lab") as building:
        alarm = await until(lambda: building.daemon.alarms.active.get("mqtt"))
    assert "refuses the login" in alarm.message
    assert "hunter2" not in caplog.text


def test_names_that_look_alike_stay_apart():
    names = ["a/#", "a_#", "a+", "a%2B", "A", "a", "a b", "a-b", "é", "è", "a/dry-run"]
    assert len({identifier(name) for name in names}) == len(names)
    assert all(re.fullmatch(r"[a-z0-9_]+", identifier(name)) for name in names)
    assert len({Topics(name, dry).root for name in names for dry in (False, True)}) == 2 * len(names)
    assert Topics("a/#").root == "ems/a%2F%23"
    assert Topics("Salle été").root == "ems/Salle été"


EVERY_KIND = """
[[battery]]
name = "{{ 1 }}"
capacity_wh = 5000
[[zone]]
name = "<script>"
heat_w = 2000
min_c = 42
tank.volume_l = 250
[[shiftable]]
name = "a/#"
power_w = 900
energy_wh = 900
windows = [{ from = "09:00", to = "23:00" }]
"""


async def test_home_assistant_gets_working_sensors_and_controls(tmp_path, broker):
    gone = f"homeassistant/sensor/ems_{identifier('x/+')}/gone-soc/config"
    async with operator_at(broker) as early:
        await early.client.publish(gone, "{}", qos=1, retain=True)
    site = {"text": TARIFF + FLEET + EVERY_KIND, "name": "x/+", "root": "ems/x%2F%2B"}
    async with (
        operated(tmp_path, broker, **site) as (building, _),
        operator_at(broker, site["root"]) as operator,
    ):
        await until(lambda: operator.json(f"values/{identifier('pcs-03')}") and not operator.latest.get(gone))
        await operator.send("overrides")
        configs = {
            t: json.loads(p) for t, p in operator.latest.items() if t.startswith("homeassistant/") and p
        }
        assert all(re.fullmatch(r"homeassistant/\w+/[\w-]+/[\w-]+/config", t, re.ASCII) for t in configs)
        assert len({config["unique_id"] for config in configs.values()}) == len(configs)
        named = {config["name"]: config for config in configs.values()}

        def shown(name):
            values = json.loads(operator.latest[named[name]["state_topic"]])
            return Template(named[name]["value_template"]).render(value_json=values)

        assert all(shown(name) not in ("", "None") for name in named if "state_topic" in named[name])
        assert {"{{ 1 }} charge", "<script> temperature", "a/# power"} <= set(named)
        energy = [
            named["Import energy"][key] for key in ("device_class", "state_class", "unit_of_measurement")
        ]
        assert energy == ["energy", "total_increasing", "kWh"]

        assert (await operator.send_raw(named["a/#"]["payload_on"]))["ok"]
        await building.run_for(30)
        assert building.truth.equipment["a/#"].power_w == 900
        await until(lambda: shown("a/#") == "on" and float(shown("Load energy")) > 0.4)
        assert (shown("a/# power"), shown("a/# power source")) == ("900.0", "meter")
        # It is published to a tenth of a watt.
        assert float(shown("Grid power")) == pytest.approx(building.truth.grid_w, rel=0.1, abs=0.1)
        (hold,) = (config for name, config in named.items() if name.endswith(" hold now"))
        assert (await operator.send_raw(hold["payload_press"]))["override"]["action"] == "hold"
        await operator.send_raw(Template(named["Mode"]["command_template"]).render(value="safe"))
        await until(lambda: shown("Mode") == "safe")

        operator.latest.clear()
        await operator.client.publish("homeassistant/status", "online")
        await until(lambda: set(configs) <= set(operator.latest))


async def test_a_large_fleet_is_one_state_message_and_few_entities(tmp_path, broker):
    async with operated(tmp_path, broker, TARIFF + FLEET.replace("count = 3", "count = 1500")) as (
        _,
        operator,
    ):
        await until(lambda: operator.json("values/pcs"))
        assert len(operator.json("state")["assets"][0]["laptops"]) == 1500
        assert len(operator.latest) < 40
