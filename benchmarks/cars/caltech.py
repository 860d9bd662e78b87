"""The daemon's own cycle as ACN-Sim's scheduler, on Caltech's March 2019. It starts with no history."""

import asyncio
import json
import subprocess
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from ems.alarms import Alarms
from ems.clock import ManualClock
from ems.control.cycle import Cycle
from ems.control.plant import ChargerReadings, Commands, DeviceHealth, Readings, Snapshot
from ems.feeds.inputs import Inputs
from ems.forecast import make_forecaster
from ems.planning.planner import Planner
from ems.planning.search import QUICK
from ems.series import parse_time
from ems.site import Site
from ems.site.validate import validate

PYTHON = Path(__file__).parents[2] / ".venv-peers/acn-sim/bin/python"
PERIOD_S, VOLTS, NO_LIMIT_KW = 300, 208, 1000
# The winter prices of SCE's TOU-EV-4. ACN-Sim counts periods, so its clock never changes.
SITE = """
site = { name = "caltech", timezone = "Etc/GMT+8", currency = "USD" }
control.step_minutes = 5
grid = { voltage_v = 208, phases = 1 }
car_park = [{ name = "garage", max_a = 32, phases = 1 }]
tariff.periods = [
    { from = "00:00", to = "24:00", per_kwh = 0.06087 },
    { from = "08:00", to = "23:00", days = "mon-fri", per_kwh = 0.07492 },
    { from = "12:00", to = "18:00", days = "mon-fri", per_kwh = 0.0869 },
]
"""


class AcnPlant:
    """As in the published studies, each driver states the true departure and energy."""

    def __init__(self, stations: int, start_s: float) -> None:
        self.offers_a, self._start_s = np.zeros(stations), start_s
        self.told: dict[str, Any] = {}

    async def sense(self, fleets: bool = True) -> Snapshot:
        rows = [car or ["", np.nan, np.nan, np.nan, True] for car in self.told["cars"]]
        sessions, departures, wanted_kwh, delivered_kwh, is_full = zip(*rows, strict=True)
        drawn_a, count = self.offers_a * ~np.array(is_full), len(rows)
        chargers = ChargerReadings(
            reachable=np.ones(count, dtype=bool),
            most_a=np.zeros(count),
            plugged=np.array(sessions) != "",
            currents_a=np.outer(drawn_a, [1, 0, 0]),
            power_w=VOLTS * drawn_a,
            session_kwh=np.array(delivered_kwh, dtype=float),
            sessions=sessions,
            drivers=("",) * count,
            stated_departure_s=self._start_s + PERIOD_S * np.array(departures),
            stated_kwh=np.array(wanted_kwh),
        )
        now_s, total_w = self._start_s + PERIOD_S * self.told["period"], VOLTS * float(drawn_a.sum())
        return Snapshot(now_s, total_w, {"garage": Readings(total_w)}, {}, chargers={"garage": chargers})

    async def act(self, commands: Commands) -> None:
        self.offers_a = commands.currents_a["garage"]

    async def start(self) -> None: ...

    async def release(self) -> None: ...

    async def finish_rests(self) -> None: ...

    async def close(self) -> None: ...

    def health(self) -> list[DeviceHealth]:
        return []


def _site(stations: int, limit_kw: float | None, min_a: float) -> Site:
    """With no limit, it pays the demand charge."""
    tables = tomllib.loads(SITE)
    tables["car_park"][0] |= {"count": stations, "min_a": min_a}
    if limit_kw is None:
        tables["tariff"]["demand"] = [{"per_kw": 15.51, "minutes": 5}]
    else:
        tables["grid"]["import_limit_w"] = 1000 * limit_kw
    return validate(Site, tables, "caltech", Path())


def score(events: Path, limit_kw: float | None, min_a: float) -> dict[str, float]:
    """ACN-Sim's `demand_met` and `peak_kw`."""
    command = [PYTHON, Path(__file__).with_name("acn_side.py"), events, limit_kw or NO_LIMIT_KW]
    with subprocess.Popen(
        list(map(str, command)), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as peer:
        return asyncio.run(_schedule(peer, limit_kw, min_a))


async def _schedule(peer: Any, limit_kw: float | None, min_a: float) -> dict[str, float]:
    stations = json.loads(peer.stdout.readline())["stations"]
    site = _site(stations, limit_kw, min_a)
    start_s, planner = parse_time("2019-03-01", site.tz), Planner(site, QUICK)
    plant, forecaster = AcnPlant(stations, start_s), make_forecaster(site, Inputs(), "realistic")
    cycle: Cycle = Cycle(
        site,
        plant,
        forecaster,
        Alarms(ManualClock(start_s)),
        lambda asked: cycle.adopt(planner.plan(asked)),
        origin_s=start_s,
    )
    while "period" in (told := json.loads(peer.stdout.readline())):
        plant.told = told
        await cycle.control(await plant.sense())
        await cycle.follow()
        print(json.dumps(plant.offers_a.tolist()), file=peer.stdin, flush=True)
    return told
