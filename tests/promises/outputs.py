"""The public names that show only in use: in what commands print, and in what a daemon serves."""

import asyncio
import json
import re
import shutil
import signal
import subprocess
import time
from contextlib import asynccontextmanager
from datetime import datetime
from pathlib import Path

import aiohttp
from prometheus_client.parser import text_string_to_metric_families
from typer.testing import CliRunner

from ems.cli import build_app
from ems.clock import ManualClock
from ems.service.assemble import assemble
from ems.site import load_site
from tests.identify import test_battery, test_thermal
from tests.operate.harness import operator_at, until
from tests.promises.names import fields_of
from tests.support import EMS, free_port

STORED = Path(__file__).with_name("stored")
MORNING = "2025-01-14T08:00"
MORNING_S = datetime.fromisoformat(f"{MORNING}+01:00").timestamp()
TABLES = ("site", "readings", "decisions", "plans", "alarms", "commands")
COMMANDS = [
    {"command": "replan"},
    {"command": "force", "target": "laptops", "state": "on", "for": "2h", "user": "operator"},
    {"command": "force", "target": "laptops", "state": "auto"},
    {"command": "force", "target": "fountain", "state": "off", "from": "1h", "until": "2025-01-17T08:00"},
    {"command": "charge", "target": "laptops", "soc": 0.9, "by": "3d"},
    {"command": "reserve", "target": "bank", "soc": 0.4, "for": "3d"},
    {"command": "objective", "objective": "autonomy", "for": "3d"},
    {"command": "limit", "import_w": 8000, "id": "brief"},
    {"command": "cancel", "override": "brief"},
    {"command": "limit", "import_w": 7000, "for": "3d", "id": "dr-7"},
    {"command": "limit", "import_w": 7000, "for": "3d", "id": "dr-7"},
    {"command": "acknowledge", "alarm": "all"},
    {"command": "mode", "mode": "auto"},
    {"command": "overrides"},
    {"command": "nonsense"},
]


def copy_of_stored(folder):
    return Path(shutil.copytree(STORED, folder / "stored"))


def printed(*words):
    words = list(map(str, words))
    result = CliRunner().invoke(build_app(words[0]), words, catch_exceptions=False)
    assert result.stdout, result.output
    return result.stdout


def json_of(*words):
    return json.loads(printed(*words, "--json"))


def offline_commands(folder):
    stored = copy_of_stored(folder)
    site, prices, room = stored / "site.toml", folder / "prices.csv", folder / "room.csv"
    hours = (0, 1, 2, 3, 9, 10)
    prices.write_text("time,price (EUR/MWh)\n" + "".join(f"2025-01-14T{h:02}:00Z,{80 + h}\n" for h in hours))
    (bookings := folder / "bookings.csv").write_text("start,end\n2025-01-14T08:00Z,2025-01-14T10:00Z\n")
    test_thermal.generated((3600,) * 120).to_csv(room, index=False)
    charge, discharge = test_battery.written(folder, lambda *row: ("time,V,A", ",".join(map(str, row))))
    columns = ("--indoor", "inside", "--outdoor", "out", "--heat", "heat", "--solar", "sun")
    trace = folder / "trace.csv"
    runs = {
        "init": ("init", folder / "new"),
        "check": ("check", site),
        "read prices": ("read", prices),
        "read bookings": ("read", bookings),
        "plan": ("plan", site, "--start", MORNING),
        "simulate": ("simulate", site, "--start", MORNING, "--days", 0.25, "--trace", trace),
        "size": ("size", stored / "study.toml"),
        "identify battery": ("identify", "battery", "--charge", charge, "--discharge", discharge),
        "identify thermal": ("identify", "thermal", room, *columns, "--model", "2R2C"),
    }
    for name, words in runs.items():
        yield from fields_of(json_of(*words), name)
    header = trace.read_text(encoding="utf-8-sig").splitlines()[0]
    yield from (f"simulate --trace column {column}" for column in header.split(","))


