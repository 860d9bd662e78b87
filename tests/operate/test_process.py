"""`ems run` as systemd and an operator meet it: signals, the notify socket, reloads and `ems ctl`."""

import asyncio
import json
import re
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import aiomqtt
import pytest

from tests.operate.harness import FLEET, TARIFF, ems_process, operator_at, until
from tests.support import ROOT, run_ems

PLACE = '[site]\nname = "test"\ntimezone = "Europe/Paris"\n'


def write_site(folder, broker, plugs=("lamp", "fan"), more=""):
    """Sheddable loads behind MQTT plugs, so that the broker hears every switching."""
    loads = "".join(
        f'[[load]]\nname = "{name}"\nsheddable = true\ngenerated = {{ profile = "home", mean_w = 50 }}\n'
        f'[load.outlet]\nlink = "plugs"\nswitch.topic = "plug/{name}"\n'
        f'state = {{ topic = "state/{name}", ask.topic = "ask/{name}" }}\n'
        for name in plugs
    )
    link = f'[[link]]\nname = "plugs"\ndriver = "mqtt"\nport = {broker.port}\n'
    (folder / "site.toml").write_text(f"{PLACE}{TARIFF}{more}\n{loads}{link}[mqtt]\nport = {broker.port}\n")


def switched(operator, name):
    return [m.payload.decode() for m in operator.messages if m.topic.value == f"plug/{name}"]


@pytest.fixture
async def plugs(broker):
    """They say their state when asked."""

    async def serve():
        states = {}
        async for message in client.messages:
            kind, name = message.topic.value.split("/")
            if kind == "plug":
                states[name] = message.payload
            else:
                await client.publish(f"state/{name}", states.get(name, "OFF"))

    async with aiomqtt.Client(broker.host, broker.port) as client:
        await client.subscribe([("plug/+", 0), ("ask/+", 0)])
        serving = asyncio.create_task(serve())
        yield
        serving.cancel()


class NotifySocket:
    def __init__(self, path):
        self.socket, self._heard = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM), []
        self.socket.bind(path)
        self.socket.setblocking(False)
        asyncio.get_running_loop().add_reader(self.socket, self._read)

    def _read(self):
        self._heard += self.socket.recv(4096).decode().splitlines()

    def count(self, item):
        return self._heard.count(item)

    @property
    def states(self):
        return [item for item in self._heard if item in ("READY=1", "RELOADING=1", "STOPPING=1")]

    def close(self):
        asyncio.get_running_loop().remove_reader(self.socket)
        self.socket.close()


@pytest.fixture
async def systemd(tmp_path):
    name = f"ems-test-{abs(hash(tmp_path))}"
    listener = NotifySocket(f"\0{name}")
    listener.environment = {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "200000"}
    yield listener
    listener.close()


async def test_a_service_from_start_through_reloads_to_stop(tmp_path, broker, plugs, systemd):
    async def reload(ready):
        process.send_signal(signal.SIGHUP)
        await until(lambda: systemd.count("READY=1") == ready)
        await until(lambda: operator.latest["ems/test/status"] == b"online")

    write_site(tmp_path, broker)
    async with operator_at(broker) as operator:
        with ems_process(tmp_path, "run", **systemd.environment) as process:
            await operator.sees("online")
            await until(lambda: systemd.count("WATCHDOG=1") > 2)
            for name in ("lamp", "fan"):
                await operator.send("force", target=name, state="off")
            await until(lambda: switched(operator, "lamp")[-1:] == switched(operator, "fan")[-1:] == ["OFF"])
            before = len(switched(operator, "lamp"))

            (tmp_path / "site.toml").write_text(f"{PLACE}[tarif]\n")
            await reload(ready=2)
            (alarm,) = await until(lambda: operator.json("alarms")["alarms"])
            assert "Did you mean 'tariff'" in alarm["message"]

            write_site(tmp_path, broker, more="import_fee_per_kwh = 5.0")
            await reload(ready=3)
            await until(lambda: operator.json("state")["import_price"] > 5)
            assert operator.json("alarms") == {"alarms": []}
            assert "ON" not in switched(operator, "lamp")[before:]

            write_site(tmp_path, broker, plugs=["lamp"])
            await reload(ready=4)
            await until(lambda: len(operator.json("state")["assets"]) == 1)
            assert [each["target"] for each in operator.json("state")["overrides"]] == ["lamp"]
            await until(lambda: switched(operator, "lamp")[-1] == "OFF")
            assert switched(operator, "fan")[-1] == "ON"

            process.terminate()
            await operator.sees("offline")
            await until(lambda: process.poll() is not None)
            assert process.returncode == 0
            assert switched(operator, "lamp")[-1] == "ON"
    assert systemd.states == ["READY=1", *["RELOADING=1", "READY=1"] * 3, "STOPPING=1"]
    assert "lamp off (held by an operator)" in process.log.read_text().replace(", fan", "")
    assert "Traceback" not in process.log.read_text()


