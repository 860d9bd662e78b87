"""Uploads on a real socket, the drop folder, and the agents."""

import asyncio
import os
import runpy
import shutil
import socket
import sys
import time

import aiohttp
import pytest

from drivers.battery_reports import BatteryReportsDriver, check_token
from ems.clock import ManualClock
from ems.devices import BatteryReport, DeviceError
from ems.errors import InputError
from tests.drivers.exports import LOG, properties, xml
from tests.drivers.wire import build, eventually, failure, offers, running
from tests.support import ROOT, free_port

AGENTS = ROOT / "drivers/battery_reports/agents"
EXPORT = xml(properties()).encode("utf-16")
TOKEN = {"env": "EMS_BATTERY_TOKEN"}


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    monkeypatch.setenv("EMS_BATTERY_TOKEN", "sesame")


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
async def laptop(port):
    async with running(
        BatteryReportsDriver, clock=ManualClock(1000), port=port, token=TOKEN, timeout_s=0.01
    ) as link:
        await link.ready()
        yield link.device({"id": "PC01"})


async def post(port, body, name="pc01", token="sesame"):
    url, headers = f"http://127.0.0.1:{port}/battery/{name}", {"Authorization": f"Bearer {token}"}
    async with aiohttp.ClientSession() as session, session.post(url, data=body, headers=headers) as reply:
        return reply.status


async def test_an_upload_keeps_the_time_of_its_arrival(laptop, port):
    with pytest.raises(DeviceError, match=f"posts to /battery/PC01 on port {port}"):
        await laptop.read_battery()
    assert await post(port, EXPORT) == 204
    await laptop.driver.clock.advance(500)
    assert await post(port, EXPORT[:300]) == 400
    reading = await laptop.read_battery()
    assert (reading.value.soc, reading.time_s, offers(laptop)) == (0.625, 1000, {"BatterySensor"})


async def test_the_same_log_sent_again_is_not_fresh(laptop, port):
    for log, time_s in [(LOG, 1000), (LOG, 1000), (LOG.replace("2:05:40", "2:06:10"), 1120)]:
        await post(port, log.encode())
        assert (await laptop.read_battery()).time_s == time_s
        await laptop.driver.clock.advance(60)


async def test_bad_uploads_are_refused_and_explained(laptop, port):
    async def endless():
        for _ in range(100):
            yield bytes(2**16)

    entities = b'<!DOCTYPE a [<!ENTITY b "62.5%">]>' + xml(properties(percent="@")).split("?>")[1].encode()
    assert await post(port, EXPORT, name="other") == 404
    assert await post(port, EXPORT, name="other", token="") == 401
    assert await post(port, endless()) == 413
    for body, token, status, words in [
        (EXPORT, "sésame", 401, "wrong token"),
        (entities.replace(b"@", b"&b;"), "sesame", 400, "entities"),
        (b"hello", "sesame", 400, "no battery charge"),
    ]:
        assert await post(port, body, token=token) == status
        with pytest.raises(DeviceError, match=words):
            await laptop.read_battery()


@pytest.mark.parametrize(("token", "status"), [("wrong", b"401"), ("sesame", b"413")])
async def test_a_refusal_does_not_wait_for_the_body(laptop, port, token, status):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    head = (
        f"POST /battery/pc01 HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {token}\r\nContent-Length: 999999"
    )
    writer.write(head.encode() + b"\r\n\r\n")
    assert status in await reader.readline()
    writer.close()


async def test_a_read_just_after_the_start_waits_for_the_first_upload(port):
    async with running(BatteryReportsDriver, port=port, token=TOKEN, timeout_s=30) as link:
        reading = asyncio.create_task(link.device({"id": "pc01"}).read_battery())
        await link.ready()
        await post(port, EXPORT)
        assert (await reading).value.soc == 0.625


