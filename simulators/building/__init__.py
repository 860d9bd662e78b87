"""The simulated building: the truth behind the demo, the backtest and the rig."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ems.feeds.inputs import Inputs
from ems.forecast import make_forecaster
from ems.series import DAY_S, HOUR_S, step_edges
from ems.site import Site
from simulators.building.classroom import Classroom
from simulators.building.equipment import Accumulator, Appliance, Circuit, Panels, Room

LOOK_AHEAD_S = 7 * DAY_S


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
    """By each fleet, battery, zone and shiftable load."""
    discharged_wh: dict[str, float] = field(default_factory=lambda: defaultdict(float))

    @property
    def grid_wh(self) -> float:
        return self.load_wh + self.storage_wh - self.pv_wh


class Building:
    """Set an outlet's `on` or a piece of equipment's `setpoint_w`, then call `advance_to`.

    `inputs_for(start_s, end_s)` gives the weather, prices and bookings. It is asked a week at a time.
    """

    def __init__(self, site: Site, inputs_for: Callable[[float, float], Inputs], start_s: float) -> None:
        self.site, self.time_s, self._inputs_for = site, start_s, inputs_for
        seating, self._noise = np.random.default_rng(site.simulation.seed).spawn(2)
        self.classrooms = {fleet.name: Classroom(fleet, site.simulation, seating) for fleet in site.fleet}
        self.panels = {pv.name: Panels(pv) for pv in site.pv}
        self.circuits = {load.name: Circuit(load) for load in site.load}
        self.batteries = {battery.name: Accumulator(battery) for battery in site.battery}
        self.rooms = {zone.name: Room(zone) for zone in site.zone}
        self.appliances = {load.name: Appliance(load) for load in site.shiftable}
        self.equipment: dict[str, Panels | Circuit | Accumulator | Room | Appliance] = {
            **self.panels,
            **self.circuits,
            **self.batteries,
            **self.rooms,
            **self.appliances,
        }
        self.totals = Totals()
        self._look_ahead()
        self._expose()

    @property
    def grid_w(self) -> float:
        """At this instant."""
        drawn_w = sum(float(room.outlet_w.sum()) for room in self.classrooms.values())
        return drawn_w + sum(
            -e.power_w if isinstance(e, Panels) else e.power_w for e in self.equipment.values()
        )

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
        truth, row = self._truth, self._row
        for name, classroom in self.classrooms.items():
            classroom.seat(round(truth.usage[name].in_use[row]))
        for name, panels in self.panels.items():
            panels.available_w = float(truth.pv_w[name][row])
        for name, circuit in self.circuits.items():
            circuit.wanted_w = float(truth.load_w[name][row])
        for name, room in self.rooms.items():
            room.expose(truth.climate[name], row)

    def _advance(self, hours: float) -> None:
        totals = self.totals
        before_wh = totals.grid_wh
        totals.pv_wh += hours * sum(panels.power_w for panels in self.panels.values())
        for circuit in self.circuits.values():
            totals.load_wh += hours * circuit.power_w
            totals.unserved_wh += hours * (circuit.wanted_w - circuit.power_w)
        for name, classroom in self.classrooms.items():
            moved = classroom.advance(hours)
            outlet_w, storage_w = float(moved.outlet_w.sum()), float(moved.storage_w.sum())
            self._count(name, hours * (outlet_w - storage_w), hours * storage_w)
            totals.unserved_wh += hours * float(moved.unserved_w[moved.unserved_w > 1e-6].sum())
            totals.discharged_wh[name] -= hours * float(np.minimum(moved.storage_w, 0.0).sum())
        for name, battery in self.batteries.items():
            stored_wh = hours * battery.advance(hours)
            self._count(name, 0.0, stored_wh)
            totals.discharged_wh[name] -= min(stored_wh, 0.0)
        for name, room in self.rooms.items():
            self._count(name, hours * room.advance(hours), 0.0)
            totals.discomfort_kh += hours * room.discomfort_k
        for name, appliance in self.appliances.items():
            self._count(name, hours * appliance.power_w, 0.0)
        grid_kwh = (totals.grid_wh - before_wh) / 1000
        prices = self._truth.import_price if grid_kwh > 0 else self._truth.export_price
        totals.cost += grid_kwh * float(prices[self._row])

    def _count(self, name: str, load_wh: float, storage_wh: float) -> None:
        self.totals.load_wh += load_wh
        self.totals.storage_wh += storage_wh
        self.totals.drawn_wh[name] += load_wh + storage_wh
