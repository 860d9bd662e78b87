"""Two witnesses against one: an asset's meter is wrong if its feeder's shows what was expected of it.

The sums are averaged, so this finds errors that noise or another meter's absence hides from a single look.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import exp, inf

from ems.control.checks.blame import FITS
from ems.control.checks.look import Look
from ems.control.checks.meter import AssetMeter, is_gross
from ems.control.context import ControlContext

SMOOTHING_S, LASTING_S, LEAST_LOOKS = 120.0, 600.0, 4
# Meters that add up to within the first need no explaining. None is blamed for less than the second.
NOTICED_W, LEAST_ERROR_W = 40.0, 250.0
# What the meters fail to add up by, over what a meter is off its set-point by.
DISPUTES, CONVICTS = (1 / 3, 2.0), (0.7, 1.4)


@dataclass
class _Case:
    off_w: float = 0.0
    """What was expected of the asset, less its reading."""
    since_s: float = inf
    looks: int = 0


class Witnesses:
    def __init__(self, meters: Sequence[AssetMeter]) -> None:
        self._meters = meters
        self.rest_w = 0.0
        """What no asset accounts for, smoothed."""
        self.disputed: list[AssetMeter] = []
        """Those that are off their set-points, while the feeder's meter says that their assets obey."""
        self._cases: dict[AssetMeter, _Case] = {}

    def forget(self) -> None:
        self.rest_w, self.disputed, self._cases = 0.0, [], {}

    def outvoted(
        self, look: Look, seconds: float, adds_up: bool, context: ControlContext
    ) -> AssetMeter | None:
        """Notes a look. Unless the meters usually add up, a surplus is a load, and is no evidence."""
        weight = 1 - exp(-seconds / SMOOTHING_S)
        self.rest_w = rest_w = self.rest_w + weight * (look.rest_w - self.rest_w)
        if abs(rest_w) < NOTICED_W or (rest_w > 0 and not adds_up):
            if self._cases:
                self.disputed, self._cases = [], {}
            return None
        self.disputed, ranked, guessed_w = [], [], 0.0
        for meter, value_w, decided_w in zip(self._meters, look.trusted_w, look.decided_w, strict=True):
            if value_w is None and not meter.is_commanded(context):
                guessed_w += abs(decided_w) if meter.controller.takes_watts else 2 * meter.rating_w
        for meter, value_w in zip(self._meters, look.trusted_w, strict=True):
            if value_w is None or (expected_w := meter.expected_w(context)) is None:
                self._cases.pop(meter, None)
                continue
            case = self._cases.setdefault(meter, _Case())
            case.off_w += weight * (expected_w - value_w - case.off_w)
            fit = rest_w / case.off_w if case.off_w else inf
            if commanded := meter.is_commanded(context):
                self.disputed += [meter] * (DISPUTES[0] < fit < DISPUTES[1])
                fits = CONVICTS[0] < fit < CONVICTS[1]
            else:
                fits = FITS[0] < fit < FITS[1] and is_gross(value_w, expected_w)
            if not fits:
                case.since_s, case.looks = inf, 0
                continue
            case.since_s, case.looks = min(case.since_s, look.time_s), case.looks + 1
            # A forecast is often wrong, so it needs a disagreement that no sound meters would show.
            least_w = max(LEAST_ERROR_W, look.tolerance_w / (2 if commanded else 1)) + guessed_w / 2
            lasted = case.looks >= LEAST_LOOKS and look.time_s - case.since_s >= LASTING_S
            if lasted and abs(rest_w) > least_w:
                ranked.append((commanded, -abs(fit - 1), meter))
        return max(ranked, key=lambda rank: rank[:2])[2] if ranked else None
