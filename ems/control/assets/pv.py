"""A PV array, and its ceiling if it can be curtailed."""

from ems.control.controller import ControlContext, Controller
from ems.control.plant import Snapshot
from ems.control.record import AssetView, Reason
from ems.site.power import Pv


class PvController(Controller):
    kind = "pv"

    def __init__(self, pv: Pv) -> None:
        self.name, self.curtailable = pv.name, pv.curtailable
        self.metered = False
        """Whether `measured_w` is a reading of all that the sun gives."""
        self.available_w = 0.0

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        reading_w, ceiling_w = snapshot.assets[self.name].power_w, self.setpoint_w
        forecast_w = float(context.forecast.pv_w[self.name][context.row])
        given_w = (
            min(forecast_w, forecast_w if ceiling_w is None else ceiling_w)
            if reading_w is None
            else reading_w
        )
        held = ceiling_w is not None and given_w >= 0.98 * ceiling_w - 1
        self.metered, self.measured_w = reading_w is not None and not held, -given_w
        self.available_w = max(given_w, forecast_w) if held else given_w

    def decide(self, context: ControlContext, surplus_w: float) -> None:
        self.power_w = -self.available_w

    def hold_under(self, ceiling_w: float | None) -> None:
        self.setpoint_w = ceiling_w
        held = ceiling_w is not None and ceiling_w < self.available_w
        self.power_w = -(ceiling_w or 0.0) if held else -self.available_w
        self.reason = Reason.CURTAILED if held else Reason.UNCONTROLLED

    def view(self) -> AssetView:
        return AssetView(self.name, self.kind, 0.0 - self.measured_w, self.reason, self.setpoint_w)
