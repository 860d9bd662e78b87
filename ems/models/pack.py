"""A Shepherd battery behind its charger, seen from the outlet. Power is positive when charging."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ems.models import shepherd
from ems.models.shepherd import Shepherd
from ems.series import Bools, Floats

EULER_HOURS = 0.1


class LaptopStep(NamedTuple):
    outlet_w: Floats
    storage_w: Floats
    unserved_w: Floats
    soc: Floats


def laptop_step(
    cells: Shepherd, efficiency: float, soc: Floats, on: Bools | bool, load_w: Floats, hours: float
) -> LaptopStep:
    """On, the outlet feeds the load and all that the charger takes. Off, the battery carries the load."""
    parts, demand_w = ceil(hours / EULER_HOURS - 1e-6) or 1, load_w / efficiency
    power_w, soc = shepherd.charge_or_supply(cells, soc, on, demand_w, hours / parts)
    for _ in range(parts - 1):
        next_w, soc = shepherd.charge_or_supply(cells, soc, on, demand_w, hours / parts)
        power_w += next_w
    storage_w = power_w * np.where(on, -1 / efficiency / parts, -efficiency / parts)
    wanted_w = load_w + storage_w
    outlet_w = wanted_w * on
    return LaptopStep(outlet_w, storage_w, np.maximum(wanted_w - outlet_w, 0.0), soc)


class Taper(NamedTuple):
    """The constant-voltage stage as a line: stored energy grows at `(aim_wh - stored) / tau_h`."""

    aim_wh: float
    tau_h: float

    def share(self, hours: Floats) -> Floats:
        """How much of the way to `aim_wh` a step covers, in Euler steps as the battery model takes them."""
        parts = np.ceil(hours / EULER_HOURS - 1e-6)
        return 1 - np.maximum(1 - hours / parts / self.tau_h, 0.0) ** parts


@dataclass(frozen=True, eq=False)
class ChargeCurve:
    """One whole charge, tabulated against the state of charge."""

    cells: Shepherd
    efficiency: float = 1.0

    @cached_property
    def soc(self) -> Floats:
        """From empty up to where the charger stops."""
        soc = np.linspace(0.0, 1 - 1e-9, 401)
        return soc[shepherd.available_charge_w(self.cells, soc) > 0]

    @cached_property
    def outlet_w(self) -> Floats:
        return shepherd.available_charge_w(self.cells, self.soc) / self.efficiency

    @cached_property
    def _open_v(self) -> Floats:
        return shepherd.open_circuit_v(self.cells, self.soc)

    @cached_property
    def current_a(self) -> Floats:
        held_a = (self.cells.max_voltage_v - self._open_v) / shepherd.charge_ohm(self.cells, self.soc)
        return np.minimum(held_a, self.cells.max_current_a)

    def _integral(self, per_ah: Floats) -> Floats:
        return (
            np.append(0.0, np.cumsum((per_ah[1:] + per_ah[:-1]) / 2 * np.diff(self.soc)))
            * self.cells.capacity_ah
        )

    @cached_property
    def stored_wh(self) -> Floats:
        """Chemical energy. It is not quite proportional to the charge, as the voltage rises."""
        return self._integral(self._open_v)

    @cached_property
    def elapsed_h(self) -> Floats:
        return self._integral(1 / self.current_a)

    @cached_property
    def storing_w(self) -> Floats:
        return self._open_v * self.current_a

    @cached_property
    def knee(self) -> int:
        """The last row of the constant-current stage."""
        return max(int(np.count_nonzero(self.current_a >= self.cells.max_current_a)) - 1, 0)

    def taper(self, stored_wh: Floats, storing_w: Floats) -> Taper | None:
        """In the caller's measure of energy. None if the battery fills before the constant-voltage stage."""
        stored_wh, storing_w = stored_wh[self.knee :], storing_w[self.knee :]
        if len(stored_wh) < 3 or storing_w[-1] >= storing_w[0]:
            return None
        tau_h = float((stored_wh[-1] - stored_wh[0]) / (storing_w[0] - storing_w[-1]))
        return Taper(float(np.max(stored_wh + tau_h * storing_w)), tau_h)

    def charge_efficiency(self) -> Floats:
        return self.storing_w / self.outlet_w

    def discharge_efficiency(self, load_w: float) -> Floats:
        moved = shepherd.step(self.cells, np.maximum(self.soc, 0.1), load_w / self.efficiency, 1e-6)
        return self.efficiency * moved.voltage_v / (moved.voltage_v + moved.joule_loss_w / moved.current_a)

    def wh_at(self, soc: ArrayLike) -> Floats:
        return np.interp(np.asarray(soc), self.soc, self.stored_wh)

    def soc_at(self, stored_wh: ArrayLike) -> Floats:
        return np.interp(np.asarray(stored_wh), self.stored_wh, self.soc)

    def outlet_w_at(self, soc: ArrayLike) -> Floats:
        return np.interp(np.asarray(soc), self.soc, self.outlet_w, right=0.0)

    def soc_drawing(self, outlet_w: ArrayLike) -> Floats:
        """The charge at which the constant-voltage stage draws that power."""
        stage = slice(None, self.knee - 1 if self.knee else None, -1)
        return np.interp(np.asarray(outlet_w), self.outlet_w[stage], self.soc[stage])

    def hours_to(self, soc: ArrayLike, goal_soc: float) -> Floats:
        """Negative for a battery that is past the goal."""
        return np.interp(goal_soc, self.soc, self.elapsed_h) - np.interp(
            np.asarray(soc), self.soc, self.elapsed_h
        )
