"""A campus: one `ems run` for each building, all on one broker and one InfluxDB, in real time.

python -m benchmarks.campus [--buildings 20] [--minutes 4] [--cluster]

Each is the example classroom with a step of one minute. All of them cycle, and replan, at the same instant.
The broker is mosquitto. With --cluster it is three nats-server nodes, and their leader is killed.
"""

import argparse
import asyncio
import re
import sqlite3
import sys
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import aiohttp
import aiomqtt
import numpy as np

from benchmarks.service.client import back_online, send
from benchmarks.service.failover import Failover
from benchmarks.service.nats import NatsCluster
from benchmarks.service.processes import (
    EMS,
    HOST,
    MosquittoProcess,
    Process,
    classroom_file,
    cpu_s,
    influxdb,
    memory_mb,
)
from benchmarks.verdict import Figure, none_of, report, under
from ems.service.history.database import history_path
from ems.site import Site, load_site

STEP_S, COMMAND_EVERY_S, STARTED_TOGETHER = 60, 45.0, 4
START_S = 600.0
"""Starting is not what is measured, and can be slow on a busy machine."""
KILL_AFTER_S = STEP_S - 2
"""So that the second cycle falls while the cluster is mending itself."""
LATE_MS, SLOW_REPLY_MS, COPY_S = 5000.0, 5000.0, 60.0


def _site_file(folder: Path, number: int, broker: Process | NatsCluster, influx: Process) -> Path:
    mqtt = f"port = {broker.port}" if isinstance(broker, Process) else f"host = {broker.hosts(number)}"
    tables = f'[mqtt]\n{mqtt}\n[influx]\nurl = "http://{HOST}:{influx.port}"'
    path = classroom_file(folder, f"building{number:02}", tables)
    path.write_text(
        re.sub(r"(?m)^\[control\]", "[control]\nstep_minutes = 1\nreplan_minutes = 2", path.read_text())
    )
    return path


def _cycle_times_s(site: Site, start_s: float, end_s: float) -> list[float]:
    with closing(sqlite3.connect(history_path(site, False))) as file:
        rows = file.execute("SELECT time_s FROM cycles WHERE time_s >= ? AND time_s < ?", (start_s, end_s))
        return [time_s for (time_s,) in rows]


async def _copied(influx: Process, start_s: float, end_s: float) -> Counter[str]:
    """How many cycles InfluxDB has, by site."""
    period = f"time >= {start_s:.0f}s AND time < {end_s:.0f}s"
    asked = {"db": "ems", "q": f"SELECT count(grid_w) FROM ems_site WHERE {period} GROUP BY site"}
    async with aiohttp.request("GET", f"http://{HOST}:{influx.port}/query", params=asked) as response:
        series = (await response.json())["results"][0].get("series", [])
    return Counter({each["tags"]["site"]: each["values"][0][1] for each in series})


class Campus:
    def __init__(self, sites: list[Site], daemons: list[Process], broker: Process, influx: Process) -> None:
        self._sites, self._daemons, self._broker, self._influx = sites, daemons, broker, influx
        self._reply_ms: list[float] = []
        self._counts: Counter[str] = Counter()

    async def _operate(self, site: Site, start_s: float, end_s: float) -> None:
        """Every building gets the same ids at the same time, and must hold only what it was told itself."""
        limit_w = 5000 + self._sites.index(site)
        for turn, time_s in enumerate(np.arange(start_s, end_s, COMMAND_EVERY_S)):
            await asyncio.sleep(time_s - time.time())
            sent_s = time.monotonic()
            reply = await send(site, {"id": f"turn{turn}", "command": "limit", "import_w": limit_w})
            self._reply_ms.append(1000 * (time.monotonic() - sent_s))
            listed = (await send(site, {"command": "overrides"})).get("overrides", [])
            held_w = [override["import_w"] for override in listed]
            self._counts["wrong"] += not reply.get("ok") or held_w != [limit_w] * (turn + 1)

    async def _listen(self) -> None:
        async with aiomqtt.Client(HOST, self._broker.port) as client:
            await client.subscribe("#")
            async for message in client.messages:
                if not message.retain:
                    self._counts.update(messages=1, bytes=len(message.topic.value) + len(message.payload))

    def _cpu_s(self) -> np.ndarray:
        return np.array([cpu_s(each.running.pid) for each in (self._broker, self._influx, *self._daemons)])

    async def measure(self, minutes: int) -> list[Figure]:
        start_s = _next_cycle_s()
        end_s = start_s + minutes * STEP_S
        await asyncio.sleep(start_s - 1 - time.time())
        before_s, listening = self._cpu_s(), asyncio.create_task(self._listen())
        await asyncio.gather(*(self._operate(site, start_s, end_s) for site in self._sites))
        await asyncio.sleep(end_s - time.time())
        listening.cancel()
        costs = self._costs(self._cpu_s() - before_s, minutes)

        return [
            *await _cycles(self._sites, self._daemons, self._influx, start_s, end_s),
            none_of(f"Commands lost or astray, of {len(self._reply_ms)}", self._counts["wrong"]),
            Figure("Median command, from connection to reply", f"{np.median(self._reply_ms):.1f} ms"),
            under("Slowest", max(self._reply_ms), SLOW_REPLY_MS, "ms"),
            *costs,
        ]

    def _costs(self, spent_s: np.ndarray, minutes: int) -> list[Figure]:
        def cost(name: str, seconds: float, mb: float) -> Figure:
            return Figure(
                f"{name}: share of a core, peak memory", f"{seconds / (60 * minutes):.2%}, {mb:.0f} MB"
            )

        peaks_mb = [memory_mb(p.running.pid, True) for p in (self._broker, self._influx, *self._daemons)]
        messages, size = (self._counts[key] / minutes / len(self._sites) for key in ("messages", "bytes"))
        return [
            cost("mosquitto", spent_s[0], peaks_mb[0]),
            cost("InfluxDB", spent_s[1], peaks_mb[1]),
            cost("A daemon", spent_s[2:].mean(), max(peaks_mb[2:])),
            Figure("MQTT messages of one building, a minute", f"{messages:.0f}, {size / 1000:.0f} kB"),
        ]


