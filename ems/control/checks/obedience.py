"""Whether an asset does what it is told: by its own meter, or else by its feeder's."""

from math import inf

from ems.alarms import Alarms
from ems.control.checks.agreement import Agreement
from ems.control.checks.doubt import watts
from ems.control.checks.look import Look
from ems.control.checks.meter import AssetMeter
from ems.control.checks.plateau import Plateau
from ems.control.context import ControlContext
from ems.control.plant import Readings
from ems.series import DAY_S

SLACK_W, SLACK_SHARE = 30.0, 0.03
# Devices lag. A load may also wait out delays of its own before it starts.
LAG_S, START_S = 330.0, 900.0
# While the meters disagree, its own may be the one at fault, so the verdict waits for theirs.
DISPUTED_S = 900.0
# With no meter of its own: a change must be this many tolerances, and be absent from this share of the looks.
LEAST_STEP, ABSENT_SHARE = 2.5, 0.8


class Obedience:
    def __init__(self, meter: AssetMeter, label: str, feeder: Agreement | None, alarms: Alarms) -> None:
        self._meter, self._controller, self._label, self._alarms = meter, meter.controller, label, alarms
        self._feeder, self._index = feeder, feeder.meters.index(meter) if feeder else 0
        self._slack_w = SLACK_W + SLACK_SHARE * self._controller.traits.rating_w
        self._side, self._since_s, self._last_s = 0, inf, -inf
        self._verdict_w: float | None = None
        """What it drew when it was found to be stuck."""
        self._by_own_meter = False
        self._start: Look | None = None
        """The last look before a command whose effect on the feeder is awaited."""
        self._before_w = 0.0
        self._risen_from: Look | None = None
        self._looks = self._absent = 0
        traits = self._controller.traits
        self._plateau = Plateau(traits.rating_w) if traits.produces and traits.rating_w else None

    def update(self, readings: Readings, context: ControlContext) -> None:
        now_s = context.now_s
        controller, drawn_w = self._controller, None if self._meter.withheld else self._meter.reading_w
        if drawn_w is not None:
            self._start = None
            if not (self._plateau and self._is_held_low(self._plateau, -drawn_w, context)):
                self._check_own_meter(drawn_w, readings.expected_w, now_s)
        elif self._by_own_meter and self._meter.doubt.cause:
            self._acquit()
        elif self._start and self._feeder and not self._feeder.total.withheld:
            self._check_feeder(self._start, now_s)
        if self._verdict_w is not None and abs(now_s - self._last_s) > DAY_S:
            self._acquit()
        if readings.tripped:
            self._side, self._start, controller.stuck_w = 0, None, 0.0
        elif self._verdict_w is None:
            controller.stuck_w = None
        else:
            controller.stuck_w = self._verdict_w if drawn_w is None else drawn_w

    def _is_held_low(self, plateau: Plateau, output_w: float, context: ControlContext) -> bool:
        """A source may always give less than its ceiling, so only the sun's course can show this."""
        controller, now_s = self._controller, context.now_s
        if controller.stuck_low:
            if output_w > plateau.level_w and not plateau.is_at_level(output_w - self._slack_w):
                self._acquit()
            elif plateau.is_at_level(output_w):
                self._last_s = now_s
        elif plateau.note_ceiling(controller.setpoint_w, now_s) and self._verdict_w is None:
            forecast_w = -(controller.forecast_w(context) or 0.0)
            disputed = self._feeder is not None and self._feeder.unsettled
            if plateau.holds(output_w, controller.setpoint_w, forecast_w, now_s) and not disputed:
                self._verdict_w, self._by_own_meter, self._last_s = -output_w, True, now_s
                controller.stuck_low = True
                self._alarms.set(
                    f"stuck:{self._label}",
                    f"{self._label} stays at {watts(output_w)} where about {watts(forecast_w)} is forecast. "
                    "It may be keeping to an old ceiling. Check its inverter's power limit, and for snow.",
                )
        return controller.stuck_low

    def _outside(self, drawn_w: float, range_w: tuple[float, float]) -> int:
        """1 if it draws too much, and -1 if too little."""
        return (drawn_w > range_w[1] + self._slack_w) - (drawn_w < range_w[0] - self._slack_w)

    def _check_own_meter(self, drawn_w: float, mode_w: tuple[float, float] | None, now_s: float) -> None:
        range_w = mode_w if mode_w and mode_w[0] != mode_w[1] else self._controller.obedient_range_w()
        side = self._outside(drawn_w, range_w)
        if not side and self._verdict_w is None:
            self._side, self._since_s = 0, now_s
            return
        traits = self._controller.traits
        # A stuck battery may be asked for more and for less by turns.
        if not side or (side != self._side and not traits.bidirectional) or not self._side:
            self._since_s = now_s
        self._side = side
        if side:
            self._last_s, needed_s = now_s, START_S if side < 0 and not traits.bidirectional else LAG_S
            if self._feeder and self._feeder.unsettled:
                needed_s = max(needed_s, DISPUTED_S)
            disputed = self._feeder is not None and self._meter in self._feeder.witnesses.disputed
            if self._verdict_w is None and now_s - self._since_s >= needed_s and not disputed:
                self._convict(drawn_w, now_s, by_own_meter=True)
        elif self._verdict_w is not None and self._outside(self._verdict_w, range_w):
            may_be_empty_or_full = traits.bidirectional and abs(drawn_w) <= self._slack_w
            if not may_be_empty_or_full:
                self._acquit()

    def commanded(self) -> None:
        feeder, controller = self._feeder, self._controller
        look = feeder.look if feeder else None
        if look is None or self._start or not (self._meter.withheld or self._meter.reading_w is None):
            return
        before_w = look.decided_w[self._index]
        if abs(controller.power_w - before_w) < LEAST_STEP * look.tolerance_w or controller.traits.produces:
            return
        if controller.obeys and controller.power_w < before_w and not controller.traits.bidirectional:
            stopped_by_itself = not self._risen_from or self._seen_w(look, self._risen_from) < before_w / 2
            if stopped_by_itself:
                return
        if self._outside(before_w, controller.obedient_range_w()):
            self._start, self._before_w, self._looks, self._absent = look, before_w, 0, 0

    def _seen_w(self, look: Look, start: Look) -> float:
        """The change in its power, if no load that is not metered has changed."""
        return look.unexplained_w(start) + look.changes_w(start)[self._index]

    def _check_feeder(self, start: Look, now_s: float) -> None:
        assert self._feeder is not None
        look, asked_w = self._feeder.look, self._controller.power_w - self._before_w
        if look is None or look is start or look.time_s != now_s:
            return
        if abs(asked_w) < LEAST_STEP * start.tolerance_w or self._controller.setpoint_w is None:
            self._start = None
            return
        share = self._seen_w(look, start) / asked_w
        if self._verdict_w is not None:
            # Any load may come on meanwhile, so only a change of just its size, in one look, clears it.
            self._start, self._last_s = look, now_s
            if abs(share - 1) < 0.2:
                self._acquit()
        elif share > 0.5:
            self._start, self._risen_from = None, start if asked_w > 0 else None
        else:
            self._looks, self._absent = self._looks + 1, self._absent + (abs(share) < 0.35)
            if now_s - start.time_s >= (START_S if asked_w > 0 else LAG_S):
                self._start = None
                if self._absent >= ABSENT_SHARE * self._looks and not self._feeder.total.is_steady(
                    now_s, LAG_S
                ):
                    self._convict(self._before_w, now_s, by_own_meter=False)

    def _convict(self, drawn_w: float, now_s: float, by_own_meter: bool) -> None:
        controller = self._controller
        self._verdict_w, self._by_own_meter, self._last_s = drawn_w, by_own_meter, now_s
        confirmed = not by_own_meter or (
            self._feeder and self._feeder.bears_out(controller.power_w - drawn_w)
        )
        self._meter.stuck_at_w, self._meter.unconfirmed = drawn_w if confirmed else None, not confirmed
        seen = (
            f"its meter reads {watts(controller.shown_w(drawn_w))}"
            if by_own_meter
            else "no meter shows a change"
        )
        asked = watts(controller.setpoint_w or 0.0)
        self._alarms.set(
            f"stuck:{self._label}",
            f"{self._label} does not obey: it is asked for {asked}, and {seen}. "
            "Plans do not count on it. Check its supply, its relay and its remote-control mode."
            + ("" if confirmed else " No other meter confirms this, so check its meter too."),
        )

    def _acquit(self) -> None:
        self._verdict_w, self._by_own_meter, self._start, self._side = None, False, None, 0
        self._meter.stuck_at_w, self._meter.unconfirmed, self._controller.stuck_low = None, False, False
        self._alarms.set(f"stuck:{self._label}", None)
