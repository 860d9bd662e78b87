"""Each command is an experiment: the feeder's meter must move by what the assets do.

A level alone cannot show a meter that reads too high, since any surplus may be a load. A step can.
"""

from collections import Counter
from collections.abc import Sequence
from math import inf

from ems.control.checks.look import Look
from ems.control.checks.meter import AssetMeter, Meter
from ems.control.context import ControlContext

# A step counts if it is this many tolerances. It passes if the meter follows within this share.
LEAST_STEP, MATCH, MISMATCH = 2.0, 0.3, 0.45
# Meters may take this long to show a change, and devices to make it.
SETTLING_S, RESPONSE_S, LONGEST_S = 30.0, 7.0, 420.0
# Another load may change at the same moment, so one failure proves nothing.
STRIKES, ALIKE = 3, 0.3
STILL_S = 60.0


class StepTest:
    def __init__(self, total: Meter, meters: Sequence[AssetMeter], name: str) -> None:
        self._total, self._meters, self._name = total, meters, name
        self.vouched: list[Meter] = []
        """The meters that the latest look has shown to move as they should."""
        self._start: Look | None = None
        self._commanded_s = self._suspended_until_s = -inf
        self._was_quiet = False
        self._gains: list[float] = []
        """How far the feeder's meter moved for each watt, in the latest failures."""
        self._strikes: Counter[AssetMeter] = Counter()

    def commanded(self, look: Look) -> None:
        """`look` is the last before the command."""
        start, settled, self._commanded_s = (
            self._start,
            look.time_s - self._commanded_s >= RESPONSE_S,
            look.time_s,
        )
        if start and settled and self._is_beyond_lag(look, start):
            # A battery that follows a wrong meter swings to and fro, and never gives a step time to settle.
            self._judge(
                look, start, look.changes_w(start), LEAST_STEP * max(look.tolerance_w, start.tolerance_w)
            )
        if self._start is None:
            decided_w = zip(self._meters, look.decided_w, strict=True)
            if any(abs(m.controller.counted_w - before_w) > look.tolerance_w for m, before_w in decided_w):
                self._start, self._was_quiet = look, False

    def update(self, look: Look, context: ControlContext) -> None:
        start, self.vouched = self._start, []
        self._total.dropped |= look.time_s < self._suspended_until_s
        if start is None:
            return
        tolerance_w = (look.tolerance_w + start.tolerance_w) / 2
        changes_w, moved_w = look.changes_w(start), look.total_w - start.total_w
        step_w, least_w = sum(changes_w), LEAST_STEP * tolerance_w
        self._vouch_for_doubted(look, start, changes_w, moved_w - step_w, least_w)
        age_s = look.time_s - start.time_s
        if abs(step_w) > least_w and abs(moved_w - step_w) < MATCH * abs(step_w):
            movers = [m for m, w in zip(self._meters, changes_w, strict=True) if abs(w) > least_w]
            self.vouched += [self._total, *(meter for meter in movers if not meter.withheld)]
            self._start, self._gains, self._suspended_until_s = None, [], -inf
            self._strikes -= Counter(dict.fromkeys(movers, STRIKES))
            return
        if not 0 <= age_s <= max(LONGEST_S, context.hours * 3600 + SETTLING_S):
            self._start = None
        elif abs(moved_w - step_w) < tolerance_w:
            self._was_quiet |= age_s >= RESPONSE_S
            if age_s >= SETTLING_S and not self._awaits_device(look, start, changes_w, least_w):
                self._start = None
        elif age_s >= SETTLING_S and look.time_s - self._commanded_s >= RESPONSE_S:
            self._judge(look, start, changes_w, least_w)

    def _asked_w(self, look: Look, start: Look, changes_w: list[float]) -> list[float]:
        """The changes as they were commanded, and as they were metered where there was no command."""
        return [
            look.decided_w[index] - start.decided_w[index]
            if look.setpoints_w[index] != start.setpoints_w[index] and not meter.controller.traits.produces
            else changes_w[index]
            for index, meter in enumerate(self._meters)
        ]

    def _is_beyond_lag(self, look: Look, start: Look) -> bool:
        """A slow meter shows too little of a step. It does not show too much, or the opposite."""
        changes_w = look.changes_w(start)
        asked_w = self._asked_w(look, start, changes_w)
        if abs(step_w := sum(asked_w)) <= LEAST_STEP * look.tolerance_w:
            return False
        gains = (look.total_w - start.total_w) / step_w, sum(changes_w) / step_w
        still = any(
            abs(asked) > abs(step_w) / 2 and look.time_s - meter.same_since_s > STILL_S
            for meter, asked in zip(self._meters, asked_w, strict=True)
            if meter.value_w is not None
        )
        return still or not all(-MISMATCH < gain < 1 + MISMATCH for gain in gains)

    def _awaits_device(self, look: Look, start: Look, changes_w: list[float], least_w: float) -> bool:
        return abs(sum(self._asked_w(look, start, changes_w)) - sum(changes_w)) > least_w

    def _vouch_for_doubted(
        self, look: Look, start: Look, changes_w: list[float], unexplained_w: float, least_w: float
    ) -> None:
        for meter, now_w, then_w, change_w in zip(
            self._meters, look.raw_w, start.raw_w, changes_w, strict=True
        ):
            if meter.doubt.cause and now_w is not None and then_w is not None:
                own_w = now_w - then_w
                if abs(own_w) > least_w and abs(unexplained_w + change_w - own_w) < MATCH * abs(own_w):
                    self.vouched.append(meter)

    def _judge(self, look: Look, start: Look, changes_w: list[float], least_w: float) -> None:
        now_s, total = look.time_s, self._total
        moved_w, step_w, asked_w = (
            look.total_w - start.total_w,
            sum(changes_w),
            self._asked_w(look, start, changes_w),
        )
        if abs(step_w) > least_w and abs(sum(asked_w) - step_w) < MATCH * abs(step_w):
            pairs_w = zip(changes_w, look.trusted_w, start.trusted_w, strict=True)
            assumed_w = sum(w for w, now_w, then_w in pairs_w if now_w is None or then_w is None)
            gain, confirmed = moved_w / step_w, abs(assumed_w) < MATCH * abs(step_w)
            if abs(gain) < MATCH and self.is_regulated:
                pass  # the step proves nothing
            elif moved_w == 0 and look.total_w and (confirmed or total.is_steady(now_s, SETTLING_S)):
                if now_s - start.time_s < STILL_S:
                    return
                problem = f"stays at {look.total_w:g} W while the other meters move, so it is ignored."
                total.doubt.accuse(now_s, "frozen", f"{problem} Restart it.")
            # With no meter of its own, a device that does not obey would look like a gain of 0 to 1.
            elif abs(gain - 1) > MISMATCH and (confirmed or not -MISMATCH < gain < 1):
                self._strike_total(gain, look)
            self._start = None
        elif abs(sum(asked_w)) > least_w and abs(moved_w - sum(asked_w)) < MATCH * abs(sum(asked_w)):
            errors_w = [abs(asked - change) for asked, change in zip(asked_w, changes_w, strict=True)]
            if max(errors_w) > MISMATCH * abs(sum(asked_w)) and not (self._was_quiet or total.withheld):
                self._strike_asset(self._meters[errors_w.index(max(errors_w))], now_s)
            self._start = None

    @property
    def is_regulated(self) -> bool:
        """A battery that follows its own meter moves just so that the feeder's does not."""
        controllers = (meter.controller for meter in self._meters)
        return any(
            c.traits.bidirectional and (not c.takes_watts or c.setpoint_w is None) for c in controllers
        )

    def _strike_total(self, gain: float, look: Look) -> None:
        if abs(gain) < MATCH and min(look.total_w, look.rest_w) >= 0 == look.total_w:
            return  # a meter that does not count exports
        self._gains = [g for g in self._gains if abs(g - gain) < ALIKE * max(abs(gain), 1.0)] + [gain]
        is_reversed = abs(gain + 1) < MATCH
        if len(self._gains) >= STRIKES - is_reversed or self._total.doubt.cause:
            cause = "Its sign is reversed" if is_reversed else "Check its scale"
            problem = f"moves by {gain:.2g} W for each watt that is switched, so it is ignored. {cause}."
            self._total.doubt.accuse(look.time_s, "step", problem)
        elif is_reversed and any(meter.controller.traits.bidirectional for meter in self._meters):
            # A battery that follows a reversed meter runs to its limit and stays there, with no second step.
            self._suspended_until_s = look.time_s + LONGEST_S

    def _strike_asset(self, meter: AssetMeter, now_s: float) -> None:
        self._strikes[meter] += 1
        if self._strikes[meter] >= STRIKES - 1:
            problem = f"does not show the changes that are commanded, although {self._name} does"
            meter.doubt.accuse(now_s, "step", f"{problem}, so it is ignored. Check its sign and its scale.")
