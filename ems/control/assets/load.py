"""A load that is only watched, unless it may be shed."""

from ems.control.controller import ControlContext, Controller, Need
from ems.control.plant import Snapshot
from ems.control.record import Reason
from ems.site.power import Load

# After this a shed load is judged by its forecast alone, or one spike would keep it off for good.
REMEMBERED_S = 3600.0


class LoadController(Controller):
    kind = "load"

    def __init__(self, load: Load) -> None:
        self.name, self.priority, self.load = load.name, load.priority, load
        self.metered = False
        """Whether `measured_w` is a reading of its true demand."""
        self._demand_w = self._seen_w = self._seen_s = 0.0

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        reading_w, cut = snapshot.assets[self.name].power_w, self.setpoint_w == 0
        forecast_w = float(context.forecast.load_w[self.name][context.row])
        self.metered = reading_w is not None and not cut
        self.measured_w = (0.0 if cut else forecast_w) if reading_w is None else reading_w
        # While it is cut its meter shows nothing. Count on what it last drew, or it would flap.
        if not cut:
            self._seen_w, self._seen_s = self.measured_w, context.now_s
        recent = context.now_s - self._seen_s < REMEMBERED_S - 5
        self._demand_w = max(self._seen_w * recent, forecast_w) if cut else self.measured_w

    def decide(self, context: ControlContext, surplus_w: float) -> None:
        self.power_w, self.reason, self.setpoint_w = self._demand_w, Reason.UNCONTROLLED, None
        if self.load.sheddable:
            self.setpoint_w = max(self._demand_w, 1.0)
            if context.orders.forced(self.name, context.now_s) is False:
                self.power_w, self.setpoint_w, self.reason = 0.0, 0.0, Reason.OPERATOR

    def shed(self, excess_w: float, up_to: Need, reason: Reason) -> None:
        if self.load.sheddable and up_to >= Need.WANTED and self.power_w > 0:
            self.power_w, self.setpoint_w, self.reason = 0.0, 0.0, reason
