"""A battery bank with fixed efficiencies. Power is on the AC side, and positive when charging."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ems.models.pack import ChargeCurve


def grid_range_w(
    surplus_w: ArrayLike, grid_charge: bool, grid_export: bool, clipped_w: ArrayLike = 0.0
) -> tuple[Any, Any]:
    """The lowest and highest power that `grid_export` and `grid_charge` leave a battery.

    `surplus_w` is what the site would export if the battery rested and no PV were curtailed. Without
    `grid_export` it only covers a shortfall. Without `grid_charge` it only stores a surplus, or the PV that
    its own inverter would clip. The planner and the controller both take the rules from here.
    """
    return (
        np.minimum(surplus_w, 0.0) - (np.inf if grid_export else 0.0),
        np.maximum(surplus_w, clipped_w) + (np.inf if grid_charge else 0.0),
    )


@dataclass(frozen=True, eq=False)
class Bank:
    capacity_wh: float
    charge_w: float
    discharge_w: float
    charge_efficiency: float
    discharge_efficiency: float
    self_discharge_per_day: float = 0.0
    curve: ChargeCurve | None = None
    """Shepherd limits on charging, if any."""

    def power_range_w(self, soc: float, soc_min: float, soc_max: float, hours: float) -> tuple[float, float]:
        """The lowest and highest power that can be held that long without leaving the band."""
        kept = soc * self.kept(hours)
        room = max(soc_max - kept, 0.0)
        if self.curve is not None:
            elapsed_h = np.interp(soc, self.curve.soc, self.curve.elapsed_h) + hours
            room = min(
                room, max(float(np.interp(elapsed_h, self.curve.elapsed_h, self.curve.soc)) - soc, 0.0)
            )
        whole_w = self.capacity_wh / hours
        return (
            -min(self.discharge_w, max(kept - soc_min, 0.0) * whole_w * self.discharge_efficiency),
            min(self.charge_w, room * whole_w / self.charge_efficiency),
        )

    def kept(self, hours: float) -> float:
        return (1 - self.self_discharge_per_day) ** (hours / 24)

    def next_soc(self, soc: float, power_w: float, hours: float) -> float:
        stored_w = power_w * self.charge_efficiency if power_w > 0 else power_w / self.discharge_efficiency
        return soc * self.kept(hours) + stored_w * hours / self.capacity_wh
