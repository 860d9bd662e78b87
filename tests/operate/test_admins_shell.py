"""What an admin meets beside an installed service: secrets, a broken site file, and a stuck daemon."""

import asyncio
import json
import os
import signal
import subprocess
import time
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from benchmarks.service.processes import find_program
from ems.cli import build_app
from ems.errors import InputError
from ems.site import load_site
from tests.mosquitto import Mosquitto
from tests.operate.harness import FLEET, TARIFF, ems_process, operated, operator_at, running, until
from tests.operate.test_desk import FORCE, open_desk
from tests.operate.test_process import PLACE
from tests.support import EMS, ROOT

LOGIN = 'username = "ems"\npassword.credential = "mqtt"\n'


async def ems(*words):
    words = list(map(str, words))
    return await asyncio.to_thread(CliRunner().invoke, build_app(words[0]), words)


def broker_with(folder, access):
    if not find_program("mosquitto_passwd"):
        pytest.skip("needs mosquitto_passwd")
    (folder / "acl").write_text(f"{access}\nuser root\ntopic readwrite #\n")
    (folder / "passwords").write_text("ems:right\nroot:right\n")
    subprocess.run(["mosquitto_passwd", "-U", folder / "passwords"], check=True, capture_output=True)
    (folder / "secrets").mkdir()
    (folder / "secrets/mqtt").write_text("right\n")
    return Mosquitto(folder, f"password_file {folder}/passwords", f"acl_file {folder}/acl", anonymous=False)


def shipped_access(site_name):
    return (ROOT / "config/mosquitto/acl").read_text().replace("lab", site_name)


@pytest.fixture(autouse=True)
def prompt_refusals(monkeypatch):
    for name, value in (("service.REFUSALS_EVERY_S", 0.02), ("client.RETURN_S", 1.0)):
        monkeypatch.setattr(f"ems.service.mqtt.{name}", value)


async def test_the_shipped_access_list_serves_a_name_with_a_digest_and_the_manuals_ctl(tmp_path):
    with broker_with(tmp_path, shipped_access("my-school")) as broker:
        text = f"{TARIFF}{FLEET}[mqtt]\nport = {broker.port}\n{LOGIN}"
        (site_file := tmp_path / "site.toml").write_text(PLACE.replace('"test"', '"my-school"') + text)
        async with (
            running(tmp_path, text, name="my-school") as building,
            operator_at(broker, "ems/my-school", username="root", password="right") as watcher,
        ):
            await until(lambda: any(topic.endswith("pcs-outlet/config") for topic in watcher.latest))
            assert "pcs-03" in (await ems("ctl", site_file, "status")).stdout
            assert "held on" in (await ems("ctl", site_file, "force", "pcs", "on")).stdout
            assert not building.daemon.alarms.active


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_a_refused_topic_raises_an_alarm_until_it_is_granted(tmp_path, monkeypatch, version):
    monkeypatch.setattr("ems.service.mqtt.service.OFFER_AGAIN_S", 0.3)
    without_entities = "user ems\ntopic readwrite ems/test/#\n"
    with broker_with(tmp_path, without_entities) as broker:
        text = f'{TARIFF}{FLEET}[mqtt]\nport = {broker.port}\nversion = "{version}"\n{LOGIN}'
        async with running(tmp_path, text) as building:
            alarms = building.daemon.alarms.active
            assert "such as homeassistant/" in (await until(lambda: alarms.get("mqtt:refused"))).message
            (tmp_path / "acl").write_text(shipped_access("test"))
            broker.running.send_signal(signal.SIGHUP)
            await until(lambda: not alarms)


