"""The daemon on the classroom: its memory, its cycle, and its promptness while a slow solve runs.

python -m benchmarks.daemon
"""

import asyncio
import logging
import math
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import cvxpy as cp
import numpy as np

from benchmarks.service.client import back_online, look, send
from benchmarks.service.processes import (
    MosquittoProcess,
    Process,
    classroom_file,
    free_port,
    memory_mb,
    until,
)
from benchmarks.service.world import World
from benchmarks.verdict import Figure, none_of, report, under
from ems.clock import ScaledClock
from ems.control.record import CycleRecord
from ems.planning.plan import Plan, PlanRequest
from ems.planning.planner import Planner
from ems.series import DAY_S, parse_time
from ems.service.assemble import assemble
from ems.service.planning import share_the_interpreter
from ems.site import Site, load_site

START, MEMORY_DAYS, TIMED_DAYS = "2025-01-06", 2, 3
SLOW_SOLVE_S, CYCLE_EVERY_REAL_S, PROMPT_MS = 10.0, 0.5, 250.0
Delay = Callable[[Site, PlanRequest], None]


def _classroom(folder: Path, name: str, broker: Process) -> tuple[Path, Site]:
    path = classroom_file(folder, name, f"[mqtt]\nport = {broker.port}\n[web]\nport = {free_port()}")
    return path, load_site(path)


async def memory(folder: Path, broker: Process) -> list[Figure]:
    """Of `ems run` in a process of its own, which also holds the simulated laptops."""
    path, site = _classroom(folder, "memory", broker)
    start_s = parse_time(START, site.tz)
    hastened = [sys.executable, "-m", "benchmarks.service.hastened", str(start_s), str(DAY_S / 20)]
    with Process([*hastened, "run", path], path.with_suffix(".log")) as daemon:
        await back_online(site)
        while parse_time((await send(site, None))["time"], site.tz) < start_s + MEMORY_DAYS * DAY_S:
            await look(site)
            await send(site, {"command": "force", "target": site.fleet[0].laptop_names[0], "state": "on"})
            await asyncio.sleep(2)
        return [
            under(
                "Peak memory, with broker, history and page", memory_mb(daemon.running.pid, True), 250, "MB"
            )
        ]


async def cycle_time(folder: Path, broker: Process) -> list[Figure]:
    """From the first reading to the last listener. It includes the simulated devices' own work."""
    site = _classroom(folder, "cycle", broker)[1]
    world = World(site, broker, parse_time(START, site.tz))
    await world.start_daemon()
    daemon, run = world.daemon, world.daemon.cycle.run
    began_s, spent_ms = np.zeros(2), []

    async def timed_run() -> CycleRecord:
        began_s[:] = time.thread_time(), time.perf_counter()
        return await run()

    daemon.cycle.run = timed_run  # type: ignore[method-assign]
    daemon.on_cycle.append(
        lambda _: spent_ms.append(1000 * (np.array([time.thread_time(), time.perf_counter()]) - began_s))
    )
    plain_ms: list[np.ndarray] = []
    planning_ms: list[np.ndarray] = []
    for _ in range(round(TIMED_DAYS * DAY_S / site.step_s)):
        plan = daemon.plan
        await world.step()
        (plain_ms if daemon.plan is plan else planning_ms).append(spent_ms[-1])
        await asyncio.sleep(0.02)  # as in real time, the last cycle's writes are over before the next
    await world.stop_daemon()
    cpu_ms, wall_ms = np.median(plain_ms, axis=0)
    return [
        Figure("Cycle with no replan, median CPU time", f"{cpu_ms:.1f} ms"),
        under("  median wall time", wall_ms, 10, "ms"),
        under("  95th percentile of CPU time", np.percentile(plain_ms, 95, axis=0)[0], 10, "ms"),
        Figure("Cycle that asks for a plan, median CPU time", f"{np.median(planning_ms, axis=0)[0]:.1f} ms"),
    ]


def _sleep(site: Site, request: PlanRequest) -> None:
    time.sleep(SLOW_SOLVE_S)


def _branch(site: Site, request: PlanRequest) -> None:
    """HiGHS runs to its time limit on a market-split problem, which branching cannot finish."""
    weights = np.random.default_rng(0).integers(100, size=(6, 50))
    taken = cp.Variable(50, boolean=True)
    problem = cp.Problem(cp.Minimize(cp.norm1(weights @ taken - weights.sum(axis=1) // 2)))
    with warnings.catch_warnings(action="ignore"):  # that it did not finish
        problem.solve(cp.HIGHS, time_limit=SLOW_SOLVE_S, threads=1)


def _compile(site: Site, request: PlanRequest) -> None:
    """Building a model is Python, and so competes with the event loop for the interpreter."""
    until_s = time.monotonic() + SLOW_SOLVE_S
    while time.monotonic() < until_s:
        Planner(site).plan(request)


async def promptness(folder: Path, broker: Process, delay: Delay, words: str) -> list[Figure]:
    site = _classroom(folder, delay.__name__.strip("_"), broker)[1]
    clock = ScaledClock(parse_time(START, site.tz), site.step_s / CYCLE_EVERY_REAL_S)
    daemon = assemble(site, clock)
    running = asyncio.create_task(daemon.run())
    await until(lambda: daemon.plan)
    await back_online(site)
    solve, solving_s = daemon.planner.solve, []

    def slow_solve(request: PlanRequest) -> Plan:
        daemon.planner.solve = solve
        solving_s.append(time.monotonic())
        delay(site, request)
        solving_s.append(time.monotonic())
        return solve(request)

    daemon.planner.solve = slow_solve
    daemon.replan()
    await until(lambda: solving_s)
    late_ms, reply_ms, unanswered = [0.0], [], 0
    daemon.on_cycle.append(lambda _: late_ms.append(1000 * (clock.now() - daemon.due_s) / clock.speed))
    while len(solving_s) < 2:
        sent_s = time.monotonic()
        unanswered += not (await send(site, {"command": "reserve", "soc": 0.3})).get("ok")
        reply_ms.append(1000 * (time.monotonic() - sent_s))
        await asyncio.sleep(0.1)
    daemon.stop()
    await running
    return [
        Figure(f"While the planner {words}", f"{solving_s[1] - solving_s[0]:.0f} s"),
        under(
            f"  latest end of {len(late_ms) - 1} cycles", max(late_ms[1:], default=math.inf), PROMPT_MS, "ms"
        ),
        Figure("  median command, from connection to reply", f"{np.median(reply_ms):.1f} ms"),
        under(f"  slowest of {len(reply_ms)} commands", max(reply_ms), PROMPT_MS, "ms"),
        none_of("  unanswered", unanswered),
    ]


async def measure(folder: Path) -> list[Figure]:
    share_the_interpreter()
    with MosquittoProcess(folder) as broker:
        figures = await memory(folder, broker) + await cycle_time(folder, broker)
        for delay, words in ((_sleep, "sleeps, to compare"), (_branch, "branches"), (_compile, "compiles")):
            figures += await promptness(folder, broker, delay, words)
    return figures


def main() -> int:
    logging.basicConfig(level=logging.ERROR)
    with TemporaryDirectory(prefix="ems-bench-") as folder:
        return report("The daemon, on the classroom of 15 laptops", asyncio.run(measure(Path(folder))))


if __name__ == "__main__":
    sys.exit(main())