def _first_after(dues_s: np.ndarray, times_s: list[float]) -> np.ndarray:
    ordered_s = np.append(np.sort(times_s), np.inf)
    return ordered_s[np.searchsorted(ordered_s, dues_s)]


def _next_cycle_s() -> float:
    return (time.time() + 1) // STEP_S * STEP_S + STEP_S


async def _cycles(
    sites: list[Site], daemons: list[Process], influx: Process, start_s: float, end_s: float
) -> list[Figure]:
    """Whether every cycle of the period ran on time, and reached InfluxDB."""
    times_s = {site.name: _cycle_times_s(site, start_s, end_s) for site in sites}
    dues_s = np.arange(start_s, end_s, STEP_S)
    late_s = np.array([_first_after(dues_s, each) - dues_s for each in times_s.values()])
    uncopied = kept = Counter({name: len(each) for name, each in times_s.items()})
    with suppress(TimeoutError):
        async with asyncio.timeout(COPY_S):
            while uncopied := kept - await _copied(influx, start_s, end_s):
                await asyncio.sleep(1)
    return [
        none_of("Daemons that ended", sum(each.running.poll() is not None for each in daemons)),
        none_of(f"Missed cycles, of {late_s.size}", int((late_s >= STEP_S).sum())),
        Figure("Median lateness of a cycle's readings", f"{1000 * np.median(late_s):.1f} ms"),
        under("Latest", 1000 * late_s.max(), LATE_MS, "ms"),
        none_of(f"Cycles missing from InfluxDB, of {kept.total()}", uncopied.total()),
    ]


async def campus(folder: Path, buildings: int, minutes: int, clustered: bool = False) -> list[Figure]:
    broker = NatsCluster(folder) if clustered else MosquittoProcess(folder)
    with broker, influxdb(folder) as influx, ExitStack() as running:
        paths = [_site_file(folder, number, broker, influx) for number in range(buildings)]
        sites = [load_site(path) for path in paths]
        daemons = [Process([EMS, "run", path], path.with_suffix(".log")) for path in paths]
        for first in range(0, buildings, STARTED_TOGETHER):
            for daemon in daemons[first : first + STARTED_TOGETHER]:
                running.enter_context(daemon)
            await asyncio.gather(
                *(back_online(site, START_S) for site in sites[first : first + STARTED_TOGETHER])
            )
        print(f"All {buildings} are online. Measuring for {minutes} minutes.", file=sys.stderr)
        if isinstance(broker, Process):
            return await Campus(sites, daemons, broker, influx).measure(minutes)
        start_s = _next_cycle_s()
        failover = await Failover(broker, sites).measure(start_s + KILL_AFTER_S)
        await asyncio.sleep((end_s := start_s + minutes * STEP_S) - time.time())
        return [*failover, *await _cycles(sites, daemons, influx, start_s, end_s)]


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.campus", description=__doc__.partition("\n")[0])
    parser.add_argument("--buildings", type=int, default=20, help="each takes over 200 MB")
    parser.add_argument("--minutes", type=int, default=4)
    parser.add_argument("--cluster", action="store_true", help="three nats-server nodes, and kill one")
    options = parser.parse_args(arguments)
    if options.buildings < 1 or not 1 <= options.minutes <= 60:
        parser.error("give at least one building, and from 1 to 60 minutes")
    if options.cluster and options.minutes < 2:
        parser.error("--cluster needs at least 2 minutes, for a cycle on each side of the kill")
    with TemporaryDirectory(prefix="ems-campus-") as folder:
        figures = asyncio.run(campus(Path(folder), options.buildings, options.minutes, options.cluster))
    broker = "three nats-server nodes" if options.cluster else "one mosquitto"
    return report(f"Campus: {options.buildings} daemons on {broker} and one InfluxDB", figures)


if __name__ == "__main__":
    sys.exit(main())
