"""The product's own cycle and device layer, stepped beside EnergyPlus."""

import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

from benchmarks.energyplus.case import BASE_PER_KWH, COMFORT_C, COMFORT_HOURS, PEAK_PER_KWH, SETBACK_C, Case
from benchmarks.energyplus.driver import EnergyPlusDriver
from benchmarks.energyplus.engine import STEP_S, Bands, Step
from ems.alarms import Alarms
from ems.clock import ManualClock
from ems.control.cycle import Cycle
from ems.feeds.load import load_inputs
from ems.forecast import make_forecaster
from ems.forecast.zones import ZoneLearningForecaster
from ems.planning.plan import PlanRequest
from ems.planning.planner import Planner
from ems.planning.search import QUICK
from ems.series import DAY_S
from ems.service.hardware import DevicePlant
from ems.site import Site
from ems.site.validate import validate


@contextmanager
def installed_driver() -> Iterator[Path]:
    """A folder that offers the driver through an entry point, as another package would."""
    with TemporaryDirectory() as folder:
        package = Path(folder, "ems_energyplus-0.dist-info")
        package.mkdir()
        (package / "METADATA").write_text("Metadata-Version: 2.1\nName: ems-energyplus\nVersion: 0\n")
        entry = f"energyplus = {EnergyPlusDriver.__module__}:{EnergyPlusDriver.__name__}"
        (package / "entry_points.txt").write_text(f"[ems.drivers]\n{entry}\n")
        sys.path.append(folder)
        try:
            yield Path(folder)
        finally:
            sys.path.remove(folder)


def site_for(case: Case, zones: list[str], weather: Path, equipment: dict[str, float], folder: Path) -> Site:
    """What an owner could write down without the building's drawings."""

    def weekdays(hours: tuple[int, int]) -> dict[str, str]:
        return {"days": "mon-fri", "from": f"{hours[0]:02d}:00", "to": f"{hours[1]:02d}:00"}

    latitude, longitude, offset_h = map(
        float, weather.read_text("latin-1").partition("\n")[0].split(",")[6:9]
    )
    periods: list[dict[str, Any]] = [{"from": "00:00", "to": "24:00", "per_kwh": BASE_PER_KWH}]
    periods += [weekdays(hours) | {"per_kwh": PEAK_PER_KWH} for hours in case.peak_hours]
    given = {
        "site": {
            "name": "energyplus",
            "timezone": f"Etc/GMT{-offset_h:+.0f}",
            "latitude": latitude,
            "longitude": longitude,
        },
        # Walls give back some of what they store only on the next days.
        "control": {"step_minutes": 12, "horizon_hours": 48},
        "tariff": {"periods": periods},
        "weather": {"file": str(weather)},
        "link": [{"name": "building", "driver": "energyplus"}],
        "grid": {"meter": {"link": "building"}},
        "zone": [
            {
                "name": zone,
                "model": {"kind": "learned"},
                "thermostat": {"link": "building", "zone": zone},
                "min_c": SETBACK_C[0],
                "max_c": SETBACK_C[1],
                "comfort": [weekdays(COMFORT_HOURS) | {"min_c": COMFORT_C[0], "max_c": COMFORT_C[1]}],
                **equipment,
            }
            for zone in zones
        ],
    }
    return validate(Site, given, "the benchmark's site", folder)


class Control:
    """Plans are made between two steps, so the result does not depend on the machine's speed."""

    def __init__(self, site: Site, case: Case) -> None:
        start_s = case.start.replace(tzinfo=site.tz).timestamp()
        self._clock, self._planner = ManualClock(start_s), Planner(site, QUICK)
        alarms = Alarms(self._clock)
        self.alarms: Counter[str] = Counter()
        alarms.listeners.append(lambda event, alarm: self.alarms.update([alarm.id] * (event == "raised")))
        self.plant = DevicePlant(site, self._clock, alarms)
        self.driver = cast(EnergyPlusDriver, self.plant.drivers["building"])
        inputs = load_inputs(site, start_s, start_s + (case.learning_days + case.scored_days + 5) * DAY_S)
        self.forecaster = cast(ZoneLearningForecaster, make_forecaster(site, inputs, "realistic"))
        self.cycle = Cycle(site, self.plant, self.forecaster, alarms, self._plan, from_site_file=True)
        self.plan_cpu_s: list[float] = []

    def _plan(self, request: PlanRequest) -> None:
        started_s = time.process_time()
        self.cycle.adopt(self._planner.plan(request, DAY_S))
        self.plan_cpu_s.append(time.process_time() - started_s)

    async def setpoints(self, step: Step) -> Bands:
        self.driver.step = step
        await self._clock.advance(STEP_S)
        if self._clock.now() % self.cycle.site.step_s == 0:
            await self.cycle.run()
            await self._clock.advance(0)
        return dict(self.driver.written)
