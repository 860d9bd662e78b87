"""A simulated load that can wait."""

import numpy as np

from ems.series import Bools
from ems.site.schema import Simulation
from ems.site.shiftable import Shiftable
from simulators.building.equipment import Equipment


class Appliance(Equipment):
    def __init__(self, load: Shiftable, options: Simulation, rng: np.random.Generator) -> None:
        super().__init__(load, options, rng)
        self.load = load
        self.setpoint_w = 0.0

    @property
    def power_w(self) -> float:
        load = self.load
        if not self.setpoint_w:
            return 0.0
        if not load.modulating:
            return load.power_w
        return min(self.setpoint_w, load.power_w) if self.setpoint_w >= load.min_power_w - 1e-6 else 0.0

    @property
    def relays(self) -> Bools:
        return np.array([self.power_w > 0])
