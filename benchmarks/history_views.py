"""How fast the page's views answer with ten years of history, and whether they hold up the control cycle.

    python -m benchmarks.history_views [--years 10]

The history is generated in the format of release 0.1, with the detail of every cycle kept, so the daemon
first has to upgrade it. It takes about 300 MB in the temporary folder.
"""

import argparse
import asyncio
import sqlite3
import sys
import time
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import aiohttp

from benchmarks.savings import daemon_after
from benchmarks.service.processes import free_port
from benchmarks.verdict import Figure, report, under
from ems.series import DAY_S, parse_time
from ems.service.history import schema
from ems.service.history.database import history_path
from ems.site import Site
from simulators.demo.day import example_site

NOW, PAST_DAY = "2025-10-21T12:00", "2025-02-14"
ROUTES = (
    *("status", "plan", "history/all", "history/2024", "history/2025-02", f"history/{PAST_DAY}"),
    *("alarms", "commands", f"alarms?period={PAST_DAY}", f"commands?period={PAST_DAY}"),
)
REPEATS, TICK_S = 5, 0.001
GENERATED = """
INSERT INTO cycles WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {cycles})
    SELECT i, {first_s} + i * {step_s}, 'auto', 'plan', i % 240 * 5, 1500, i % 7 * 100 - 300,
        1200 + i % 7 * 100 - i % 240 * 5, NULL, 0, 0.1 + i % 240 * 0.001, 0.04, 0, i % 100 * 0.01 FROM n;
INSERT INTO samples SELECT cycles.id, words.id, 1, 2 + cycles.id / 20 % 2, NULL, 5000, 5000, 5000, NULL, 2000
    FROM cycles CROSS JOIN words WHERE words.id > 3;
INSERT INTO alarms SELECT NULL, time_s, 'silent:roof', iif(id % 48, 'cleared', 'raised'), 'A generated alarm.'
    FROM cycles WHERE id % 24 = 0;
INSERT INTO commands SELECT NULL, time_s, id, 'mqtt', '{{"command": "replan"}}', '{{"ok": true}}'
    FROM cycles WHERE id % 24 = 0
"""


def generate(site: Site, now_s: float, years: float) -> None:
    cycles = round(years * 365.25 * DAY_S / site.step_s)
    words = ["asset", "plan_on", "plan_off", *(asset.name for asset in site.assets)]
    with closing(sqlite3.connect(history_path(site, False))) as file:
        file.executescript(f"PRAGMA journal_mode = OFF; {schema.MIGRATIONS[0]}; PRAGMA user_version = 1")
        file.executemany("INSERT INTO words VALUES (NULL, ?)", [[word] for word in words])
        first_s = now_s - (cycles + 1) * site.step_s
        file.executescript(GENERATED.format(cycles=cycles, first_s=first_s, step_s=site.step_s))


async def _watch_loop(stalls_s: list[float]) -> None:
    """The CPU time that the event loop spends between two ticks is how long a cycle could have waited."""
    while True:
        before_s = time.thread_time()
        await asyncio.sleep(TICK_S)
        stalls_s.append(time.thread_time() - before_s)


async def measure(site: Site, now_s: float) -> list[Figure]:
    assert site.web is not None
    started_s, stalls_s = time.process_time(), [0.0]
    async with (
        daemon_after(site, now_s, now_s + site.step_s),
        aiohttp.ClientSession(f"http://127.0.0.1:{site.web.port}") as http,
    ):
        figures = [Figure("First start, with the upgrade (CPU)", f"{time.process_time() - started_s:.1f} s")]
        watcher = asyncio.create_task(_watch_loop(stalls_s))
        for route in ROUTES:
            slowest_s = 0.0
            for _ in range(REPEATS):
                asked_s = time.perf_counter()
                async with http.get(f"/api/v1/{route}", raise_for_status=True) as response:
                    body = await response.json()
                slowest_s = max(slowest_s, time.perf_counter() - asked_s)
            figures.append(under(route, 1000 * slowest_s, 500, "ms"))
            if route == "history/all":
                figures.append(Figure("Days that it covers", str(body["totals"]["days"])))
        watcher.cancel()
    return [*figures, under("Longest hold on the event loop (CPU)", 1000 * max(stalls_s), 100, "ms")]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=float, default=10)
    years = parser.parse_args().years
    with TemporaryDirectory() as folder:
        history = {"keep_days": 366 * years}
        site = example_site("home", Path(folder), web={"port": free_port()}, history=history)
        now_s = parse_time(NOW, site.tz)
        generate(site, now_s, years)
        title = f"{years:g} generated years of config/home.toml: the slowest of {REPEATS} answers"
        return report(title, asyncio.run(measure(site, now_s)))


if __name__ == "__main__":
    sys.exit(main())
