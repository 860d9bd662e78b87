"""Simulated PV arrays and uncontrolled loads."""

import numpy as np

from ems.series import Bools, Floats
from ems.site.power import Load, Pv
from ems.site.schema import Simulation
from simulators.building.equipment import NOTHING, Equipment, Flows
from simulators.building.surroundings import Surroundings

JUMPS_PER_STEP = 2


class PvArray(Equipment):
    def __init__(self, pv: Pv, options: Simulation, rng: np.random.Generator) -> None:
        super().__init__(pv, options, rng)
        self.pv = pv
        self.available_w = 0.0
        self._yield_error = self.model_error(0.5) if pv.peak_w else 1.0

    def look_ahead(self, around: Surroundings) -> None:
        self._available_w = around.pv_w(self.pv) * self._yield_error

    def expose(self, row: int) -> None:
        self.available_w = float(self._available_w[row])

    @property
    def power_w(self) -> float:
        return self.unclipped_w * self.inverter_share

    @property
    def unclipped_w(self) -> float:
        if self.setpoint_w is None or not self.pv.curtailable:
            return self.available_w
        return min(self.available_w, max(self.setpoint_w, 0.0))

    def advance(self, hours: float) -> Flows:
        return Flows(pv_wh=hours * self.power_w)


class PlainLoad(Equipment):
    """An uncontrolled load, behind a switch that may shed it."""

    def __init__(self, load: Load, options: Simulation, rng: np.random.Generator) -> None:
        super().__init__(load, options, rng)
        self.load = load
        self._usual_w = 0.0

    def changes_s(self, around: Surroundings) -> Floats:
        self._steps_s = steps_s = around.edges_s
        self._jumps_s = NOTHING
        if self.options.load_variation:
            shares = self.rng.random((JUMPS_PER_STEP, around.rows))
            self._jumps_s = np.sort((steps_s[:-1] + shares * np.diff(steps_s)).round().ravel())
        return self._jumps_s

    def look_ahead(self, around: Surroundings) -> None:
        self._demand_w = around.measured_w(self.load.name)
        if len(self._jumps_s):
            starts_s, lengths_s = around.edges_s[:-1], np.diff(around.edges_s)
            levels = self.rng.lognormal(0.0, self.options.load_variation, len(self._jumps_s) + 1)
            factor = levels[self._jumps_s.searchsorted(starts_s, "right")]
            step = self._steps_s.searchsorted(starts_s, "right") - 1
            step_mean = np.bincount(step, factor * lengths_s) / np.diff(self._steps_s)
            self._demand_w = self._demand_w * factor / step_mean[step]

    def expose(self, row: int) -> None:
        self._usual_w = float(self._demand_w[row])

    @property
    def wanted_w(self) -> float:
        return self._usual_w + self.surge_w

    @property
    def power_w(self) -> float:
        return 0.0 if self.setpoint_w == 0 else self.wanted_w

    def advance(self, hours: float) -> Flows:
        return Flows(load_wh=hours * self.power_w, unserved_wh=hours * (self.wanted_w - self.power_w))

    def switch(self, on: bool) -> None:
        self.setpoint_w = None if on else 0.0

    @property
    def relays(self) -> Bools:
        return np.array([self.setpoint_w != 0])
