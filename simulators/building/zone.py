"""A simulated room or tank."""

from functools import lru_cache

import numpy as np

from ems.forecast.forecast import Forecast
from ems.series import HOUR_S, Bools
from ems.site.schema import Simulation
from ems.site.zone import Zone
from simulators.building.equipment import NO_RELAYS, Equipment, Flows

THERMOSTAT_BAND_K = 0.5


class ThermalZone(Equipment):
    """Its own thermostat keeps to the edges of the comfort band."""

    def __init__(self, zone: Zone, options: Simulation, rng: np.random.Generator) -> None:
        super().__init__(zone, options, rng)
        self.zone = zone
        self.nodes_c = np.zeros(0)
        self._thermostat_w = 0.0
        self._discretise = lru_cache(8)(zone.envelope.discretise)

    def expose(self, truth: Forecast, row: int) -> None:
        climate = truth.climate[self.zone.name]
        self._climate, self._row = climate, row
        if not len(self.nodes_c):
            self.nodes_c = self.zone.envelope.steady_c(self.zone.start_c, climate.around_c[row])
        air_c, low_c, high_c = self.temperature_c, climate.min_c[row], climate.max_c[row]
        if air_c < low_c + THERMOSTAT_BAND_K * (self._thermostat_w > 0):
            self._thermostat_w = self.zone.heat_w
        elif air_c > high_c - THERMOSTAT_BAND_K * (self._thermostat_w < 0):
            self._thermostat_w = -self.zone.cool_w
        else:
            self._thermostat_w = 0.0

    @property
    def temperature_c(self) -> float:
        return float(self.nodes_c[0])

    @property
    def discomfort_k(self) -> float:
        low_c, high_c = self._climate.min_c[self._row], self._climate.max_c[self._row]
        return float(max(low_c - self.temperature_c, self.temperature_c - high_c, 0.0))

    @property
    def _signed_w(self) -> float:
        """Electric power, negative while it cools."""
        wanted_w = self._thermostat_w if self.setpoint_w is None else self.setpoint_w
        if wanted_w and not self.zone.modulating:
            wanted_w *= np.inf
        return min(max(wanted_w, -self.zone.cool_w), self.zone.heat_w)

    @property
    def power_w(self) -> float:
        return abs(self._signed_w)

    def advance(self, hours: float) -> Flows:
        climate, row, signed_w = self._climate, self._row, self._signed_w
        cop = (climate.heating_cop if signed_w > 0 else climate.cooling_cop)[row]
        transition, per_w, per_k = self._discretise(hours * HOUR_S)
        heat_w = signed_w * cop + climate.gain_w[row]
        self.nodes_c = transition @ self.nodes_c + per_w * heat_w + per_k * climate.around_c[row]
        return Flows(load_wh=hours * abs(signed_w), discomfort_kh=hours * self.discomfort_k)

    @property
    def relays(self) -> Bools:
        return NO_RELAYS if self.zone.modulating else np.array([self.power_w > 0])
