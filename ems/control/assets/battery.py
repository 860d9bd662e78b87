"""A battery bank. It follows the surplus, within the range that the plan leaves it."""

from ems.control.context import BALANCED_W, ControlContext
from ems.control.controller import Controller, Setup
from ems.control.plant import Snapshot
from ems.control.record import AssetView, Reason
from ems.planning.assets.battery import BatteryState
from ems.site.storage import Battery

# A new plan is asked for when the charge is this far from the planned one.
DRIFT_SOC = 0.05
SOC_TOLERANCE = 0.01


def _clip(value: float, lowest: float, highest: float) -> float:
    return min(max(value, lowest), highest)


class BatteryController(Controller):
    """Powers are positive as it charges."""

    def __init__(self, battery: Battery, setup: Setup) -> None:
        super().__init__(battery, setup)
        self._battery = battery
        self._soc: float | None = None
        self._reserve = battery.soc_min
        self._ordered = False
        self.power_limits_w = (0.0, 0.0)
        """The lowest and highest power that keep its charge in the band for a step."""
        self.dispatch_range_w = (0.0, 0.0)
        """The part of that which the plan allows."""
        self.planned_w = 0.0

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        battery, readings = self._battery, snapshot.assets[self.name]
        self._soc = readings.soc
        self.measured_w = (self.setpoint_w or 0.0) if readings.power_w is None else readings.power_w
        self._reserve = min(
            context.orders.soc_min(self.name, context.now_s, battery.soc_min), battery.soc_max
        )

    def prepare(self, context: ControlContext) -> None:
        """Work out its ranges, which the other assets' decisions depend on."""
        bank, soc = self._battery.bank, self._soc
        self.power_limits_w = self.dispatch_range_w = (0.0, 0.0)
        self.planned_w = 0.0
        if soc is None or context.strategy == "uncontrolled":
            return
        self.power_limits_w = bank.power_range_w(soc, self._reserve, self._battery.soc_max, context.hours)
        low_w, high_w = context.dispatch_range_w(self.name)
        if context.strategy == "mpc" and soc < self._reserve - SOC_TOLERANCE:
            _, back_to_reserve_w = bank.power_range_w(soc, 0.0, self._reserve, context.hours)
            low_w = max(low_w, back_to_reserve_w)
        order = context.orders.battery_order(self.name, context.now_s)
        self._ordered = order is not None
        if order:
            low_w = max(low_w, self.power_limits_w[1] if order.charge else 0.0)
        low_w = _clip(low_w, *self.power_limits_w)
        self.dispatch_range_w = (low_w, _clip(high_w, low_w, self.power_limits_w[1]))
        if context.plan:
            self.planned_w = _clip(context.planned_w(self.name), *self.dispatch_range_w)

    def dispatch(self, context: ControlContext, surplus_w: float) -> None:
        self.run_at(_clip(surplus_w, *self.dispatch_range_w), surplus_w)

    def run_at(self, power_w: float, surplus_w: float, reason: Reason | None = None) -> None:
        """As near to that power as its equipment allows."""
        if self._soc is None:
            self.power_w = self.storage_w = self.measured_w
            self.setpoint_w, self.reason = None, Reason.UNKNOWN
            return
        lowest_w, highest_w = self.power_limits_w
        if not self._battery.grid_charge:
            highest_w = min(highest_w, max(surplus_w, 0.0))
        if not self._battery.grid_export:
            lowest_w = max(lowest_w, min(surplus_w, 0.0))
        self.setpoint_w = self.power_w = self.storage_w = _clip(power_w, lowest_w, highest_w)
        self.reason = self._plain_reason(self._soc, surplus_w) if reason is None else reason

    def _plain_reason(self, soc: float, surplus_w: float) -> Reason:
        if self.power_w < -BALANCED_W:
            return Reason.ON_BATTERY
        if self._ordered:
            return Reason.OPERATOR
        if self.power_w <= BALANCED_W:
            return Reason.FULL if soc > self._battery.soc_max - SOC_TOLERANCE else Reason.WAITING
        if self.power_w <= surplus_w + BALANCED_W:
            return Reason.SURPLUS
        return Reason.RESERVE if soc < self._reserve else Reason.CHARGING

    def stand_down(self, now_s: float) -> None:
        super().stand_down(now_s)
        self.storage_w = self.measured_w

    def state(self, context: ControlContext) -> BatteryState:
        known = self._soc is not None
        return BatteryState(self._reserve if self._soc is None else self._soc, self._reserve, known)

    def drifted(self, context: ControlContext) -> bool:
        planned = context.planned(self.name)
        soc = context.planned_now(planned.soc if planned else None)
        return soc is not None and self._soc is not None and abs(soc - self._soc) > DRIFT_SOC

    def view(self) -> AssetView:
        return AssetView(self.name, self.kind, self.measured_w, self.reason, self.setpoint_w, self._soc)
