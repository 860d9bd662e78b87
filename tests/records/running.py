"""A real daemon on simulated devices and a clock that moves when told, with its history."""

import asyncio
import csv
import sqlite3
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass
from datetime import datetime

import aiohttp
import typer
from typer.testing import CliRunner

from ems.alarms import Alarms
from ems.cli.history import history as history_command
from ems.clock import ManualClock
from ems.feeds.live import LiveFeeds
from ems.service.commands import CommandDesk
from ems.service.daemon import Daemon
from ems.service.hardware import DevicePlant
from ems.service.history import History, attach_history
from ems.service.influx import attach_influx
from ems.service.web import WebServer, attach_web
from ems.site import load_site
from tests.support import free_port, is_listening, until

MONDAY_S = datetime.fromisoformat("2025-03-10T06:00+01:00").timestamp()
ODD_NAMES = ["<script>alert(1)</script>", "=1+1", "a/#", 'x, y="é"']
PLACE = """
[site]
name = "test"
timezone = "Europe/Paris"
latitude = 45.2
longitude = 5.7
"""
TARIFF = """
[tariff]
periods = [{ from = "00:00", to = "24:00", per_kwh = 0.1 }, { from = "08:00", to = "20:00", per_kwh = 0.3 }]
"""
ROOM = f"""
[[fleet]]
name = "room"
count = 4
calendar.weekly = [{{ days = "mon-sun", from = "08:00", to = "12:00" }}]
laptop = [{", ".join(f"{{ name = {name!r} }}" for name in ODD_NAMES)}]
"""


EQUIPMENT = """
[[load]]
name = "offices"
generated = { profile = "office", mean_w = 400 }

[[battery]]
name = "bank"
capacity_wh = 2000
charge_w = 1000
discharge_w = 1000

[[zone]]
name = "tank"
heat_w = 1000
min_c = 45
tank.volume_l = 100

[[shiftable]]
name = "pump"
power_w = 500
modulating = true
energy_wh = 1000
windows = [{ from = "19:00", to = "23:00" }]
"""


HALL = """
[weather]
source = "generated"

[[zone]]
name = "hall"
model = { kind = "1R1C", r_k_per_w = 0.02, c_j_per_k = 2e6 }
heat_w = 2000
min_c = 17
max_c = 24
comfort = [{ from = "08:00", to = "18:00", min_c = 20 }]
"""
HOURLY = "[control]\nstep_minutes = 60\nhorizon_hours = 20\nfollow_seconds = 300"


def at(text):
    return datetime.fromisoformat(text).timestamp()


def write_site(folder, *tables, base=PLACE + TARIFF + ROOM):
    path = folder / "site.toml"
    path.write_text("\n".join([base, *tables]), encoding="utf-8")
    return path


def web_site(folder, *tables, port=None, **base):
    return write_site(folder, f"[web]\nport = {port or free_port()}", *tables, **base)


def query(path, sql, *parameters):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(sql, parameters).fetchall()


@dataclass
class Running:
    daemon: Daemon
    history: History
    desk: CommandDesk
    web: WebServer | None

    @property
    def file(self):
        return self.history.writer.database.path

    @property
    def alarms(self):
        return self.daemon.alarms.active

    async def command(self, name, **fields):
        reply = await self.desk.handle({"command": name, **fields}, "test")
        assert reply["ok"], reply
        return reply

    async def get(self, path, status=200):
        async with aiohttp.request("GET", f"{self.web.url}api/v1/{path}") as response:
            assert response.status == status, await response.text()
            return await response.json()

    async def steps(self, count):
        daemon = self.daemon
        for _ in range(count):
            due_s = daemon.due_s
            await daemon.clock.advance(due_s - daemon.clock.now())
            await until(lambda due_s=due_s: daemon.due_s > due_s)
            await daemon.planner.idle()


def exported(site_file, *options):
    """The rows that `ems history` prints."""
    output = site_file.with_name("export.csv")
    app = typer.Typer()
    app.command()(history_command)
    result = CliRunner().invoke(
        app, [str(site_file), "--output", str(output), *options], catch_exceptions=False
    )
    assert result.exit_code == 0, result.output
    with output.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def put_together(site_file, start_s=MONDAY_S, dry_run=False):
    site, clock = load_site(site_file), ManualClock(start_s)
    alarms = Alarms(clock)
    plant = DevicePlant(site, clock, alarms, read_only=dry_run)
    daemon = Daemon(site, clock, plant, alarms, LiveFeeds(site, clock).inputs(), dry_run)
    history = attach_history(daemon)
    attach_influx(daemon, history)
    desk = CommandDesk(daemon, history)
    return Running(daemon, history, desk, attach_web(daemon, history, desk))


@asynccontextmanager
async def running(site_file, start_s=MONDAY_S, dry_run=False):
    run = put_together(site_file, start_s, dry_run)
    task = asyncio.create_task(run.daemon.run())
    try:
        await until(lambda: task.done() or (run.daemon.record and run.daemon.record.following != "rule"))
        await until(lambda: task.done() or not run.daemon.site.web or is_listening(run.daemon.site.web.port))
        yield run
    finally:
        run.daemon.stop()
        await task
