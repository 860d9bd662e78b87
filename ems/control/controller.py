"""What each kind of asset gives the cycle."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, Literal

import numpy as np

from ems.control.orders import Orders
from ems.control.plant import Snapshot
from ems.control.record import AssetView, Kind, Reason
from ems.forecast.forecast import Forecast
from ems.planning.plan import AssetPlan, Plan

Strategy = Literal["mpc", "rule", "uncontrolled"]
BALANCED_W = 1.0


class Need(IntEnum):
    """A draw's rank. The month's peak sheds one level, an operator's limit two, the grid's three."""

    OPTIONAL = 0
    WANTED = 1
    """For comfort, a deadline or an operator."""
    VITAL = 2
    """Against frost or a flat battery."""
    EQUIPMENT = 3


@dataclass(frozen=True, eq=False)
class ControlContext:
    """All that a decision may depend on, apart from the asset's own estimated state."""

    now_s: float
    hours: float
    """The control step."""
    forecast: Forecast
    """On control steps. `row` is the present one."""
    row: int
    plan: Plan | None
    """None when no plan covers this moment. `step` is the present one."""
    step: int
    orders: Orders
    strategy: Strategy

    @property
    def start_s(self) -> float:
        return float(self.forecast.edges_s[self.row])

    @property
    def end_s(self) -> float:
        return float(self.forecast.edges_s[self.row + 1])

    def planned(self, name: str) -> AssetPlan | None:
        return self.plan.assets[name] if self.plan else None

    def storage_range_w(self, name: str) -> tuple[float, float]:
        """A store follows the surplus within this range. With no plan, that is the rule: all of it."""
        planned = self.planned(name)
        if self.plan is None or planned is None or planned.shadow_price is None:
            return -np.inf, np.inf
        power_w, grid_w = float(np.take(planned.storage_w, self.step)), float(self.plan.grid_w[self.step])
        balanced = abs(grid_w) <= BALANCED_W
        # A trade with the grid is deliberate, and is kept. Anything else only follows the forecast.
        if power_w > BALANCED_W and grid_w > BALANCED_W:
            low_w = power_w
        elif planned.shadow_price.discharge_pays[self.step] or (balanced and power_w < -BALANCED_W):
            low_w = -np.inf
        else:
            low_w = min(power_w, 0.0)
        if power_w < -BALANCED_W and grid_w < -BALANCED_W:
            high_w = power_w
        elif planned.shadow_price.charge_pays[self.step] or (balanced and power_w > BALANCED_W):
            high_w = np.inf
        else:
            high_w = max(power_w, 0.0)
        return low_w, high_w


class Controller:
    """One asset's estimate, dispatch and guard. Powers are drawn from the connection, so PV is negative.

    Each cycle calls `estimate`, `decide`, perhaps `shed`, and then `commit`.
    """

    kind: ClassVar[Kind]
    name: str
    priority = 0
    measured_w = 0.0
    """What it drew when the snapshot was taken."""
    power_w = 0.0
    """The mean that it will draw, as now decided."""
    storage_w = 0.0
    """The part of that which goes into storage."""
    setpoint_w: float | None = None
    need = Need.OPTIONAL
    reason = Reason.UNCONTROLLED

    @property
    def peak_w(self) -> float:
        """The most that it may draw at any instant, as now decided."""
        return self.power_w

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        raise NotImplementedError

    def decide(self, context: ControlContext, surplus_w: float) -> None:
        """Dispatch, then the asset's own guard. `surplus_w` would be exported if it drew nothing."""
        raise NotImplementedError

    def shed(self, excess_w: float, up_to: Need, reason: Reason) -> None:
        """Draw that much less, as far as it can without giving up a greater need."""

    def commit(self, context: ControlContext) -> None:
        """The decision stands."""

    def stand_down(self, now_s: float) -> None:
        """Its devices have been put into their safe state."""
        self.setpoint_w, self.power_w, self.reason = None, self.measured_w, Reason.SAFE_MODE

    def state(self, context: ControlContext) -> Any:
        """For the planner."""

    def drifted(self, context: ControlContext) -> bool:
        """Whether it is so far from the plan that a new one is needed."""
        return False

    def alarms(self) -> dict[str, str | None]:
        return {}

    def view(self) -> AssetView:
        return AssetView(self.name, self.kind, self.measured_w, self.reason, self.setpoint_w)

    def memory(self) -> dict[str, Any]:
        """What must outlive a restart, as JSON."""
        return {}

    def restore(self, memory: Mapping[str, Any]) -> None:
        """Takes what `memory` gave."""


def planned_now(values: np.ndarray | None, context: ControlContext) -> float | None:
    """A planned state at this moment. In the plan's first step there is nothing to compare with yet."""
    if context.plan is None or values is None or context.step == 0:
        return None
    return float(np.interp(context.now_s, context.plan.forecast.edges_s[1:], values))
