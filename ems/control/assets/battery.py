"""A battery bank. It follows the surplus, within the range that the plan leaves it."""

from ems.control.controller import BALANCED_W, ControlContext, Controller, planned_now
from ems.control.plant import Snapshot
from ems.control.record import AssetView, Reason
from ems.planning.assets.battery import BatteryState
from ems.site.storage import Battery

DRIFT_SOC = 0.05


class BatteryController(Controller):
    kind = "battery"

    def __init__(self, battery: Battery) -> None:
        self.name, self._battery = battery.name, battery
        self._soc: float | None = None
        self.able_w = (0.0, 0.0)
        """The lowest and highest power that keep its charge in the band for a step."""
        self.range_w = (0.0, 0.0)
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
        battery = self._battery
        self.able_w = self.range_w = (0.0, 0.0)
        self.planned_w = 0.0
        if self._soc is None or context.strategy == "uncontrolled":
            return
        lowest_w, highest_w = self.able_w = battery.bank.power_range_w(
            self._soc, self._reserve, battery.soc_max, context.hours
        )
        low_w, high_w = context.storage_range_w(self.name)
        if context.strategy == "mpc" and self._soc < self._reserve - 0.01:
            low_w = max(low_w, battery.bank.power_range_w(self._soc, 0.0, self._reserve, context.hours)[1])
        low_w = min(max(low_w, lowest_w), highest_w)
        self.range_w = (low_w, min(max(high_w, low_w), highest_w))
        if planned := context.planned(self.name):
            self.planned_w = min(
                max(float(planned.setpoint_w[context.step]), self.range_w[0]), self.range_w[1]
            )

    def decide(self, context: ControlContext, surplus_w: float) -> None:
        self.run_at(min(max(surplus_w, self.range_w[0]), self.range_w[1]), surplus_w)

    def run_at(self, power_w: float, surplus_w: float, reason: Reason | None = None) -> None:
        """As near to that power as its equipment allows."""
        lowest_w, highest_w = self.able_w
        if not self._battery.grid_charge:
            highest_w = min(highest_w, max(surplus_w, 0.0))
        if not self._battery.grid_export:
            lowest_w = max(lowest_w, min(surplus_w, 0.0))
        self.power_w = self.storage_w = power_w = min(max(power_w, lowest_w), highest_w)
        self.setpoint_w = power_w
        if self._soc is None:
            self.setpoint_w, self.power_w, self.storage_w = None, self.measured_w, self.measured_w
            self.reason = Reason.UNKNOWN
        elif reason is not None:
            self.reason = reason
        elif power_w > BALANCED_W:
            bought = Reason.RESERVE if self._soc < self._reserve else Reason.CHARGING
            self.reason = Reason.SURPLUS if power_w <= surplus_w + BALANCED_W else bought
        elif power_w < -BALANCED_W:
            self.reason = Reason.ON_BATTERY
        else:
            self.reason = Reason.FULL if self._soc > self._battery.soc_max - 0.01 else Reason.WAITING

    def stand_down(self, now_s: float) -> None:
        super().stand_down(now_s)
        self.storage_w = self.measured_w

    def state(self, context: ControlContext) -> BatteryState:
        known = self._soc is not None
        return BatteryState(self._reserve if self._soc is None else self._soc, self._reserve, known)

    def drifted(self, context: ControlContext) -> bool:
        planned = context.planned(self.name)
        soc = planned_now(planned.soc if planned else None, context)
        return soc is not None and self._soc is not None and abs(soc - self._soc) > DRIFT_SOC

    def view(self) -> AssetView:
        return AssetView(self.name, self.kind, self.measured_w, self.reason, self.setpoint_w, self._soc)
