"""Simulated PV arrays and uncontrolled loads."""

import numpy as np

from ems.forecast.forecast import Forecast
from ems.series import Bools
from ems.site.power import Load, Pv
from ems.site.schema import Simulation
from simulators.building.equipment import Equipment, Flows


class PvArray(Equipment):
    def __init__(self, pv: Pv, options: Simulation, rng: np.random.Generator) -> None:
        super().__init__(pv, options, rng)
        self.pv = pv
        self.available_w = 0.0

    def expose(self, truth: Forecast, row: int) -> None:
        self.available_w = float(truth.pv_w[self.pv.name][row])

    @property
    def power_w(self) -> float:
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
        self.wanted_w = 0.0

    def expose(self, truth: Forecast, row: int) -> None:
        self.wanted_w = float(truth.load_w[self.load.name][row])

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
