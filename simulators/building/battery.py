"""A simulated battery bank. On its own control it rests."""

from dataclasses import replace

import numpy as np

from ems.series import Floats
from ems.site.schema import Simulation
from ems.site.storage import Battery
from simulators.building.equipment import Equipment, Flows

INSTANT_HOURS = 1 / 3600


class BatteryBank(Equipment):
    def __init__(self, battery: Battery, options: Simulation, rng: np.random.Generator) -> None:
        super().__init__(battery, options, rng)
        self.battery = battery
        self.soc = battery.soc
        self.bank = bank = battery.bank
        if options.model_error:
            self.bank = replace(
                bank,
                capacity_wh=bank.capacity_wh * self.model_error(),
                charge_efficiency=1 - (1 - bank.charge_efficiency) * self.model_error(),
                discharge_efficiency=1 - (1 - bank.discharge_efficiency) * self.model_error(),
            )

    def _mean_w(self, hours: float) -> float:
        return self.unlimited_w(hours) * self.inverter_share

    def unlimited_w(self, hours: float) -> float:
        # The reserve is the controller's to keep: the hardware would go down to empty.
        lowest_w, highest_w = self.bank.power_range_w(self.soc, 0.0, 1.0, hours)
        return min(max(self.setpoint_w or 0.0, lowest_w), highest_w)

    @property
    def power_w(self) -> float:
        return self._mean_w(INSTANT_HOURS)

    def advance(self, hours: float) -> Flows:
        power_w = self._mean_w(hours)
        self.soc = min(max(self.bank.next_soc(self.soc, power_w, hours), 0.0), 1.0)
        return Flows(storage_wh=hours * power_w, discharged_wh=hours * max(-power_w, 0.0))

    @property
    def charges(self) -> Floats:
        return np.array([self.soc])

    @property
    def stored_wh(self) -> float:
        return self.soc * self.bank.capacity_wh
