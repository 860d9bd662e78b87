"""A day of each hybrid inverter on the rig: its bill, and how often the fake saw each setting written.

The building, its prices and its weather are generated. The baseline is a battery that takes watts.
Run `python -m benchmarks.inverters [MAKER...]`. It exits 1 if a setting is written over 20 times a day.
"""

import asyncio
import logging
import math
import sys
import tempfile
import tomllib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.service.processes import free_port
from ems.alarms import Alarms
from ems.clock import ManualClock
from ems.control.cycle import Cycle
from ems.forecast import make_forecaster
from ems.planning.planner import Planner
from ems.planning.search import QUICK
from ems.series import DAY_S, HOUR_S, parse_time
from ems.service.hardware import DevicePlant
from ems.site import Site
from ems.site.validate import validate
from simulators.rig.rig import Rig
from simulators.rig.scenario import Quirk, Scenario
from simulators.terminals import offline_inputs

MOST_WRITES = 20
BASELINE = "sunspec"
# The addresses of what each maker takes as a live set-point or command. All others are settings.
LIVE = {
    BASELINE: {"unit 1 holding 40187", "unit 2 holding 40082"},
    "fronius-gen24": {"unit 1 holding 40187", "unit 1 holding 40191", "unit 1 holding 40220"},
    "sma": {f"unit 3 holding {address}" for address in (40236, 40793, 40795, 40797, 40799, 40801)},
    "kostal": {"unit 71 holding 1034"},
    "solaredge": {f"unit 1 holding {address}" for address in (0xE00D, 0xE00E, 0xE010)},
    "huawei": {f"unit 1 holding {address}" for address in (47100, 47247, 47249)},
    "sungrow": {"unit 1 holding 13051"},
    "goodwe": {"unit 247 holding 47512"},
    "victron": {"unit 100 holding 2716"},
}
SITE = """
[site]
name = "hybrid"
timezone = "Europe/Paris"
latitude = 45.2
longitude = 5.7
[control]
replan_minutes = 30
[simulation]
model_error = 0.1
load_variation = 0.3
[prices]
source = "generated"
[weather]
source = "generated"
[tariff]
import_fee_per_kwh = 0.08
export_per_kwh = 0.04
periods = [
    {{ from = "01:00", to = "05:00", per_kwh = 0.05 }},
    {{ from = "17:00", to = "21:00", per_kwh = 0.3 }},
]
[[link]]
name = "inverter"
driver = "modbus"
host = "127.0.0.1"
port = {port}
[grid]
import_limit_w = 4000
meter = {{ link = "inverter", {grid} }}
{grid_keys}
[[load]]
name = "building"
rest = true
generated = {{ profile = "office", mean_w = 1200 }}
[[pv]]
name = "roof"
peak_w = 6000
{pv_role} = {{ link = "inverter", {pv} }}
[[battery]]
name = "bank"
capacity_wh = 10000
charge_w = 4000
discharge_w = 4000
soc = 0.2
soc_min = 0.1
wear_per_kwh = 0.02
control = {{ link = "inverter", {battery} }}
{battery_keys}
"""


class WaitingClock(ManualClock):
    """It moves on only once the calls to devices have ended."""

    def __init__(self, start_s: float) -> None:
        super().__init__(start_s)
        self.speed, self._calls, self._idle = 4.0, 0, asyncio.Event()

    @contextmanager
    def held(self) -> Iterator[None]:
        self._calls += 1
        self._idle.clear()
        try:
            yield
        finally:
            self._calls -= 1
            self._idle.set()

    async def pass_time(self, seconds: float) -> None:
        for passing_s in (0.0, seconds):
            await self.advance(passing_s)
            while self._calls:
                self._idle.clear()
                await self._idle.wait()
                await self.advance(0)


