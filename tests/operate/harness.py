"""A daemon on the simulated building, stepped by hand, and an operator at a real broker."""

import asyncio
import json
import os
import socket
import subprocess
import time
from contextlib import asynccontextmanager, contextmanager

import aiomqtt

from ems.clock import ManualClock
from ems.series import parse_time
from ems.service.assemble import assemble
from tests.support import EMS, make_site, until

# Tests start when power is dear, so that left alone everything runs on its battery.
TARIFF = """
[control]
horizon_hours = 6
[tariff]
periods = [
    { from = "00:00", to = "24:00", per_kwh = 0.3 },
    { from = "10:00", to = "12:00", per_kwh = 0.6 },
    { from = "18:00", to = "20:00", per_kwh = 0.6 },
    { from = "22:00", to = "23:00", per_kwh = 0.1 },
]
"""
FLEET = """
[[fleet]]
name = "pcs"
count = 3
load_w = 10
soc = 0.6
calendar.weekly = [{ from = "00:00", to = "24:00" }]
"""


class Building:
    def __init__(self, daemon):
        self.daemon = daemon
        self.driver = daemon.plant.drivers["simulated"]
        self.truth = self.driver.building

    @property
    def room(self):
        return self.truth.classrooms["pcs"]

    async def settle(self):
        """Until the cycles and plans that are called for have run."""
        await until(lambda: self.daemon.record and not self.daemon._awaiting_plan)
        await self.daemon.planner.idle()
        await until(lambda: not self.daemon._wake.is_set())
        await self.daemon.clock.advance(0)

    async def run_for(self, minutes):
        await self.settle()
        for _ in range(minutes // 6):
            due_s = self.daemon.due_s
            await self.daemon.clock.advance(due_s - self.daemon.clock.now())
            await until(lambda due_s=due_s: self.daemon.due_s > due_s)
            await self.settle()


@asynccontextmanager
async def running(folder, text, at="2026-01-13T10:00", dry_run=False, **place):
    site = make_site(text, folder, **place)
    daemon = assemble(site, ManualClock(parse_time(at, site.tz)), dry_run)
    task = asyncio.create_task(daemon.run())
    try:
        building = Building(daemon)
        await building.settle()
        yield building
    finally:
        daemon.stop()
        await task


class Operator:
    """Hears every topic."""

    def __init__(self, client, root):
        self.client, self.root = client, root
        self.messages, self.latest, self._sent = [], {}, 0

    async def listen(self):
        async for message in self.client.messages:
            self.messages.append(message)
            self.latest[message.topic.value] = message.payload

    def json(self, leaf):
        return json.loads(self.latest.get(f"{self.root}/{leaf}", "{}"))

    @property
    def replies(self):
        return [json.loads(m.payload) for m in self.messages if m.topic.value == f"{self.root}/reply"]

    async def sees(self, status):
        await until(lambda: self.latest.get(f"{self.root}/status") == status.encode())

    async def send_raw(self, payload, **options):
        before = len(self.replies)
        await self.client.publish(f"{self.root}/command", payload, qos=1, **options)
        return (await until(lambda: self.replies[before:]))[0]

    async def send(self, command, **fields):
        self._sent += 1
        fields = {"id": f"c{self._sent}"} | {key.rstrip("_"): value for key, value in fields.items()}
        await self.client.publish(f"{self.root}/command", json.dumps({"command": command, **fields}), qos=1)
        return await until(lambda: next((r for r in self.replies if r["id"] == fields["id"]), None))


@asynccontextmanager
async def operator_at(broker, root="ems/test", **options):
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client(broker.host, broker.port, socket_options=no_delay, **options) as client:
        operator = Operator(client, root)
        await client.subscribe("#")
        listening = asyncio.create_task(operator.listen())
        try:
            yield operator
        finally:
            listening.cancel()
            await asyncio.gather(listening, return_exceptions=True)


@asynccontextmanager
async def operated(folder, broker, text=TARIFF + FLEET, mqtt="", root="ems/test", **options):
    async with (
        running(folder, f"{text}\n[mqtt]\nport = {broker.port}\n{mqtt}", **options) as building,
        operator_at(broker, root) as operator,
    ):
        await operator.sees("online")
        yield building, operator


@contextmanager
def ems_process(folder, *arguments, **environment):
    """Its output goes to `process.log`."""
    log = folder / f"ems-{time.monotonic_ns()}.log"
    with log.open("w") as file:
        command = [EMS, *map(str, arguments)]
        process = subprocess.Popen(
            command, stdout=file, stderr=file, cwd=folder, env=os.environ | environment
        )
    process.log = log
    try:
        yield process
    finally:
        process.kill()
        process.wait()