async def test_after_a_kill_it_is_offline_and_its_orders_come_back(tmp_path, broker, plugs):
    write_site(tmp_path, broker)
    async with operator_at(broker) as operator:
        with ems_process(tmp_path, "run") as process:
            await operator.sees("online")
            await operator.send("force", target="lamp", state="off")
            process.kill()
            await operator.sees("offline")
        operator.messages.clear()
        with ems_process(tmp_path, "run") as process:
            await until(lambda: switched(operator, "lamp")[-1:] == ["OFF"])
            assert switched(operator, "lamp")[0] == "ON"
            process.send_signal(signal.SIGINT)
            await until(lambda: process.poll() is not None)
            await operator.sees("offline")
            assert (process.returncode, switched(operator, "lamp")[-1]) == (0, "ON")


async def test_a_signal_during_the_imports_still_ends_in_the_safe_state(tmp_path, broker, plugs):
    write_site(tmp_path, broker)
    async with operator_at(broker) as operator:
        with ems_process(tmp_path, "run") as process:
            await until(lambda: "numpy" in Path(f"/proc/{process.pid}/maps").read_text())
            process.terminate()
            await until(lambda: process.poll() is not None)
        assert (process.returncode, switched(operator, "lamp")[-1]) == (0, "ON")
    assert "Traceback" not in process.log.read_text()


async def test_ctl(tmp_path, broker):
    async def ctl(line):
        return await asyncio.to_thread(run_ems, "ctl", *line.split(), cwd=tmp_path)

    (tmp_path / "site.toml").write_text(f"{PLACE}{TARIFF}{FLEET}[mqtt]\nport = {broker.port}\n")
    unanswered = await ctl("replan --timeout 0.5")
    assert (unanswered.returncode, "No answer under ems/test/" in unanswered.stderr) == (1, True)
    async with operator_at(broker) as operator:
        with ems_process(tmp_path, "run") as process:
            await operator.sees("online")
            assert "pcs-03 is held off until" in (await ctl("site.toml force pcs-03 off --for 30m")).stdout
            elsewhere = await ctl(f"test --mqtt 127.0.0.1:{broker.port} limit 1.5kW --json")
            assert json.loads(elsewhere.stdout)["override"]["import_w"] == 1500
            assert "pcs is to reach 80% by" in (await ctl("charge 80% --by 3h --user caretaker")).stdout
            assert '"user": "caretaker"' in process.log.read_text()
            refused = await ctl("force pcs-3 off")
            assert (refused.returncode, "Did you mean 'pcs-03'" in refused.stderr) == (1, True)
            assert re.search(r"pcs-03 +off +Held by an operator", (await ctl("status")).stdout)
        await operator.sees("offline")
    assert "is offline" in (await ctl("mode safe")).stderr


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("site.toml mdoe safe", "Did you mean 'mode'"),
        ("site.toml force pc03", "force TARGET STATE"),
        ("site.toml limit lots", "500W or 2kW"),
        ("demo replan --mqtt 127.0.0.1:x", "HOST:PORT"),
        ("site.toml replan", "Add an [mqtt] table"),
    ],
)
def test_ctl_explains_a_slip(tmp_path, line, said):
    (tmp_path / "site.toml").write_text(PLACE)
    result = run_ems("ctl", *line.split(), cwd=tmp_path)
    assert (result.returncode, said in result.stderr) == (2, True)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
@pytest.mark.parametrize(
    ("unit", "instance"), [("predis-ems.service",) * 2, ("predis-ems@.service", "predis-ems@lab.service")]
)
def test_the_units_are_valid_and_confined(tmp_path, unit, instance):
    def analyze(*words):
        return subprocess.run(
            ["systemd-analyze", *words, tmp_path / instance], capture_output=True, text=True
        )

    # `verify` wants the program to exist.
    text = (ROOT / "systemd" / unit).read_text().replace("/opt/predis-ems/bin/ems", shutil.which("true"))
    (tmp_path / instance).write_text(text)
    verified = analyze("verify")
    assert (verified.returncode, verified.stdout + verified.stderr) == (0, "")
    assert (
        float(re.search(r"exposure level.*: (\d+\.\d)", analyze("security", "--offline=true").stdout)[1]) <= 3
    )