@dataclass
class Day:
    cost: float = 0.0
    """The true bill, with the change of charge priced at 0.15 a kWh."""
    lowest_soc: float = 1.0
    over_limit_wh: float = 0.0
    writes: dict[str, int] = field(default_factory=dict)
    alarms: Counter[str] = field(default_factory=Counter)

    def setting_writes(self, maker: str) -> int:
        return max((n for name, n in self.writes.items() if name not in LIVE[maker]), default=0)


def hybrid_site(maker: str, folder: Path, curtailed: bool = False, battery_keys: str = "") -> Site:
    """`curtailed` forbids export, which only the SunSpec inverters can be held to."""
    parts = {part: f'profile = "{maker}-{part}"' for part in ("grid", "pv", "battery")}
    if maker == BASELINE:
        kinds = {"pv": "inverter", "battery": "storage", "grid": "meter"}
        parts = {part: f'unit = {n}, profile = "sunspec-{kinds[part]}"' for n, part in enumerate(kinds, 1)}
    text = SITE.format(
        port=free_port(),
        grid_keys="export_limit_w = 0" if curtailed else "",
        pv_role="curtailable = true\ncontrol" if curtailed else "meter",
        battery_keys=battery_keys,
        **parts,
    )
    return validate(Site, tomllib.loads(text), "the hybrid's site", folder)


async def run_day(site: Site, start: str, follow_s: float, *quirks: Quirk, hours: float = 24) -> Day:
    start_s, day = parse_time(start, site.tz), Day()
    clock, planner = WaitingClock(start_s), Planner(site, QUICK)
    rig, alarms = Rig(site, clock, Scenario(quirk=quirks)), Alarms(clock)
    alarms.listeners.append(lambda event, alarm: day.alarms.update([alarm.id] * (event == "raised")))
    plant, building = DevicePlant(site, clock, alarms), rig.terminals.building
    inputs = offline_inputs(site, start_s - 28 * DAY_S, start_s + 3 * DAY_S)
    forecaster = make_forecaster(site, inputs, "realistic")
    cycle: Cycle = Cycle(site, plant, forecaster, alarms, lambda request: cycle.adopt(planner.plan(request)))
    bank, limit_w = building.batteries["bank"], site.grid.import_limit_w or math.inf
    stored_wh = bank.stored_wh
    async with rig.serving():
        await plant.start()
        try:
            for look in range(round(hours * HOUR_S / follow_s)):
                await (cycle.follow() if look * follow_s % site.step_s else cycle.run())
                await clock.pass_time(follow_s)
                day.over_limit_wh += max(rig.terminals.true_power_w("grid") - limit_w, 0) * follow_s / HOUR_S
                day.lowest_soc = min(day.lowest_soc, bank.soc)
            await plant.release()
        finally:
            await plant.close()
    day.cost = building.totals.cost - 0.15 * (bank.stored_wh - stored_wh) / 1000
    day.writes = rig.links["inverter"].writes()
    return day


def main(makers: list[str]) -> int:
    logging.getLogger("ems.alarms").setLevel(logging.ERROR)
    worst = 0
    print("day         inverter            bill  lowest charge  Wh over limit  setting writes  set-points")
    for start in ("2025-01-14", "2025-04-15"):
        for maker, curtailed in [(maker, False) for maker in makers] + [(BASELINE, True)]:
            quirks = [Quirk(kind="sma", names=("roof",))] if curtailed else []
            with tempfile.TemporaryDirectory() as folder:
                day = asyncio.run(run_day(hybrid_site(maker, Path(folder), curtailed), start, 30, *quirks))
            worst = max(worst, day.setting_writes(maker))
            label = "SMA, no export" if curtailed else maker
            print(
                f"{start}  {label:<17}{day.cost:7.3f}{day.lowest_soc:15.3f}"
                f"{day.over_limit_wh:15.0f}{day.setting_writes(maker):16}{max(day.writes.values()):12}",
                *(f" {count} x {alarm}" for alarm, count in day.alarms.items()),
                flush=True,
            )
    return int(worst > MOST_WRITES)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(LIVE)))