async def test_a_service_through_a_typo_a_freeze_and_a_crash(tmp_path, monkeypatch):
    """The unit's commands, with the folders and variables that systemd would give them."""
    sites, state, runtime, given = (tmp_path / name for name in ("etc", "lib/site", "run", "credentials"))
    for folder in (sites, state, runtime, given):
        folder.mkdir(parents=True)
    monkeypatch.setattr("ems.service.last_good.INSTALLED_SITES", sites)
    monkeypatch.setattr("ems.service.last_good.INSTALLED_STATES", state.parent)
    unit = {"STATE_DIRECTORY": str(state), "RUNTIME_DIRECTORY": str(runtime)}
    site_file = sites / "site.toml"

    async def as_the_unit(*words, **more):
        options = {"env": os.environ | unit | more, "capture_output": True, "text": True}
        return await asyncio.to_thread(subprocess.run, [EMS, *words], **options)

    def lamp():
        return watcher.latest.get("plug/lamp")

    with broker_with(sites, f"{shipped_access('test')}\nuser ems\ntopic readwrite plug/#") as broker:
        (given / "secrets_mqtt").write_text("right")
        text = (
            f'{PLACE}{TARIFF}[[load]]\nname = "lamp"\nsheddable = true\n'
            'generated = { profile = "home", mean_w = 50 }\n'
            'outlet = { link = "plugs", switch.topic = "plug/lamp" }\n'
            f'[[link]]\nname = "plugs"\ndriver = "mqtt"\nport = {broker.port}\n{LOGIN}'
            f"[mqtt]\nport = {broker.port}\n{LOGIN}"
        )
        site_file.write_text(text)
        async with operator_at(broker, username="root", password="right") as watcher:
            with ems_process(tmp_path, "run", site_file, CREDENTIALS_DIRECTORY=str(given), **unit) as daemon:
                await watcher.sees("online")
                site_file.write_text(text.replace("[tariff]", "[tarif]"))
                refused = await as_the_unit("reload", MAINPID=str(daemon.pid))
                assert (refused.returncode, "Did you mean 'tariff'" in refused.stderr) == (1, True)

                daemon.send_signal(signal.SIGSTOP)
                late = await ems("ctl", site_file, "mode", "safe", "--timeout", 0.5)
                daemon.send_signal(signal.SIGCONT)
                assert (late.exit_code, "last version that ran" in late.stderr) == (1, True)
                assert "expired" in (await until(lambda: watcher.replies))[0]["error"]

                assert (await ems("ctl", site_file, "force", "lamp", "off")).exit_code == 0
                await until(lambda: lamp() == b"OFF")
                assert "force" in (await ems("history", site_file, "--table", "commands")).stdout
            # Killed. `ExecStopPost` is given no credentials, and cannot read the originals.
            (sites / "secrets/mqtt").unlink()
            site_file.write_text(text.replace("plug/lamp", "plug/another"))
            assert (await as_the_unit("release", site_file, SERVICE_RESULT="signal")).returncode == 0
            await until(lambda: lamp() == b"ON")


async def test_a_daemon_whose_clock_is_ahead_still_obeys_ctl(tmp_path, broker, monkeypatch):
    monkeypatch.setattr("ems.service.commands.desk.time", SimpleNamespace(time=lambda: time.time() + 3e7))
    async with operated(tmp_path, broker) as (building, _):
        result = await ems("ctl", "test", "--mqtt", f"127.0.0.1:{broker.port}", "mode", "safe")
        assert (result.exit_code, building.daemon.orders.mode) == (0, "safe")


@pytest.mark.parametrize(("seconds", "acts"), [(-1, False), (60, True)])
async def test_a_command_expires_in_real_time(seconds, acts):
    desk, daemon, _ = open_desk()
    expires = datetime.fromtimestamp(time.time() + seconds, UTC).isoformat()
    assert (await desk.handle(FORCE | {"expires": expires}, "test"))["ok"] == acts
    assert len(daemon.orders.overrides) == acts
    assert "not a time" in (await desk.handle(FORCE | {"expires": "soon"}, "test"))["error"]


async def test_the_id_all_is_reserved():
    desk, daemon, _ = open_desk()
    assert "reserved" in (await desk.handle(FORCE | {"id": "all"}, "test"))["error"]
    assert not daemon.orders.overrides


async def test_a_limit_of_a_few_watts_gets_a_hint_about_the_unit(broker):
    refused = await ems("ctl", "test", "--mqtt", f"127.0.0.1:{broker.port}", "limit", "2")
    assert "2kW, or 2W" in str(refused.exception)
    desk, _, _ = open_desk()
    replies = [await desk.handle({"command": "limit", "import_w": watts}, "test") for watts in (2, 0, 2000)]
    assert ["For 2 kW" in reply.get("warning", "") for reply in replies] == [True, False, False]


async def test_a_zone_is_left_to_its_thermostat_only_if_no_device_gives_its_temperature(tmp_path):
    example = ROOT / "config/rig-building.toml"
    assert "own thermostat" not in str(json.loads((await ems("check", example, "--json")).stdout)["warnings"])
    lines = example.read_text().replace('"maps/', f'"{example.parent}/maps/').splitlines()
    (tmp_path / "site.toml").write_text("\n".join(line for line in lines if "zigbee2mqtt/tank" not in line))
    assert "'tank' has no `sensor`" in (await ems("check", tmp_path / "site.toml")).stderr


def test_a_missing_secret_names_the_file_to_write(tmp_path):
    (tmp_path / "site.toml").write_text(f"{PLACE}[mqtt]\n{LOGIN}")
    with pytest.raises(InputError, match=f"{tmp_path}/secrets/mqtt: cannot read .* Put it there"):
        load_site(tmp_path / "site.toml").mqtt.password.reveal()
