"""The simulated building: the truth behind the demo, the backtest and the rig."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from ems.feeds.inputs import Inputs
from ems.forecast import make_forecaster
from ems.series import DAY_S, HOUR_S, step_edges
from ems.site import Site
from simulators.building.battery import BatteryBank
from simulators.building.classroom import Classroom
from simulators.building.equipment import Flows
from simulators.building.kinds import EQUIPMENT
from simulators.building.power import PvArray
from simulators.building.zone import ThermalZone

LOOK_AHEAD_S = 7 * DAY_S

E = TypeVar("E")


@dataclass
class Totals:
    """Since the start. Load leaves out what was unserved, so that grid = load + storage - pv."""

    pv_wh: float = 0.0
    load_wh: float = 0.0
    storage_wh: float = 0.0
    unserved_wh: float = 0.0
    cost: float = 0.0
    """As a meter that nets nothing would bill it."""
    discomfort_kh: float = 0.0
    drawn_wh: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    """By asset."""
    discharged_wh: dict[str, float] = field(default_factory=lambda: defaultdict(float))

    @property
    def grid_wh(self) -> float:
        return self.load_wh + self.storage_wh - self.pv_wh

    def add(self, name: str, flows: Flows) -> None:
        self.pv_wh += flows.pv_wh
        self.load_wh += flows.load_wh
        self.storage_wh += flows.storage_wh
        self.unserved_wh += flows.unserved_wh
        self.discomfort_kh += flows.discomfort_kh
        self.drawn_wh[name] += flows.load_wh + flows.storage_wh - flows.pv_wh
        self.discharged_wh[name] += flows.discharged_wh


class Building:
    """Set an outlet's `on` or a piece of equipment's `setpoint_w`, then call `advance_to`.

    `inputs_for(start_s, end_s)` gives the weather, prices and bookings. It is asked a week at a time.
    """

    def __init__(self, site: Site, inputs_for: Callable[[float, float], Inputs], start_s: float) -> None:
        self.site, self.time_s, self._inputs_for = site, start_s, inputs_for
        seating, self._noise = np.random.default_rng(site.simulation.seed).spawn(2)
        self.assets = {asset.name: EQUIPMENT[asset](asset, site.simulation, seating) for asset in site.assets}
        self.classrooms = self._all(Classroom)
        self.equipment = {name: item for name, item in self.assets.items() if name not in self.classrooms}
        """The assets that have one meter and one set-point."""
        self.panels, self.batteries = self._all(PvArray), self._all(BatteryBank)
        self.rooms = self._all(ThermalZone)
        self.totals = Totals()
        self._look_ahead()
        self._expose()

    def _all(self, kind: type[E]) -> dict[str, E]:
        return {name: item for name, item in self.assets.items() if isinstance(item, kind)}

    @property
    def grid_w(self) -> float:
        """At this instant."""
        laptops_w = sum(room.drawn_w for room in self.classrooms.values())
        return laptops_w + sum(item.drawn_w for item in self.equipment.values())

    @property
    def steady_until_s(self) -> float:
        """When the weather, the loads or the classes next change."""
        return float(self._truth.edges_s[self._row + 1])

    def meter_error(self, count: int = 1) -> np.ndarray:
        """Factors that turn true powers into readings."""
        noise = self.site.simulation.meter_noise
        return 1 + noise * self._noise.standard_normal(count) if noise else np.ones(count)

    def advance_to(self, time_s: float) -> None:
        """An earlier time changes nothing."""
        while self.time_s < time_s - 1e-6:
            row_end_s = self.steady_until_s
            end_s = min(time_s, row_end_s)
            self._advance((end_s - self.time_s) / HOUR_S)
            self.time_s = end_s
            if end_s > row_end_s - 1e-6:
                self._row += 1
                if self._row == self._truth.steps:
                    self._look_ahead()
            self._expose()

    def _look_ahead(self) -> None:
        start_s, end_s = self.time_s, self.time_s + LOOK_AHEAD_S
        inputs = self._inputs_for(start_s, end_s + DAY_S)
        # A class starts when it is booked to, even in the middle of a step.
        bookings = (b for name in self.classrooms for b in inputs.bookings.get(name, ()))
        bells_s = [time_s for b in bookings for time_s in (b.start_s, b.end_s) if start_s < time_s < end_s]
        edges_s = np.union1d(step_edges(start_s, end_s, self.site.step_s), bells_s)
        self._truth = make_forecaster(self.site, inputs, "perfect").forecast(start_s, edges_s)
        self._row = 0

    def _expose(self) -> None:
        for item in self.assets.values():
            item.expose(self._truth, self._row)

    def _advance(self, hours: float) -> None:
        totals = self.totals
        before_wh = totals.grid_wh
        for name, item in self.assets.items():
            totals.add(name, item.advance(hours))
        grid_kwh = (totals.grid_wh - before_wh) / 1000
        prices = self._truth.import_price if grid_kwh > 0 else self._truth.export_price
        totals.cost += grid_kwh * float(prices[self._row])
