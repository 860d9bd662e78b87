"""The demo's day: its site, its clock, and its bill beside the baselines."""

import asyncio
import time
from pathlib import Path
from typing import Any

from ems.clock import ScaledClock
from ems.control.record import CycleRecord
from ems.forecast import make_forecaster
from ems.reports.results import Backtest
from ems.series import DAY_S, step_edges
from ems.service.daemon import Daemon
from ems.site import Site
from ems.site.validate import read_toml, validate
from simulators.backtest import Scenario
from simulators.building import Building
from simulators.recorder import RunRecorder
from simulators.terminals import offline_inputs

# A Tuesday picked because the classroom ends it nearly as full as with no control, so the bills compare.
DATE = "2025-10-21"
# Turns of the loop in which a cycle's writes reach the simulated devices. Time must not pass meanwhile.
WRITE_TURNS = 20
PACKAGE = Path(__file__).parent.parent


def example_site(name: str, state_dir: Path, **tables: dict[str, Any]) -> Site:
    folder = PACKAGE / "examples" if (PACKAGE / "examples").is_dir() else PACKAGE.parent / "config"
    given = read_toml(folder / f"{name}.toml") | tables
    given["site"] |= {"name": "demo", "state_dir": state_dir}
    return validate(Site, given, f"{name}.toml", folder)


class PacedClock(ScaledClock):
    """It waits at `limit_s`, so that a slow machine gets a longer demo and not a worse controller."""

    def __init__(self, start_s: float, speed: float) -> None:
        super().__init__(start_s, speed)
        self.limit_s = start_s

    def now(self) -> float:
        return min(super().now(), self.limit_s)

    def allow(self, limit_s: float) -> None:
        self.start_s, self.anchor_s, self.limit_s = self.now(), time.time(), limit_s


async def keep_pace(daemon: Daemon, clock: PacedClock, end_s: float) -> None:
    """Lets the clock run to the next cycle once this one has its plan. It stops the daemon at `end_s`."""
    cycled = asyncio.Event()
    daemon.on_cycle.append(lambda _: cycled.set())
    while True:
        await cycled.wait()
        cycled.clear()
        if daemon.record and daemon.record.time_s >= end_s:
            return daemon.stop()
        await daemon.planner.idle()
        for _ in range(WRITE_TURNS):
            await asyncio.sleep(0)
        if (daemon.record and daemon.record.following != "rule") or "planner" in daemon.alarms.active:
            clock.allow(daemon.due_s)


class Scorer:
    """A listener that keeps the building's true course over one day, to set it beside the baselines."""

    def __init__(self, site: Site, building: Building) -> None:
        start_s = building.time_s
        self._site, self._edges_s = site, step_edges(start_s, start_s + DAY_S, site.step_s)
        self._recorder, self._step = RunRecorder(building, self._edges_s), 0
        self.solve_s: list[float] = []

    @property
    def finished(self) -> bool:
        return self._step == len(self._edges_s) - 1

    def __call__(self, record: CycleRecord) -> None:
        if not self.finished and record.time_s >= self._edges_s[self._step + 1]:
            self._recorder.advance()
            self._step += 1

    def result(self, missed_wh: float) -> Backtest:
        site, edges_s = self._site, self._edges_s
        inputs = offline_inputs(site, edges_s[0], edges_s[-1] + 2 * DAY_S)
        scenario = Scenario(site, inputs, edges_s)
        runs = {"mpc": self._recorder.result(self.solve_s, missed_wh)}
        runs |= {strategy: asyncio.run(scenario.run(strategy)) for strategy in ("rule", "uncontrolled")}
        truth = make_forecaster(site, inputs, "perfect").forecast(edges_s[0], edges_s)
        return Backtest(site, "realistic", truth, runs, None, inputs.generated)
