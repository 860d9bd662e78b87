"""What a decision may depend on: the time, the forecast, the plan and the operators' orders."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ems.control.orders import Orders
from ems.forecast.forecast import Forecast
from ems.planning.plan import AssetPlan, Plan
from ems.series import Floats

Strategy = Literal["mpc", "rule", "uncontrolled"]
# A power within this of zero counts as zero.
BALANCED_W = 1.0


@dataclass(frozen=True, eq=False)
class ControlContext:
    now_s: float
    hours: float
    """The length of a control step."""
    forecast: Forecast
    """On control steps."""
    row: int
    """The present step, as an index into `forecast`."""
    plan: Plan | None
    """None when no plan covers the present."""
    step: int
    """The present step, as an index into `plan`."""
    orders: Orders
    strategy: Strategy
    clock_sound: bool = True
    """False: `now_s` is only counted on from the last time that could be believed."""

    @property
    def start_s(self) -> float:
        return float(self.forecast.edges_s[self.row])

    @property
    def end_s(self) -> float:
        return float(self.forecast.edges_s[self.row + 1])

    def planned(self, name: str) -> AssetPlan | None:
        return self.plan.assets[name] if self.plan else None

    def planned_w(self, name: str) -> float:
        """That asset's planned set-point for this step, or 0 with no plan."""
        return float(self.plan.assets[name].setpoint_w[self.step]) if self.plan else 0.0

    def planned_now(self, states: Floats | None) -> float | None:
        """A planned state at this instant. In the plan's first step there is nothing to compare with yet."""
        if self.plan is None or states is None or self.step == 0:
            return None
        return float(np.interp(self.now_s, self.plan.forecast.edges_s[1:], states))

    def dispatch_range_w(self, name: str) -> tuple[float, float]:
        """The lowest and highest power, positive to charge, between which a store follows the surplus.

        A planned trade with the grid is deliberate, and is kept. Otherwise the store absorbs forecast errors,
        in each direction in which its shadow price says that this pays. With no plan it absorbs them all.
        """
        planned = self.planned(name)
        if self.plan is None or planned is None or planned.shadow_price is None:
            return -np.inf, np.inf
        storage_w, grid_w = float(np.take(planned.storage_w, self.step)), float(self.plan.grid_w[self.step])
        charges, discharges = storage_w > BALANCED_W, storage_w < -BALANCED_W
        imports, exports = grid_w > BALANCED_W, grid_w < -BALANCED_W
        balanced = not (imports or exports)
        if charges and imports:
            low_w = storage_w
        elif planned.shadow_price.discharge_pays[self.step] or (balanced and discharges):
            low_w = -np.inf
        else:
            low_w = min(storage_w, 0.0)
        if discharges and exports:
            high_w = storage_w
        elif planned.shadow_price.charge_pays[self.step] or (balanced and charges):
            high_w = np.inf
        else:
            high_w = max(storage_w, 0.0)
        return low_w, high_w
