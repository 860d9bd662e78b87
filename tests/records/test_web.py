"""The page's server: who may do what, /healthz and /metrics."""

import asyncio
import socket

import aiohttp
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.records.running import EQUIPMENT, ODD_NAMES, exported, is_listening, running, until, web_site
from tests.support import free_port

READABLE = ("", "api/state", "api/v1/status", "api/v1/history/all", "api/v1/commands", "healthz", "metrics")
SAFE = {"command": "mode", "mode": "safe"}


async def fetch(run, path, token=None, headers=(), **body):
    headers = dict(headers) | ({"Authorization": f"Bearer {token}"} if token else {})
    async with aiohttp.request(
        "POST" if body else "GET", run.web.url + path, headers=headers, **body
    ) as response:
        is_json = response.content_type == "application/json"
        return response.status, await (response.json() if is_json else response.text())


async def test_anyone_here_may_look_and_only_the_token_commands(tmp_path, caplog):
    caplog.set_level("INFO")
    site_file = web_site(tmp_path)
    async with running(site_file) as run:
        kept = tmp_path / ".ems/test/web.token"
        token = kept.read_text().strip()
        assert kept.stat().st_mode & 0o077 == 0
        assert run.web.url.startswith("http://127.0.0.1:")
        for path in READABLE:
            status, body = await fetch(run, path)
            assert (status, token in str(body)) == (200, False)
        for wrong in (None, "é", token[:-1]):
            assert (await fetch(run, "api/command", wrong, json=SAFE))[0] == 401
        assert (await fetch(run, "api/command", token, data=b" " * 70_000))[0] == 413
        assert not (await fetch(run, "api/command", token, data=b"{"))[1]["ok"]
        assert run.daemon.orders.mode == "auto"
        assert (await fetch(run, "api/command", token, json=SAFE))[1]["ok"]
        assert run.daemon.orders.mode == "safe"
        # Another site's name that points here, and a proxy that brings others in, are not local.
        for header in ({"Host": "other.test"}, {"X-Forwarded-For": "192.0.2.1"}):
            assert (await fetch(run, "api/state", headers=header))[0] == 401
            assert (await fetch(run, "api/state", token, headers=header))[0] == 200
    assert [row["origin"] for row in exported(site_file, "--table", "commands")] == ["web 127.0.0.1"]
    assert token not in caplog.text
    async with running(site_file) as run:
        assert run.web.token == token


async def test_beyond_loopback_everything_needs_the_token(tmp_path, monkeypatch):
    # The server is told that its address is a public one, so that the test itself stays on loopback.
    monkeypatch.setattr("ems.service.web.access.is_loopback", lambda host: host == "localhost")
    monkeypatch.setenv("SECRET", "0123456789abcdef")
    async with running(web_site(tmp_path, 'token.env = "SECRET"')) as run:
        for path in READABLE:
            status, body = await fetch(run, path, headers={"Host": "localhost"})
            assert (status, "a/#" in str(body)) == (401, False)
            assert (await fetch(run, path, "0123456789abcdef"))[0] == 200


async def test_a_port_in_use_raises_an_alarm_and_is_taken_once_free(tmp_path):
    with socket.create_server(("127.0.0.1", port := free_port())) as other:
        async with running(web_site(tmp_path, port=port)) as run:
            await until(lambda: "web" in run.alarms)
            await run.steps(2)
            other.close()
            await until(lambda: "web" not in run.alarms and is_listening(port))
            assert (await fetch(run, "healthz"))[0] == 200


async def test_health_follows_the_cycle_and_not_the_alarms(tmp_path, monkeypatch):
    async def health():
        status, body = await fetch(run, "healthz")
        return status, body["status"]

    async with running(web_site(tmp_path)) as run:
        run.daemon.alarms.set("example", "A meter is silent.")
        assert await health() == (200, "ok")
        with monkeypatch.context() as patch:
            patch.setattr(run.daemon.plant, "sense", None)
            await run.steps(1)
            assert await health() == (503, "failing")
        await run.steps(1)
        assert await health() == (200, "ok")
        monkeypatch.setattr(run.daemon.plant, "sense", asyncio.Event().wait)
        await run.daemon.clock.advance(3 * 360)
        assert await health() == (503, "stuck")
        assert 'ems_healthy{site="test"} 0.0' in (await fetch(run, "metrics"))[1]


async def test_metrics_parse_and_agree_with_the_building(tmp_path):
    async with running(web_site(tmp_path, EQUIPMENT)) as run:
        (driver,) = run.daemon.plant.drivers.values()
        driver.silent.add("pump")
        await run.command("force", target="a/#", state="on")
        await run.steps(5)
        _, text = await fetch(run, "metrics")
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]

    def by(label, metric):
        return {sample.labels[label]: sample.value for sample in samples if sample.name == metric}

    building = driver.building
    socs = dict(zip(ODD_NAMES, building.classrooms["room"].soc, strict=True))
    socs |= {"room": building.classrooms["room"].soc.mean(), "bank": building.batteries["bank"].soc}
    assert by("name", "ems_asset_charge_ratio") == pytest.approx(socs, abs=0.01)
    assert by("name", "ems_asset_outlet_on")["a/#"] == 1
    assert by("name", "ems_asset_temperature_celsius") == pytest.approx(
        {"tank": building.rooms["tank"].temperature_c}, abs=0.1
    )
    assert {s.labels["name"] for s in samples if s.name == "ems_device_up" and not s.value} == {"pump"}
    assert by("flow", "ems_price_per_kwh") == {"import": 0.1, "export": 0.0}
    assert by("site", "ems_overrides") == {"test": 1}
    assert len({(s.name, *s.labels.items()) for s in samples}) == len(samples)
