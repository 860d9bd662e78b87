"""A battery bank with fixed efficiencies. Power is on the AC side, and positive when charging."""

from dataclasses import dataclass

import numpy as np

from ems.models.pack import ChargeCurve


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