def rig_commands(folder):
    site, state = copy_of_stored(folder) / "rig.toml", folder / "rig-state.json"
    command = [EMS, "rig", site, "--speed", "300", "--start", MORNING, "--state", state, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as rig:
        try:
            while not state.exists():
                assert rig.poll() is None, "the rig did not start"
                time.sleep(0.05)
            for words in (["check", "--probe"], ["pair"], ["pair", "--join", "1"], ["release"]):
                yield from fields_of(json_of(*words, site), " ".join(words))
        finally:
            rig.send_signal(signal.SIGINT)
        yield from fields_of(json.loads(rig.communicate()[0]), "rig")


class Served:
    """A daemon, as its users reach it."""

    def __init__(self, daemon, operator, http):
        self.daemon, self.operator, self.http = daemon, operator, http

    async def get(self, route):
        async with self.http.get(route) as response:
            assert response.status == 200, route
            return await response.text()

    async def metrics(self):
        return [s for f in text_string_to_metric_families(await self.get("/metrics")) for s in f.samples]

    async def run_for(self, steps):
        daemon = self.daemon
        for _ in range(steps):
            await daemon.planner.idle()
            due_s = daemon.due_s
            await daemon.clock.advance(due_s - daemon.clock.now())
            await until(lambda due_s=due_s: daemon.due_s > due_s)
        await daemon.planner.idle()


@asynccontextmanager
async def served(site_file, broker, start_s):
    """Adds a broker and a page to the site file, and runs it on simulated devices."""
    port = free_port()
    site_file.with_name("token").write_text(token := "a-token-for-the-page-0123456789")
    with site_file.open("a") as file:
        file.write(f'[mqtt]\nport = {broker.port}\n[web]\nport = {port}\ntoken.file = "token"\n')
    daemon = assemble(load_site(site_file), ManualClock(start_s))
    headers = {"Authorization": f"Bearer {token}"}
    async with (
        operator_at(broker, "ems/my-school") as operator,
        aiohttp.ClientSession(f"http://127.0.0.1:{port}", headers=headers) as http,
    ):
        task = asyncio.create_task(daemon.run())
        try:
            await operator.sees("online")
            await until(lambda: operator.json("state") and operator.json("plan"))
            yield Served(daemon, operator, http)
        finally:
            daemon.stop()
            await task


def _entity(topic, config):
    """Home Assistant keeps an entity's history by its id and unit."""
    yield topic
    for key in ("unique_id", "device_class", "unit_of_measurement", "state_class", "command_topic"):
        yield from [f"{topic} {key} = {config.get(key)}"] * (key in config)
    yield from (f"{topic} option {option}" for option in config.get("options", ()))


async def _over_mqtt(run):
    operator, names = run.operator, []
    for command in COMMANDS:
        reply = await operator.send_raw(json.dumps(command))
        names += [f"command {' '.join([command['command'], *list(command)[1:]])}: ok is {reply['ok']}"]
        names += fields_of(reply, f"reply to {command['command']}")
    await run.run_for(1)
    await until(lambda: operator.json("alarms")["alarms"] and len(operator.json("state")["overrides"]) == 5)
    for topic, payload in operator.latest.items():
        if topic.startswith("homeassistant/"):
            names += _entity(topic, json.loads(payload))
        elif re.fullmatch(r"ems/my-school/(state|plan|alarms)", topic):
            names += fields_of(json.loads(payload), topic)
        elif "/values" not in topic:  # the manual says that these may change
            names.append(topic)
    return names


async def _over_http(run):
    names = ["GET /"] * ("<html" in await run.get("/"))
    names += fields_of(json.loads(await run.get("/healthz")), "GET /healthz")
    # The manual says that this route's fields may change.
    names += ["GET /api/state"] * bool(json.loads(await run.get("/api/state")))
    async with run.http.post("/api/command", json={"command": "overrides"}) as response:
        names += fields_of(await response.json(), "POST /api/command")
    for sample in await run.metrics():
        names += [f"metric {sample.name}", *(f"metric {sample.name} label {key}" for key in sample.labels)]
    return names


async def daemon_names(folder, broker):
    site_file = copy_of_stored(folder) / "site.toml"
    async with served(site_file, broker, MORNING_S) as run:
        run.daemon.alarms.set("made-up", "A made-up alarm.")
        await run.run_for(2)
        names = await _over_mqtt(run) + await _over_http(run)
        for words in (["status"], ["overrides"], ["limit", "8kW"]):
            names += fields_of(await asyncio.to_thread(json_of, "ctl", site_file, *words), f"ctl {words[0]}")
    for table in TABLES:
        header = printed("history", site_file, "--table", table).splitlines()[0]
        names += [f"history --table {table} column {column}" for column in header.split(",")]
    return names
