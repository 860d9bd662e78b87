"""A room of laptops that obey the Shepherd model."""

from dataclasses import replace

import numpy as np

from ems.forecast.forecast import Forecast
from ems.models.pack import laptop_step
from ems.series import Bools, Floats
from ems.site.schema import Simulation
from ems.site.storage import Fleet
from simulators.building.equipment import Equipment, Flows


class Classroom(Equipment):
    """Arrays have one element per laptop. `on` is by outlet, and laptop i is plugged into `outlet_of[i]`."""

    def __init__(self, fleet: Fleet, options: Simulation, rng: np.random.Generator) -> None:
        super().__init__(fleet, options, rng)
        self.fleet, self._options, self._rng = fleet, options, rng
        count = fleet.count
        self.on = np.ones(count, dtype=bool)
        self.outlet_of = np.arange(count)
        self.soc = np.full(count, fleet.soc)
        self.in_use = np.zeros(count, dtype=bool)
        self.load_w = np.full(count, fleet.idle_w)
        self.capacity_share = 1 - options.ageing * rng.random(count)
        cells = fleet.curve.cells
        self.cells = replace(cells, capacity_ah=cells.capacity_ah * self.capacity_share)
        self._relative_draw = 1 + 0.999 * options.uneven_use * rng.uniform(-1, 1, count)
        self._seats = np.arange(count)
        self._students = 0

    def expose(self, truth: Forecast, row: int) -> None:
        self.seat(round(truth.usage[self.fleet.name].in_use[row]))

    def seat(self, students: int) -> None:
        if students == self._students:
            return
        if self._options.uneven_use and not self._students:
            self._seats = self._rng.permutation(self.fleet.count)
        self._students = students
        self.in_use = self._seats < students
        # Uneven use shares the class's load out unevenly, and leaves its total as booked.
        share = self._relative_draw / (self._relative_draw[self.in_use].mean() if students else 1.0)
        self.load_w = np.where(self.in_use, self.fleet.load_w * share, self.fleet.idle_w)

    @property
    def on_mains(self) -> Bools:
        return self.on[self.outlet_of]

    @property
    def awake(self) -> Bools:
        """Whether each can send a report."""
        alive = self.on_mains | (self.soc > self.cells.soc_min + 1e-9)
        return alive & self.in_use if self._options.sleep else alive

    @property
    def charger_w(self) -> Floats:
        return self.fleet.curve.outlet_w_at(self.soc) * self.on_mains

    @property
    def outlet_w(self) -> Floats:
        """What each outlet delivers at this instant."""
        drawn_w = self.charger_w + self.load_w * self.on_mains
        return np.bincount(self.outlet_of, drawn_w, self.fleet.count).astype(float)

    @property
    def power_w(self) -> float:
        return float(self.outlet_w.sum())

    def advance(self, hours: float) -> Flows:
        moved = laptop_step(
            self.cells, self.fleet.curve.efficiency, self.soc, self.on_mains, self.load_w, hours
        )
        self.soc = moved.soc
        outlet_w, storage_w = float(moved.outlet_w.sum()), float(moved.storage_w.sum())
        return Flows(
            load_wh=hours * (outlet_w - storage_w),
            storage_wh=hours * storage_w,
            discharged_wh=-hours * float(np.minimum(moved.storage_w, 0.0).sum()),
            unserved_wh=hours * float(moved.unserved_w[moved.unserved_w > 1e-6].sum()),
        )

    def make_safe(self) -> None:
        if self.fleet.safe_state != "keep":
            self.on = np.full(self.fleet.count, self.fleet.safe_state == "on")

    @property
    def charges(self) -> Floats:
        return self.soc

    @property
    def stored_wh(self) -> float:
        return float(self.soc @ self.capacity_share) * self.fleet.battery.capacity_wh

    @property
    def relays(self) -> Bools:
        return self.on.copy()
