"""The webhook, the heartbeat, the watchdog and the log."""

import asyncio
import logging
import os
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from ems.errors import InputError
from ems.service.assemble import check_services
from tests.operate.harness import FLEET, TARIFF, running, until
from tests.support import make_site


@pytest.fixture
async def monitor(monkeypatch):
    seen = SimpleNamespace(posts=[], beats=0, status=200)

    async def handle(request):
        if request.method == "GET":
            seen.beats += 1
        elif seen.status == 200:
            seen.posts.append(await request.json())
        return web.Response(status=seen.status)

    application = web.Application()
    application.router.add_route("*", "/s3cret-path", handle)
    monkeypatch.setattr("ems.service.notify.RETRY_S", (0.01, 0.01))
    async with TestServer(application, host="127.0.0.1") as server:
        monkeypatch.setenv("HOOK", str(server.make_url("/s3cret-path")))
        yield seen


async def test_alarms_reach_the_webhook_in_order_after_an_outage(tmp_path, monitor, caplog):
    async with running(tmp_path, f'{TARIFF}{FLEET}[notify]\nwebhook_url.env = "HOOK"') as building:
        alarms, monitor.status = building.daemon.alarms, 503
        alarms.set("door", "The door is open.")
        await until(lambda: "notify:webhook" in alarms.active)
        alarms.set("door", None)
        monitor.status = 200
        await until(lambda: len(monitor.posts) == 2 and not alarms.active)
    assert [(post["id"], post["event"]) for post in monitor.posts] == [
        ("door", "raised"),
        ("door", "cleared"),
    ]
    assert monitor.posts[0]["text"] == "test: alarm raised: The door is open."
    assert "HTTP 503" in caplog.text
    assert "s3cret" not in caplog.text


@pytest.mark.parametrize("fault", ["hangs", "fails"])
async def test_heartbeat_and_watchdog_stop_with_the_cycle(tmp_path, monitor, monkeypatch, fault):
    async def broken():
        await (asyncio.Event().wait() if fault == "hangs" else asyncio.sleep(0))
        raise RuntimeError("a fault of ours")

    def pings():
        heard = []
        while True:
            try:
                heard.append(systemd.recv(4096))
            except BlockingIOError:
                return heard.count(b"WATCHDOG=1")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    monkeypatch.setenv("WATCHDOG_USEC", "40000")
    site = f'{TARIFF}{FLEET}[notify]\nheartbeat_url.env = "HOOK"\nheartbeat_minutes = 0.0002'
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as systemd:
        systemd.bind("notify")
        async with running(tmp_path, site) as building:
            await until(lambda: monitor.beats > 2 and pings())
            building.daemon.cycle.run = broken
            while building.daemon.progressing:
                await building.daemon.clock.advance(370)
            pings()
            beats = monitor.beats
            await asyncio.sleep(0.3)
            assert pings() == 0
            assert monitor.beats <= beats + 1  # one may have been on its way
        assert building.room.on.all()


async def test_only_cycles_that_change_something_are_logged(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("ems.control.fleet.reports.JUMP_SOC", 1.0)  # or the sudden fall below is doubted
    caplog.set_level(logging.INFO, "ems")
    async with running(tmp_path, TARIFF + FLEET) as building:
        await building.run_for(30)
        caplog.clear()
        await building.run_for(30)
        assert not caplog.messages
        building.room.soc[0] = 0.2
        await building.run_for(6)
    assert "pcs-01 on (charging to hold its reserve)" in caplog.messages[0]


def test_the_journal_gets_priorities_and_no_library_chatter(tmp_path):
    program = (
        "import logging; from ems.service.logs import set_up_logging; set_up_logging(True);"
        "logging.getLogger('ems.x').warning('a\\nb'); logging.getLogger('aiohttp').warning('token')"
    )
    with (tmp_path / "journal").open("w") as journal:
        stream = os.fstat(journal.fileno())
        environment = os.environ | {"JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}"}
        subprocess.run([sys.executable, "-c", program], stderr=journal, env=environment, check=True)
    assert (tmp_path / "journal").read_text() == "<4>a\n<4>b\n"


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('[mqtt]\nhost = "127.0.0.1:1883"', "The port has its own key"),
        ('[mqtt]\nusername = "a"\npassword = "b"', "keep a secret out of this file"),
        ('[mqtt]\nusername = "a"\npassword.env = "EMS_UNSET"', "EMS_UNSET"),
        ('[mqtt]\nca_file = "none.pem"', "not a readable PEM"),
        ('[notify]\nwebhook_url = "hooks/abc"', "not a web address"),
    ],
)
def test_bad_settings_are_refused_before_the_start(text, said):
    with pytest.raises(InputError, match=said):
        check_services(make_site(text))
