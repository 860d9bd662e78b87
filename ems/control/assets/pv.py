"""A PV array, and its ceiling if it can be curtailed."""

from math import inf

from ems.control.context import ControlContext
from ems.control.controller import Controller, Setup
from ems.control.plant import Commands, Snapshot
from ems.control.record import AssetView, Reason
from ems.site.power import Pv

# An output this near its ceiling is taken to be held down by it.
AT_CEILING_SHARE = 0.98
# An array that is stuck at a low ceiling is offered this much more of its rating, and twice that by turns,
# since only a change is written to it.
TEST_SHARE, TEST_S = 0.1, 900.0


class PvController(Controller):
    def __init__(self, pv: Pv, setup: Setup) -> None:
        super().__init__(pv, setup)
        self.curtailable = pv.curtailable
        self.metered = False
        """Whether `measured_w` is a reading of all that the sun gives."""
        self.available_w = 0.0
        """What it would produce with no ceiling. It is positive."""
        self._forecast_w = self._test_w = 0.0

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        reading_w, ceiling_w = snapshot.assets[self.name].power_w, self.setpoint_w
        self._forecast_w = forecast_w = -self.forecast_w(context)
        if reading_w is not None:
            output_w = reading_w
        else:
            output_w = forecast_w if ceiling_w is None else min(forecast_w, ceiling_w)
        curtailed = ceiling_w is not None and output_w >= AT_CEILING_SHARE * ceiling_w - 1
        self.metered, self.measured_w = reading_w is not None and not (curtailed or self.stuck_low), -output_w
        self.available_w = max(output_w, forecast_w) if curtailed else output_w
        if self.stuck_low:
            self._test_w = TEST_SHARE * self.traits.rating_w * (1 + context.now_s // TEST_S % 2)

    def forecast_w(self, context: ControlContext) -> float:
        return -float(context.forecast.pv_w[self.name][context.row])

    def note_clipped(self) -> None:
        """Its inverter is at its limit."""
        self.metered, self.available_w = False, max(self.available_w, self._forecast_w)

    def obedient_range_w(self) -> tuple[float, float]:
        return -inf if self.setpoint_w is None else -1.1 * self.setpoint_w, inf

    def ask_for_response(self, surplus_w: float) -> None:
        given_w = -self.counted_w
        ceiling_w = given_w + self._test_w if self.stuck_low else given_w / 2
        self.setpoint_w, self.reason = ceiling_w, Reason.STUCK

    def dispatch(self, context: ControlContext, surplus_w: float) -> None:
        self.power_w = -self.available_w

    def curtail_to(self, ceiling_w: float | None) -> None:
        self.setpoint_w = ceiling_w
        if ceiling_w is not None and ceiling_w < self.available_w:
            self.power_w, self.reason = -ceiling_w, Reason.CURTAILED
        else:
            self.power_w, self.reason = -self.available_w, Reason.UNCONTROLLED

    def add_commands(self, commands: Commands) -> None:
        if self.curtailable:
            super().add_commands(commands)

    def view(self) -> AssetView:
        return AssetView(self.name, self.kind, 0.0 - self.measured_w, self.reason, self.setpoint_w)
