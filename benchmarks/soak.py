"""The real daemon, with its broker, history and page, through a whole building's year of seeded faults.

    python -m benchmarks.soak [--days 365] [--seed 0] [--plans-apart-hours 0] [--control step_minutes=30 ...]

The seed fixes the faults. What runs on threads and sockets keeps real time, so runs differ in detail.
"""

import argparse
import gc
import logging
import os
import re
import sqlite3
import sys
import time
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from benchmarks.faults.thrift import run_cheaply
from benchmarks.service import faults
from benchmarks.service.client import back_online, look
from benchmarks.service.processes import MosquittoProcess, classroom_file, free_port, memory_mb
from benchmarks.service.world import World
from benchmarks.verdict import Figure, none_of, report, under
from ems.series import DAY_S, HOUR_S, parse_time
from ems.service.history.database import history_path
from ems.site import load_site

START, MONTH_DAYS, LEAST_DAYS = "2025-01-06", 30, 4
WORRYING_SOC = 0.1
IMPERFECT_ROOM = "[simulation]\nuneven_use = 0.3\nageing = 0.2\nmeter_noise = 0.02"
# Beside the classroom. The names are those that the search's faults strike.
REST_OF_BUILDING = """
[grid]
import_limit_w = 9000
[[pv]]
name = "roof1"
peak_w = 4000
curtailable = true
[[load]]
name = "base1"
generated = { profile = "office", mean_w = 700 }
[[load]]
name = "fans1"
generated = { profile = "constant", mean_w = 400 }
sheddable = true
[[battery]]
name = "bank1"
capacity_wh = 8000
soc_min = 0.1
[[zone]]
name = "hall1"
model = { kind = "1R1C", r_k_per_w = 0.006, c_j_per_k = 1.2e7 }
heat_w = 3000
cool_w = 2000
cop = 3
comfort = [{ from = "07:00", to = "19:00", min_c = 19, max_c = 25 }]
priority = -1
[[zone]]
name = "tank1"
heat_w = 2000
tank = { volume_l = 250, draws = [{ from = "07:00", to = "09:00", energy_wh = 2500 }] }
priority = -2
[[shiftable]]
name = "car1"
power_w = 3700
modulating = true
energy_wh = 10000
windows = [{ from = "19:00", to = "07:00" }]
priority = -3
"""
SURPRISES = (
    "model_error = 0.25\nload_variation = 0.25\ndraw_variation = 0.5\nwindows_per_day = 2\nsoc_step = 0.01"
)
# Seconds between the fast loop's looks. Each costs time, and the classroom alone has nothing to follow.
WHOLE_FOLLOW_S, CLASSROOM_FOLLOW_S = 30, 180


class Errors(logging.StreamHandler):
    """The daemon survives a failed cycle, service or listener, and logs it. Here each counts as a crash."""

    def __init__(self) -> None:
        super().__init__()
        self.setLevel(logging.ERROR)
        self.count = self.stray = 0

    def emit(self, record: logging.LogRecord) -> None:
        if record.name == "asyncio" and "callback BaseSelectorEventLoop.add_writer" in record.getMessage():
            self.stray += 1  # aiomqtt asks to watch a socket that the broker's death has just closed
        elif record.exc_info or record.name == "asyncio":
            self.count += 1
            super().emit(record)


