"""Simulated PV, loads, battery banks and zones. Each has a `setpoint_w`; None is its own control."""

from functools import lru_cache

import numpy as np

from ems.forecast.forecast import Climate
from ems.site.power import Load, Pv
from ems.site.shiftable import Shiftable
from ems.site.storage import Battery
from ems.site.zone import Zone

INSTANT_HOURS = 1 / 3600
THERMOSTAT_BAND_K = 0.5


class Panels:
    def __init__(self, pv: Pv) -> None:
        self.pv = pv
        self.available_w = 0.0
        self.setpoint_w: float | None = None

    @property
    def power_w(self) -> float:
        held = self.pv.curtailable and self.setpoint_w is not None
        return min(self.available_w, max(self.setpoint_w or 0.0, 0.0)) if held else self.available_w


class Circuit:
    """An uncontrolled load, behind a switch that may shed it."""

    def __init__(self, load: Load) -> None:
        self.load = load
        self.wanted_w = 0.0
        self.setpoint_w: float | None = None

    @property
    def power_w(self) -> float:
        return 0.0 if self.setpoint_w == 0 else self.wanted_w


class Appliance:
    def __init__(self, shiftable: Shiftable) -> None:
        self.shiftable = shiftable
        self.setpoint_w: float | None = 0.0

    @property
    def power_w(self) -> float:
        load = self.shiftable
        if not self.setpoint_w:
            return 0.0
        if not load.modulating:
            return load.power_w
        return min(self.setpoint_w, load.power_w) if self.setpoint_w >= load.min_power_w - 1e-6 else 0.0


class Accumulator:
    """A battery bank. On its own control it rests."""

    def __init__(self, battery: Battery) -> None:
        self.battery = battery
        self.soc = battery.soc
        self.setpoint_w: float | None = None

    def _mean_w(self, hours: float) -> float:
        # The reserve is the controller's to keep: the hardware would go down to empty.
        lowest_w, highest_w = self.battery.bank.power_range_w(self.soc, 0.0, 1.0, hours)
        return min(max(self.setpoint_w or 0.0, lowest_w), highest_w)

    @property
    def power_w(self) -> float:
        return self._mean_w(INSTANT_HOURS)

    def advance(self, hours: float) -> float:
        power_w = self._mean_w(hours)
        self.soc = min(max(self.battery.bank.next_soc(self.soc, power_w, hours), 0.0), 1.0)
        return power_w


class Room:
    """A zone or a tank. Its own thermostat keeps to the edges of the comfort band."""

    def __init__(self, zone: Zone) -> None:
        self.zone = zone
        self.nodes_c = np.zeros(0)
        self.setpoint_w: float | None = None
        self._thermostat_w = 0.0
        self._discretise = lru_cache(8)(zone.envelope.discretise)

    def expose(self, climate: Climate, row: int) -> None:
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
        wanted_w = self._thermostat_w if self.setpoint_w is None else self.setpoint_w
        if wanted_w and not self.zone.modulating:
            wanted_w *= np.inf
        return min(max(wanted_w, -self.zone.cool_w), self.zone.heat_w)

    @property
    def power_w(self) -> float:
        return abs(self._signed_w)

    def advance(self, hours: float) -> float:
        climate, row, signed_w = self._climate, self._row, self._signed_w
        cop = (climate.heating_cop if signed_w > 0 else climate.cooling_cop)[row]
        carry, per_w, per_k = self._discretise(hours * 3600)
        heat_w = signed_w * cop + climate.gain_w[row]
        self.nodes_c = carry @ self.nodes_c + per_w * heat_w + per_k * climate.around_c[row]
        return abs(signed_w)
