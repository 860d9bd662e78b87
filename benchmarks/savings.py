"""The saving that the page shows, beside the backtest's difference between `mpc` and `uncontrolled`.

    python -m benchmarks.savings [classroom home building] [--days 30] [--start 2025-10-01] [--step-minutes 6]

The real daemon runs each example on simulated devices. The backtest is a separate run on the same generated
inputs, so its own bill can differ from the daemon's true one. All bills include any demand charge.
"""

import argparse
import asyncio
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import cast

import aiohttp

from benchmarks.service.processes import free_port
from benchmarks.verdict import Figure, report, under
from ems.clock import ManualClock
from ems.control.record import CycleRecord
from ems.series import DAY_S, Floats, parse_time, step_edges
from ems.service.assemble import assemble
from ems.service.daemon import Daemon
from ems.service.hardware import DevicePlant
from ems.site import Site
from simulators.backtest import backtest
from simulators.demo.day import example_site
from simulators.driver import SimulatedDriver
from simulators.recorder import RunRecorder
from simulators.terminals import offline_inputs

EXAMPLES = ("classroom", "home", "building")


@asynccontextmanager
async def daemon_after(
    site: Site, start_s: float, end_s: float, prepare: Callable[[Daemon], None] = lambda daemon: None
) -> AsyncIterator[Daemon]:
    """Still running, at the end of that period. Its clock waits for each plan."""
    clock = ManualClock(start_s)
    daemon = assemble(site, clock)
    prepare(daemon)
    task = asyncio.create_task(daemon.run())
    try:
        while not (daemon.record and daemon.record.following == "plan") and not task.done():
            await asyncio.sleep(0.01)
        while (due_s := daemon.due_s) <= end_s:
            await clock.advance(due_s - clock.now())
            while daemon.due_s <= due_s and not task.done():
                await asyncio.sleep(0)
            await daemon.planner.idle()
        yield daemon
    finally:
        daemon.stop()
        await task


class Truth:
    """What the daemon's simulated building truly did, step by step."""

    def __init__(self, edges_s: Floats) -> None:
        self._edges_s, self._step = edges_s, 0

    def watch(self, daemon: Daemon) -> None:
        (driver,) = cast(DevicePlant, daemon.plant).drivers.values()
        self.recorder = RunRecorder(cast(SimulatedDriver, driver).building, self._edges_s)
        daemon.on_cycle.append(self._note)

    def _note(self, record: CycleRecord) -> None:
        if self._step + 1 < len(self._edges_s) and record.time_s >= self._edges_s[self._step + 1]:
            self.recorder.advance()
            self._step += 1


async def shown_saving(site: Site, start_s: float, end_s: float, truth: Truth) -> dict[str, float]:
    assert site.web is not None
    url = f"http://127.0.0.1:{site.web.port}/api/v1/history/all"
    async with daemon_after(site, start_s, end_s, truth.watch), aiohttp.request("GET", url) as response:
        return dict((await response.json())["totals"])


def compare(example: str, start: str, days: float, step_minutes: int) -> list[Figure]:
    with TemporaryDirectory() as folder:
        site = example_site(example, Path(folder), web={"port": free_port()})
        # Simulated loads hold still within a step, so more looks at the meters would only cost time.
        control = site.control.model_copy(
            update={"follow_seconds": 10.0 * step_minutes, "step_minutes": step_minutes}
        )
        site = site.model_copy(update={"control": control})
        start_s = parse_time(start, site.tz)
        end_s = start_s + days * DAY_S
        truth = Truth(step_edges(start_s, end_s, site.step_s))
        shown = asyncio.run(shown_saving(site, start_s, end_s, truth))
    inputs = offline_inputs(site, start_s, end_s + 2 * DAY_S)
    result = backtest(site, inputs, start_s, end_s, strategies=("mpc", "uncontrolled"), bound=False)
    result = replace(result, runs={**result.runs, "daemon": truth.recorder.result([], 0.0)})
    paid, uncontrolled, true = (s["cost"] + s["demand_cost"] for s in map(result.summary, result.runs))
    return [
        Figure("Bill: page, the daemon's true one, backtest", f"{shown['bill']:.2f}, {true:.2f}, {paid:.2f}"),
        Figure("With no control: page, backtest", f"{shown['uncontrolled_bill']:.2f}, {uncontrolled:.2f}"),
        Figure("Saving: page, backtest", f"{shown['saved']:.2f}, {uncontrolled - paid:.2f}"),
        under("Difference", 100 * abs(shown["saved"] / (uncontrolled - paid) - 1), 5, "%"),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", default=EXAMPLES)
    parser.add_argument("--days", type=float, default=30)
    parser.add_argument("--start", default="2025-10-01")
    parser.add_argument("--step-minutes", type=int, default=6)
    options = parser.parse_args()
    return max(
        report(
            f"{example}, {options.days:g} generated days",
            compare(example, options.start, options.days, options.step_minutes),
        )
        for example in options.examples
    )


if __name__ == "__main__":
    sys.exit(main())
