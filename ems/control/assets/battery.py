"""A battery bank. It follows the surplus, within the range that the plan leaves it."""

from math import inf

from ems.control.context import BALANCED_W, ControlContext
from ems.control.controller import Controller, Setup
from ems.control.plant import Commands, Snapshot, StorageIntent
from ems.control.record import AssetView, Reason
from ems.models.bank import grid_range_w
from ems.planning.assets.battery import BatteryState
from ems.site.storage import Battery

# A new plan is asked for when the charge is this far from the planned one.
DRIFT_SOC = 0.05
SOC_TOLERANCE = 0.01
# Beyond these charges, a battery's own management may refuse to go on.
TAPER_SOC = (0.15, 0.92)
# It is taken to obey while it gives at least this share of its set-point.
LEAST_RESPONSE = 0.25


def _clip(value: float, lowest: float, highest: float) -> float:
    return min(max(value, lowest), highest)


def _keeps_room(context: ControlContext) -> bool:
    """Whether the plan lets PV go to waste now, with negative prices ahead that it may be saving room for."""
    plan, step = context.plan, context.step
    if plan is None or sum(pv_w[step] for pv_w in plan.forecast.pv_w.values()) < plan.pv_w[step] + BALANCED_W:
        return False
    return bool(min(plan.forecast.import_price[step:].min(), plan.forecast.export_price[step:].min()) < 0)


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
        self.headroom_w = inf
        """The highest power that keeps the import limits."""
        self._surplus_w = 0.0

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        battery, readings = self._battery, snapshot.assets[self.name]
        self._soc = readings.soc if context.clock_sound else None
        # In a mode it may rightly differ from the set-point, which then says nothing of its meter.
        self.takes_watts = readings.expected_w is None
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
        if _keeps_room(context):
            high_w = min(high_w, max(context.planned_w(self.name), 0.0))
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

    def narrow_to(self, lowest_w: float, highest_w: float) -> None:
        """Its inverter allows no more than this. A lowest power above zero is PV that would be clipped."""
        limits_w = self.power_limits_w
        self.power_limits_w = limits_w = _clip(lowest_w, *limits_w), _clip(highest_w, *limits_w)
        low_w, high_w = self.dispatch_range_w
        self.dispatch_range_w = _clip(low_w, *limits_w), _clip(high_w, *limits_w)
        self.planned_w = _clip(self.planned_w, *limits_w)

    def dispatch(self, context: ControlContext, surplus_w: float) -> None:
        """It departs from the plan only by the forecast's error, less what a planned trade can absorb."""
        wanted_w = surplus_w
        if context.plan:
            trading_w = surplus_w + float(context.plan.grid_w[context.step])
            wanted_w = _clip(self.planned_w, *sorted((surplus_w, trading_w)))
        self.run_at(_clip(wanted_w, *self.dispatch_range_w), surplus_w)

    def run_at(self, power_w: float, surplus_w: float, reason: Reason | None = None) -> None:
        """As near to that power as its equipment allows."""
        battery, self._surplus_w = self._battery, surplus_w
        if self._soc is None:
            self.setpoint_w, self.reason = 0.0 if battery.safe_state == "hold" else None, Reason.UNKNOWN
            self.power_w = self.storage_w = self.measured_w if self.setpoint_w is None else 0.0
            return
        clipped_w = max(self.power_limits_w[0], 0.0)
        allowed_w = grid_range_w(surplus_w, battery.grid_charge, battery.grid_export, clipped_w)
        power_w = float(_clip(_clip(power_w, *allowed_w), *self.power_limits_w))
        self.setpoint_w = self.power_w = self.storage_w = power_w
        self.reason = self._plain_reason(self._soc, surplus_w) if reason is None else reason

    def obedient_range_w(self) -> tuple[float, float]:
        asked_w = self.setpoint_w
        if asked_w is None:
            return -inf, inf
        tapers = self._soc is None or (self._soc > TAPER_SOC[1] if asked_w > 0 else self._soc < TAPER_SOC[0])
        ends_w = 0.0 if tapers else LEAST_RESPONSE * asked_w, 1.3 * asked_w
        return min(ends_w), max(ends_w)

    def ask_for_response(self, surplus_w: float) -> None:
        """It follows the surplus. Where that would show nothing, it is asked for a third of its power."""
        test_w = self.traits.rating_w / 3
        for power_w in (_clip(surplus_w, -test_w, test_w), test_w, -test_w):
            self.run_at(power_w, surplus_w, Reason.STUCK)
            if min(abs(self.power_w), abs(self.power_w - self.counted_w)) >= test_w / 2:
                break

    def add_commands(self, commands: Commands) -> None:
        super().add_commands(commands)
        if self._soc is not None:
            commands.storage[self.name] = StorageIntent(
                self._surplus_w,
                self.power_limits_w,
                self.headroom_w,
                is_near_reserve=self._soc < self._reserve + 2 * SOC_TOLERANCE,
                may_fill=self._battery.soc_max > 1 - SOC_TOLERANCE,
                is_ordered=self._ordered,
            )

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
        known = self._soc is not None and self.obeys
        return BatteryState(self._reserve if self._soc is None else self._soc, self._reserve, known)

    def drifted(self, context: ControlContext) -> bool:
        planned = context.planned(self.name)
        soc = context.planned_now(planned.soc if planned else None)
        return soc is not None and self._soc is not None and abs(soc - self._soc) > DRIFT_SOC

    def view(self) -> AssetView:
        return AssetView(self.name, self.kind, self.measured_w, self.reason, self.setpoint_w, self._soc)
