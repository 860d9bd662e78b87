"""Which meter is wrong, when a feeder's does not agree with its assets'.

Two meters alone cannot say. The third opinion is each asset's set-point or forecast, and how the
disagreement began.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from ems.control.checks.look import Look
from ems.control.checks.meter import AssetMeter, is_gross
from ems.control.context import ControlContext

# A meter is a suspect if it is off what was expected of it by about the disagreement.
FITS, FITS_WELL = (0.5, 1.8), (0.75, 1.3)
STEADY_S = 240.0
# A reading under this share of what was expected is that of a dead meter.
DEAD_SHARE = 0.02
# An array gives up to this share of its peak in a low sun.
LOW_SUN_SHARE = 0.25


@dataclass
class Onset:
    """The largest change in the disagreement from one look to the next."""

    size_w: float = 0.0
    mover: AssetMeter | None = None
    """The asset whose reading moved, unasked. None if the feeder's own did."""

    def note(self, before: Look, look: Look, meters: Sequence[AssetMeter]) -> None:
        if abs(look.rest_w - before.rest_w) <= self.size_w:
            return
        change_w = look.unexplained_w(before)
        if abs(change_w) <= self.size_w:
            return
        self.size_w, self.mover = abs(change_w), None
        for index, (meter, moved_w) in enumerate(zip(meters, look.changes_w(before), strict=True)):
            if look.setpoints_w[index] != before.setpoints_w[index]:
                moved_w -= look.decided_w[index] - before.decided_w[index]
            if -moved_w / change_w > 0.6:
                self.mover = meter


def _is_low_sun(meter: AssetMeter, power_w: float) -> bool:
    return meter.controller.traits.produces and 0 < power_w < -LOW_SUN_SHARE * meter.least_w < inf


def likeliest_asset(
    meters: Sequence[AssetMeter], look: Look, error_w: float, onset: Onset, context: ControlContext
) -> tuple[AssetMeter | None, bool]:
    """The asset's meter that explains `error_w` best, if one does, and whether the case is strong.

    `error_w` is how much the feeder's meter shows beyond what it should.
    """
    sudden = onset.size_w > 0.5 * abs(error_w)
    ranked = []
    for meter, value_w in zip(meters, look.trusted_w, strict=True):
        if value_w is None:
            continue
        expected_w, moved = meter.expected_w(context), sudden and onset.mover is meter
        if expected_w is None:
            # With no set-point now, it may still have been seen to differ from an earlier one.
            if meter.unconfirmed and -value_w / error_w > FITS[0]:
                ranked.append((True, -1.0, meter))
            ranked += [(False, 0.0, meter)] * moved
            continue
        fit = (expected_w - value_w) / error_w
        gross = is_gross(value_w, expected_w)
        if moved and (fit > FITS[0] / 2 or gross):
            strong = True
        elif FITS[0] < fit < FITS[1]:
            # A feeder's meter that jumps up has seen a new load. One that jumps too low is wrong itself.
            strong = gross and not (sudden and error_w < 0)
            strong |= abs(value_w) < DEAD_SHARE * abs(expected_w)
            strong |= meter.is_commanded(context) or meter.is_steady(look.time_s, STEADY_S)
        elif value_w == 0 and fit > 0 and onset.mover is None and _is_low_sun(meter, -error_w):
            strong = True  # at dawn a forecast may be several times off, so the size need not fit
        else:
            continue
        if strong or (not sudden and FITS_WELL[0] < fit < FITS_WELL[1]):
            ranked.append((strong, -abs(fit - 1), meter))
    strong, _, best = max(ranked, key=lambda rank: rank[:2], default=(False, 0.0, None))
    return best, strong