async def test_a_missing_token_or_a_busy_port_is_named_and_retried(port, tmp_path):
    async with running(
        BatteryReportsDriver, port=port, token={"file": "token"}, site_folder=tmp_path
    ) as link:
        await failure(link.ready, "cannot read this secret")
        with socket.create_server(("127.0.0.1", port)):
            (tmp_path / "token").write_text("sesame\n")
            await failure(link.ready, "cannot listen on 127.0.0.1")
        await eventually(link.ready)


@pytest.fixture
async def dropped(tmp_path):
    async with running(BatteryReportsDriver, folder=tmp_path, max_bytes=4097) as link:
        yield link.device({"id": "pc01"})


def write(path, content, age_s=0):
    path.write_bytes(content)
    os.utime(path, (time.time() - age_s,) * 2)


async def test_a_file_is_as_old_as_its_date(dropped, tmp_path):
    with pytest.raises(DeviceError, match=r"pc01\.xml"):
        await dropped.read_battery()
    write(tmp_path / "PC01.xml", EXPORT, age_s=86400)
    write(tmp_path / "pc01.log", LOG.encode(), age_s=90000)
    write(tmp_path / "pc01.tmp", LOG.encode())
    old = await dropped.read_battery()
    assert (old.value.on_mains, old.time_s) == (False, pytest.approx(time.time() - 86400, abs=30))

    write(tmp_path / "PC01.xml", EXPORT[:500])
    assert await dropped.read_battery() == old
    write(tmp_path / "PC01.xml", EXPORT)
    assert (await dropped.read_battery()).time_s == pytest.approx(time.time(), abs=30)


async def test_a_file_from_the_future_counts_only_once_it_changes(dropped, tmp_path):
    write(tmp_path / "pc01.xml", EXPORT, age_s=-7200)
    with pytest.raises(DeviceError, match="dated in the future"):
        await dropped.read_battery()
    write(tmp_path / "pc01.xml", EXPORT, age_s=-7300)
    assert (await dropped.read_battery()).time_s == pytest.approx(time.time(), abs=30)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
async def test_the_end_of_a_long_log_is_read(dropped, tmp_path, encoding):
    write(tmp_path / "pc01.log", (LOG * 5000 + LOG.replace("62.5", "70.0")).encode(encoding))
    assert (await dropped.read_battery()).value.soc == 0.7


async def test_a_files_age_is_on_the_sites_clock(tmp_path):
    folder, clock = tmp_path / "drop", ManualClock(1.7e9)
    async with running(BatteryReportsDriver, clock=clock, folder=folder) as link:
        laptop = link.device({"id": "pc01"})
        await failure(laptop.read_battery, "cannot be listed")
        folder.mkdir()
        (folder / "pc01.xml").write_bytes(EXPORT)
        os.utime(folder / "pc01.xml", (1.7e9 - 1000,) * 2)
        assert (await laptop.read_battery()).time_s == 1.7e9 - 1000


def test_the_rigs_published_token_serves_loopback_only():
    token = (ROOT / "config/rig.token").read_text().strip()
    check_token(token, "127.0.0.1")
    check_token("sesame", "0.0.0.0")
    with pytest.raises(DeviceError, match="public"):
        check_token(token, "0.0.0.0")


def sysfs(folder, **supplies):
    for name, files in supplies.items():
        (folder / name).mkdir(parents=True)
        for file, value in files.items():
            (folder / name / file).write_text(f"{value}\n")
    return folder


async def run(*command):
    process = await asyncio.create_subprocess_exec(*map(str, command), stderr=asyncio.subprocess.PIPE)
    _, errors = await process.communicate()
    return process.returncode, errors.decode()


async def linux_agent(root, *options):
    # -S hides every installed package.
    return await run(
        sys.executable, "-S", AGENTS / "battery_agent.py", "--once", "--id", "pc01", "--sysfs", root, *options
    )


