"""Dispatch of what balances the site once the loads are decided: batteries, and PV that can be curtailed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ems.control.assets.battery import BatteryController
from ems.control.assets.pv import PvController
from ems.control.context import BALANCED_W, ControlContext
from ems.control.limits import Limits


@dataclass
class Balance:
    batteries: Sequence[BatteryController]
    arrays: Sequence[PvController]
    """Those that can be curtailed."""
    net_load_w: float
    """What all but the batteries draw, less all the PV that is available."""
    peak_net_load_w: float
    """The most that this may be at any instant."""
    limits: Limits
    pv_ceiling_w: float = np.inf
    """For `arrays` together."""

    @property
    def storage_w(self) -> float:
        return sum(battery.power_w for battery in self.batteries)

    @property
    def curtailable_w(self) -> float:
        return sum(pv.available_w for pv in self.arrays)

    @property
    def absorbable_w(self) -> float:
        """The output of `arrays` that the site could take with no export.

        It counts all that the batteries would take, or a curtailed array would hide its surplus from them.
        """
        most_charge_w = sum(max(battery.dispatch_range_w[1], battery.power_w) for battery in self.batteries)
        return self.net_load_w + self.curtailable_w + most_charge_w

    def surplus_w(self, battery: BatteryController) -> float:
        """What would be exported if that battery rested."""
        return -self.net_load_w - sum(other.power_w for other in self.batteries if other is not battery)

    def dispatch_batteries(self, context: ControlContext) -> None:
        """Each takes the surplus that the others leave."""
        for battery in self.batteries:
            battery.power_w = battery.planned_w
        for battery in self.batteries:
            battery.dispatch(context, self.surplus_w(battery))

    def dispatch_arrays(self, context: ControlContext) -> None:
        """Share the ceiling among the arrays, after lowering it where prices are negative."""
        if not self.arrays:
            return
        ceiling_w, available_w = min(self.pv_ceiling_w, self._paying_w(context)), self.curtailable_w
        share = min(max(ceiling_w, 0.0) / available_w, 1.0) if available_w > 0 else 0.0
        # What is to spare goes to all alike, or an array that gives nothing now could never start.
        spare_w = max(ceiling_w - available_w, 0.0) / len(self.arrays)
        for pv in self.arrays:
            pv.curtail_to(float(pv.available_w * share + spare_w) if np.isfinite(ceiling_w) else None)

    def _paying_w(self, context: ControlContext) -> float:
        """The most output that pays, by the plan."""
        plan, step, ceiling_w = context.plan, context.step, np.inf
        if plan is None:
            return ceiling_w
        if plan.forecast.export_price[step] < 0:
            ceiling_w = self.absorbable_w + max(-plan.grid_w[step], 0.0)
        planned_w = sum(context.planned_w(pv.name) for pv in self.arrays)
        forecast_w = sum(plan.forecast.pv_w[pv.name][step] for pv in self.arrays)
        if plan.forecast.import_price[step] < 0 and planned_w < forecast_w - BALANCED_W:
            # The plan curtails in order to be paid for importing. PV still covers what is over the limit.
            demand_w = self.net_load_w + self.curtailable_w + self.storage_w
            ceiling_w = min(ceiling_w, max(planned_w, demand_w - self.limits.lowest_import_w))
        return ceiling_w
