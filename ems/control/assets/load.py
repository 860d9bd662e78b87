"""A load that is only watched, unless it may be shed."""

from ems.control.context import ControlContext
from ems.control.controller import Controller, Need, Setup
from ems.control.plant import Commands, Snapshot
from ems.control.record import Reason
from ems.site.asset import SafeState
from ems.site.power import Load

# After this a shed load is judged by its forecast alone, or one spike would keep it off for good.
REMEMBERED_S = 3595.0


class LoadController(Controller):
    def __init__(self, load: Load, setup: Setup) -> None:
        super().__init__(load, setup)
        self.load = load
        self.metered = False
        """Whether `measured_w` is a reading of its true demand."""
        self._demand_w = 0.0
        """What it would draw if it were on."""
        self._last_on_w = self._last_on_s = 0.0

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        reading_w, is_shed = snapshot.assets[self.name].power_w, self.setpoint_w == 0
        forecast_w = self.forecast_w(context)
        self.metered = reading_w is not None and not is_shed
        if is_shed:
            # Its meter shows nothing now. Count on what it last drew, or it would flap.
            remembered_w = self._last_on_w if context.now_s - self._last_on_s < REMEMBERED_S else 0.0
            self.measured_w, self._demand_w = reading_w or 0.0, max(remembered_w, forecast_w)
        else:
            self.measured_w = self._demand_w = forecast_w if reading_w is None else reading_w
            self._last_on_w, self._last_on_s = self.measured_w, context.now_s

    def dispatch(self, context: ControlContext, surplus_w: float) -> None:
        self._leave_on()

    def _leave_on(self) -> None:
        self.power_w, self.reason = self._demand_w, Reason.UNCONTROLLED
        self.setpoint_w = max(self._demand_w, 1.0) if self.load.sheddable else None

    def forecast_w(self, context: ControlContext) -> float:
        return float(context.forecast.load_w[self.name][context.row])

    def take_safe_state(self, state: SafeState | None = None) -> None:
        if self.load.safe_state == "off":
            self.command(0.0, Reason.UNKNOWN)

    def note_draw(self, drawn_w: float) -> None:
        if self.setpoint_w != 0:
            self.power_w = self._last_on_w = drawn_w

    def hold(self, target: str, on: bool) -> None:
        self.held = on
        if on:
            self._leave_on()
        else:
            self.command(0.0, Reason.OPERATOR)

    def shed(self, excess_w: float, up_to: Need, reason: Reason) -> None:
        if up_to >= Need.WANTED and self.power_w > 0:
            self.command(0.0, reason)

    def add_commands(self, commands: Commands) -> None:
        if self.load.sheddable:
            super().add_commands(commands)