BY_CHARGE = {
    "type": "Battery",
    "status": "Discharging",
    "charge_now": 2_000_000,
    "charge_full": 4_000_000,
    "charge_full_design": 5_000_000,
    "current_now": 1_000_000,
    "voltage_now": 12_000_000,
    "voltage_min_design": 11_000_000,
}


async def test_the_linux_agent_posts_over_https(port, tmp_path, certificate, monkeypatch):
    mouse = {"type": "Battery", "scope": "Device", "capacity": 5}
    root = sysfs(tmp_path, AC={"type": "Mains", "online": 0}, BAT0=BY_CHARGE, hid=mouse)
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate[0]))
    tls = {"cert_file": certificate[0], "key_file": certificate[1]}
    async with running(BatteryReportsDriver, port=port, token=TOKEN, **tls) as link:
        laptop = link.device({"id": "pc01"})
        await link.ready()
        assert await linux_agent(root, "--url", f"https://127.0.0.1:{port}") == (0, "")
        assert (await laptop.read_battery()).value == BatteryReport(0.5, False, -12, 12, 44, 55)
        monkeypatch.setenv("EMS_BATTERY_TOKEN", "wrong")
        status, errors = await linux_agent(root, "--url", f"https://127.0.0.1:{port}")
        assert (status, "401" in errors) == (1, True)


async def test_the_linux_agent_drops_a_file(dropped, tmp_path):
    battery = {"type": "Battery", "status": "Not charging", "capacity": 80, "power_now": 0}
    root = sysfs(tmp_path / "sys", usb={"type": "USB", "online": 2}, BAT1=battery)
    assert await linux_agent(root, "--folder", tmp_path) == (0, "")
    assert (await dropped.read_battery()).value == BatteryReport(0.8, True, 0)


@pytest.mark.skipif(not shutil.which("pwsh"), reason="needs the pwsh program")
async def test_the_windows_agent_posts_and_drops(laptop, dropped, port, tmp_path):
    script = f"""
        function Get-CimInstance {{ [pscustomobject] @{{
            InstanceName = 'a'; FullChargedCapacity = 48000; RemainingCapacity = 30000; Voltage = 12480
            PowerOnline = $false; Discharging = $true; DischargeRate = 15250 }} }}
        & '{AGENTS}/battery_agent.ps1' -Once -Id pc01 -Url http://127.0.0.1:{port}
        & '{AGENTS}/battery_agent.ps1' -Once -Id pc01 -Folder '{tmp_path}'
    """
    assert await run("pwsh", "-NoProfile", "-Command", script) == (0, "")
    for sensor in (laptop, dropped):
        assert (await sensor.read_battery()).value == BatteryReport(0.625, False, -15.25, 12.48, 48)


def test_settings():
    for keys, words in [
        ({}, "way in"),
        ({"port": 1}, "needs a token"),
        ({"port": 1, "token": "abc"}, "out of this"),
    ]:
        with pytest.raises(InputError, match=words):
            build(BatteryReportsDriver, **keys)
    with pytest.raises(InputError, match="not an id"):
        build(BatteryReportsDriver, port=1, token=TOKEN).device({"id": "../pc01"})


@pytest.mark.parametrize(
    ("statuses", "online", "on_mains"),
    [
        (["Discharging"], 1, False),
        (["Charging"], 0, True),
        (["Not charging"], 0, True),
        (["Full"], None, True),
        (["Not charging", "Discharging"], 1, False),
        (["Unknown"], 0, False),
        (["Unknown"], 1, True),
    ],
)
def test_a_batterys_own_status_overrules_a_stale_usb_port(tmp_path, statuses, online, on_mains):
    batteries = {f"BAT{n}": {"type": "Battery", "status": status} for n, status in enumerate(statuses)}
    port = {"type": "USB"} | ({} if online is None else {"online": online})
    root = sysfs(tmp_path, AC={"type": "Mains", "online": 0}, ucsi=port, **batteries)
    assert runpy.run_path(str(AGENTS / "battery_agent.py"))["on_mains"](root) is on_mains