class Soak:
    def __init__(self, world: World, days: int, seed: int) -> None:
        self.world, self.days, self._chance = world, days, Random(seed)
        self._day_steps = round(DAY_S / world.site.step_s)
        self._under_way: dict[faults.Fault, tuple[faults.Course, float]] = {}
        self._starts = self._schedule()
        self.lowest_soc = self._last_soc = 1.0
        self.coldest_c, self.unserved_wh = float("inf"), 0.0
        self.billed = self.truly_billed = 0.0
        self._bills = 0.0, 0.0
        self.memory_mb: list[float] = []
        self.database_mb: list[float] = []
        self.blocks: list[int] = []
        self.alarms_left: list[str] = []

    def _schedule(self) -> dict[int, list[faults.Fault]]:
        """Each kind comes at least once. The last two days bring none, so that every alarm can clear."""
        starts: dict[int, list[faults.Fault]] = {}
        more = faults.WHOLE_BUILDING_DAYS_BETWEEN if self.world.site.zone else {}
        for fault, between_days in (faults.MEAN_DAYS_BETWEEN | more).items():
            days = self.days - 2
            if fault is faults.daemon_restart:  # a later one would hide a leak
                days = min(days, MONTH_DAYS - 10)
            for _ in range(max(1, round(days / between_days))):
                starts.setdefault(self._chance.randrange(days * self._day_steps), []).append(fault)
        return starts

    async def _carry_on(self, fault: faults.Fault, course: faults.Course, step: int) -> None:
        if (minutes := await anext(course, None)) is None:
            self._under_way.pop(fault, None)
        else:
            self._under_way[fault] = course, step + 60 * minutes / self.world.site.step_s

    async def _disturb(self, step: int) -> None:
        for fault, (course, until_step) in list(self._under_way.items()):
            if step >= until_step:
                await self._carry_on(fault, course, step)
        for fault in self._starts.get(step, ()):
            hidden = {fault, *self._under_way} >= faults.NEVER_TOGETHER
            if fault not in self._under_way and not hidden:
                self.world.counts["faults"] += 1
                await self._carry_on(fault, fault(self.world, self._chance), step)

    async def run(self) -> None:
        world = self.world
        (room,) = world.terminals.building.classrooms.values()
        await world.start_daemon()
        await back_online(world.site)
        try:
            for day in range(self.days):
                for step in range(day * self._day_steps, (day + 1) * self._day_steps):
                    await self._disturb(step)
                    await self._step()
                    self._note_charge(float(room.soc.min()), day + 1)
                await look(world.site)
                self._measure(day + 1)
            self.alarms_left = sorted(world.daemon.alarms.active)
            await anext(faults.daemon_restart(world, self._chance))
        finally:
            await world.stop_daemon()

    async def _step(self) -> None:
        world, building = self.world, self.world.terminals.building
        # From the end of the last step, as time also passes while the daemon is stalled.
        (billed, truly), counts = self._bills, world.is_billable
        await world.step()
        self._bills = world.bills
        if counts:
            self.billed += self._bills[0] - billed
            self.truly_billed += self._bills[1] - truly
        self.coldest_c = min([self.coldest_c, *(room.temperature_c for room in building.rooms.values())])
        for room in building.classrooms.values():
            flat = room.in_use & ~room.on_mains & (room.soc <= room.cells.soc_min + 1e-9)
            self.unserved_wh += float(room.load_w[flat].sum()) * world.site.step_s / 3600

    def _note_charge(self, soc: float, day: int) -> None:
        if soc < WORRYING_SOC <= self._last_soc:
            names = ", ".join(fault.__name__ for fault in self._under_way)
            print(
                f"Day {day}: a laptop is under {WORRYING_SOC:.0%}, with {names or 'no fault'}",
                file=sys.stderr,
            )
        self.lowest_soc, self._last_soc = min(self.lowest_soc, soc), soc

    def _measure(self, day: int) -> None:
        self.memory_mb.append(memory_mb(os.getpid()))
        gc.collect()
        self.blocks.append(sys.getallocatedblocks())
        # With the pages that are still in the write-ahead log, which has a limit of its own.
        pages, page_bytes = (self.query(f"PRAGMA {name}") for name in ("page_count", "page_size"))
        self.database_mb.append(pages * page_bytes / 1e6)
        if day % 10 == 0:
            sizes = f"memory {self.memory_mb[-1]:.1f} MB, database {self.database_mb[-1]:.1f} MB"
            sizes += f", {self.blocks[-1]} objects"
            bills = (
                f"bill {self.billed:.2f} of a true {self.truly_billed:.2f}, CPU {time.process_time():.0f} s"
            )
            worst = f"lowest charge {self.lowest_soc:.1%}, coldest zone {self.coldest_c:.1f} °C"
            counts = ", ".join(f"{count} {name}" for name, count in self.world.counts.items())
            print(f"Day {day}: {sizes}, {worst}, {bills}, {counts}", file=sys.stderr)

    def query(self, sql: str) -> float:
        with closing(sqlite3.connect(history_path(self.world.site, False))) as file:
            return float(file.execute(sql).fetchone()[0])

    def figures(self, errors: Errors) -> list[Figure]:
        world, counts = self.world, self.world.counts
        unserved_wh, keep_days = self.unserved_wh, world.site.history.keep_days
        kept_days = self.query("SELECT count(*) FROM cycles") / self._day_steps
        early_mb, last_mb = max(self.database_mb[: self.days // 2]), self.database_mb[-1]
        figures = [
            *(Figure(name.capitalize(), str(counts[name])) for name in ("cycles", "plans", "faults")),
            Figure("Commands", str(counts["commands"])),
            Figure("Alarms raised", str(world.alarms_seen.total()), ", ".join(sorted(world.alarms_seen))),
            none_of("Crashes", errors.count),
            Figure("Harmless tracebacks that aiomqtt logged", str(errors.stray)),
            none_of("Missed cycles", counts["missed cycles"]),
            none_of("Commands with a wrong reply, or none", counts["wrong replies"]),
            none_of("Restarts that lost orders or learning", counts["forgetful restarts"]),
            Figure("Alarms left at the end", ", ".join(self.alarms_left) or "0", "0", not self.alarms_left),
            Figure("Load lost to flat laptops", f"{unserved_wh:.2f} Wh", "0", unserved_wh == 0),
            Figure("Lowest charge (the reserve is 20 %)", f"{100 * self.lowest_soc:.1f} %"),
            under("Database's span", kept_days, 1.05 * keep_days + 1, "days"),
            Figure("Database: most in the first half, and last", f"{early_mb:.2f}, {last_mb:.2f} MB"),
            under("Database growth (100 % if unbounded)", 100 * (last_mb / early_mb - 1), 30, "%"),
        ]
        if world.site.zone:
            frost_c, error = world.site.zone[0].frost_c, abs(self.billed / self.truly_billed - 1)
            figures += [
                Figure(
                    "Coldest zone",
                    f"{self.coldest_c:.1f} °C",
                    f"over {frost_c:g} °C",
                    self.coldest_c > frost_c,
                ),
                Figure(
                    "Bill on a sound meter: shown, and true", f"{self.billed:.2f}, {self.truly_billed:.2f}"
                ),
                under("The bill's error", 100 * error, 1, "%"),
            ]
        if self.days > MONTH_DAYS:
            month_mb, most_mb = self.memory_mb[MONTH_DAYS - 1], max(self.memory_mb[MONTH_DAYS:])
            figures.append(
                Figure("Memory after a month, and most since", f"{month_mb:.0f}, {most_mb:.0f} MB")
            )
            figures.append(under("Memory growth", 100 * (most_mb / month_mb - 1), 5, "%"))
            # Room that the allocator has spare would hide a slow leak from the figure above.
            objects_share = max(self.blocks[MONTH_DAYS:]) / self.blocks[MONTH_DAYS - 1]
            figures.append(under("Growth in the number of Python objects", 100 * (objects_share - 1), 5, "%"))
        return figures


def _set_control(path: Path, keys: Mapping[str, object]) -> None:
    text = path.read_text()
    for key, value in keys.items():
        text = re.sub(rf"(?m)^{re.escape(key)} = .*\n", "", text)
        text = text.replace("[control]\n", f"[control]\n{key} = {value}\n")
    path.write_text(text)


async def soak(
    folder: Path,
    days: int,
    seed: int,
    whole: bool = True,
    control: Mapping[str, str] | None = None,
    plans_apart_s: float = 0.0,
) -> list[Figure]:
    """The history keeps a quarter of the run at most, so that retention is seen at work.

    `control` replaces keys of the site's [control] table.
    """
    errors, keep_days = Errors(), min(MONTH_DAYS, days / 4)
    with MosquittoProcess(folder) as broker:
        services = f"[mqtt]\nport = {broker.port}\n[web]\nport = {free_port()}"
        tables = f"{IMPERFECT_ROOM}\nseed = {seed}\n{services}\n[history]\nkeep_days = {keep_days}"
        if whole:
            tables = f"{REST_OF_BUILDING}{tables}".replace("[simulation]", f"[simulation]\n{SURPRISES}")
        path = classroom_file(folder, "soak", tables)
        _set_control(
            path, {"follow_seconds": WHOLE_FOLLOW_S if whole else CLASSROOM_FOLLOW_S, **(control or {})}
        )
        site = load_site(path)
        run = Soak(World(site, broker, parse_time(START, site.tz), plans_apart_s), days, seed)
        logging.getLogger().addHandler(errors)
        try:
            await run.run()
        finally:
            logging.getLogger().removeHandler(errors)
        return run.figures(errors)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.soak", description=__doc__.partition("\n")[0])
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--control", nargs="+", default=[], metavar="KEY=VALUE", help="keys of [control], for a faster run"
    )
    parser.add_argument("--plans-apart-hours", type=float, default=0.0, help="fewer plans, for a faster run")
    options = parser.parse_args(arguments)
    control = dict(setting.partition("=")[::2] for setting in options.control)
    if options.days < LEAST_DAYS or options.seed < 0:
        parser.error(f"give at least {LEAST_DAYS} days, and a seed of 0 or more")
    with TemporaryDirectory(prefix="ems-soak-") as folder:
        figures = run_cheaply(
            soak(
                Path(folder),
                options.days,
                options.seed,
                control=control,
                plans_apart_s=options.plans_apart_hours * HOUR_S,
            )
        )
    figures.append(Figure("CPU time", f"{time.process_time():.0f} s"))
    title = f"Soak: a whole building for {options.days} days, seed {options.seed}"
    return report(", ".join([title, *options.control]), figures)


if __name__ == "__main__":
    sys.exit(main())
