"""Dispatch of what balances the site once the loads are decided: batteries, and PV that can be curtailed."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ems.control.assets.battery import BatteryController
from ems.control.assets.pv import PvController
from ems.control.context import BALANCED_W, ControlContext
from ems.control.limits import Feeder


@dataclass
class Balance:
    batteries: Sequence[BatteryController]
    arrays: Sequence[PvController]
    """Those that can be curtailed."""
    feeders: Sequence[Feeder]
    """The grid connection is last."""
    ceilings_w: dict[Feeder, float] = field(default_factory=dict)
    """For the `arrays` behind each feeder together."""

    @property
    def grid(self) -> Feeder:
        return self.feeders[-1]

    def storage_w(self, feeder: Feeder) -> float:
        return feeder.total_w(self.batteries, "power_w")

    def curtailable_w(self, feeder: Feeder) -> float:
        return feeder.total_w(self.arrays, "available_w")

    def absorbable_w(self, feeder: Feeder) -> float:
        """The output of `arrays` that could be taken behind that feeder, with no export through it.

        It counts all that the batteries would take, or a curtailed array would hide its surplus from them.
        """
        most_charge_w = sum(feeder.share(b) * max(b.dispatch_range_w[1], b.power_w) for b in self.batteries)
        return feeder.net_load_w + self.curtailable_w(feeder) + most_charge_w

    def surplus_w(self, battery: BatteryController) -> float:
        """What would be exported if that battery rested."""
        return -self.grid.net_load_w - sum(other.power_w for other in self.batteries if other is not battery)

    def dispatch_batteries(self, context: ControlContext) -> None:
        """Each takes the surplus that the others leave."""
        for battery in self.batteries:
            battery.power_w = battery.planned_w
        for battery in self.batteries:
            battery.dispatch(context, self.surplus_w(battery))

    def dispatch_arrays(self, context: ControlContext) -> None:
        """Share each ceiling among its arrays, after lowering the site's where prices are negative."""
        if not self.arrays:
            return
        site_w = min(self.ceilings_w.get(self.grid, np.inf), self._paying_w(context))
        each_w = dict.fromkeys(self.arrays, np.inf)
        for feeder, ceiling_w in (self.ceilings_w | {self.grid: site_w}).items():
            arrays, available_w = [pv for pv in self.arrays if feeder.share(pv)], self.curtailable_w(feeder)
            share = min(max(ceiling_w, 0.0) / available_w, 1.0) if available_w > 0 else 0.0
            # What is to spare goes to all alike, or an array that gives nothing now could never start.
            spare_w = max(ceiling_w - available_w, 0.0) / (sum(map(feeder.share, arrays)) or 1.0)
            for pv in arrays:
                each_w[pv] = min(each_w[pv], pv.available_w * share + spare_w)
        for pv, ceiling_w in each_w.items():
            pv.curtail_to(float(ceiling_w) if np.isfinite(ceiling_w) else None)

    def _paying_w(self, context: ControlContext) -> float:
        """The most output that pays, by the plan."""
        plan, step, grid, ceiling_w = context.plan, context.step, self.grid, np.inf
        if plan is None:
            return ceiling_w
        if plan.forecast.export_price[step] < 0:
            ceiling_w = self.absorbable_w(grid) + max(-plan.grid_w[step], 0.0)
        planned_w = sum(context.planned_w(pv.name) for pv in self.arrays)
        forecast_w = sum(plan.forecast.pv_w[pv.name][step] for pv in self.arrays)
        # Using up an allowance pays if the price beyond it is lower.
        rebated = plan.billing.tariff.has_allowances and plan.grid_w[step] > BALANCED_W
        if (plan.forecast.import_price[step] < 0 or rebated) and planned_w < forecast_w - BALANCED_W:
            # The plan curtails in order to be paid for importing. PV still covers what is over the limit.
            demand_w = grid.net_load_w + self.curtailable_w(grid) + self.storage_w(grid)
            ceiling_w = min(ceiling_w, max(planned_w, demand_w - grid.limits.lowest_import_w))
        return ceiling_w
