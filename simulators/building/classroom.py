"""A room of laptops that obey the Shepherd model."""

from dataclasses import replace

import numpy as np

from ems.models.classroom import Booking, laptops_in_use
from ems.models.memo import LastResult
from ems.models.pack import laptop_step
from ems.models.shepherd import Shepherd
from ems.series import Bools, Floats, Ints
from ems.site.schema import Simulation
from ems.site.storage import Fleet
from simulators.building.equipment import Equipment, Flows
from simulators.building.surroundings import Surroundings

# How alike the classes are in their attendance: the concentration of a beta distribution.
ATTENDANCE_CONCENTRATION = 8.0


class Classroom(Equipment):
    """Arrays have one element per laptop. `on` is by outlet, and laptop i is plugged into `outlet_of[i]`."""

    def __init__(self, fleet: Fleet, options: Simulation, rng: np.random.Generator) -> None:
        super().__init__(fleet, options, rng)
        self.fleet = fleet
        count = fleet.count
        self.on = np.ones(count, dtype=bool)
        self.switchings = 0
        """Of its outlets. Some last less than a step, so they are counted as they happen."""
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
        self._attending: dict[Booking, int] = {}
        self._moved, self._delivered = LastResult(self._move), LastResult(self._deliver)

    def changes_s(self, around: Surroundings) -> Floats:
        """A class starts when it is booked to, even in the middle of a step."""
        (start_s, end_s), bookings = around.span_s, around.inputs.bookings.get(self.fleet.name, ())
        self._classes = [self._attended(b) for b in bookings if b.end_s > start_s and b.start_s < end_s]
        return np.array([time_s for booking in self._classes for time_s in (booking.start_s, booking.end_s)])

    def _attended(self, booking: Booking) -> Booking:
        mean = self.options.attendance
        if mean == 1:
            return booking
        if booking not in self._attending:
            booked = min(self.fleet.count, self.fleet.count if booking.students is None else booking.students)
            share = mean and self.rng.beta(
                ATTENDANCE_CONCENTRATION * mean, ATTENDANCE_CONCENTRATION * (1 - mean)
            )
            self._attending[booking] = round(booked * share)
        return replace(booking, students=self._attending[booking])

    def look_ahead(self, around: Surroundings) -> None:
        self._present = laptops_in_use(self._classes, self.fleet.count, *around.span_s).mean_over(
            around.edges_s
        )

    def expose(self, row: int) -> None:
        self.seat(round(self._present[row]))

    def seat(self, students: int) -> None:
        if students == self._students:
            return
        if self.options.uneven_use and not self._students:
            self._seats = self.rng.permutation(self.fleet.count)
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
        return alive & self.in_use if self.options.sleep else alive

    @property
    def outlet_w(self) -> Floats:
        """What each outlet delivers at this instant."""
        return self._delivered(self.soc, self.on, self.outlet_of, self.load_w)[0].copy()

    def _deliver(self, soc: Floats, on: Bools, outlet_of: Ints, load_w: Floats) -> tuple[Floats, float]:
        drawn_w = (self.fleet.curve.outlet_w_at(soc) + load_w) * on[outlet_of]
        outlet_w = np.bincount(outlet_of, drawn_w, self.fleet.count).astype(float)
        return outlet_w, float(outlet_w.sum())

    def one_outlet_w(self, outlet: int) -> float:
        if not self.on[outlet]:
            return 0.0
        plugged = self.outlet_of == outlet
        return float((self.fleet.curve.outlet_w_at(self.soc[plugged]) + self.load_w[plugged]).sum())

    @property
    def power_w(self) -> float:
        return self._delivered(self.soc, self.on, self.outlet_of, self.load_w)[1]

    def advance(self, hours: float) -> Flows:
        soc, flows = self._moved(self.cells, self.soc, self.on_mains, self.load_w, hours)
        self.soc = soc.copy()
        return flows

    def _move(
        self, cells: Shepherd, soc: Floats, on: Bools, load_w: Floats, hours: float
    ) -> tuple[Floats, Flows]:
        moved = laptop_step(cells, self.fleet.curve.efficiency, soc, on, load_w, hours)
        outlet_w, storage_w = float(moved.outlet_w.sum()), float(moved.storage_w.sum())
        return moved.soc, Flows(
            load_wh=hours * (outlet_w - storage_w),
            storage_wh=hours * storage_w,
            discharged_wh=-hours * float(np.minimum(moved.storage_w, 0.0).sum()),
            unserved_wh=hours * float(moved.unserved_w[moved.unserved_w > 1e-6].sum()),
        )

    @property
    def charges(self) -> Floats:
        return self.soc

    @property
    def stored_wh(self) -> float:
        return float(self.soc @ self.capacity_share) * self.fleet.battery.capacity_wh
