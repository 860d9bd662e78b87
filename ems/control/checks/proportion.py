"""Tells a feeder's meter that reads too high from a real load, when nothing is left to switch."""

from dataclasses import dataclass
from math import inf

from ems.control.checks.look import Look

# The ratio must be this large, and keep within this share of its mean at this share of the looks,
# while the assets' power varies by this factor.
LEAST_RATIO, SPREAD, FITTING_SHARE, LEAST_VARIATION = 1.4, 0.05, 0.9, 1.3


@dataclass
class Proportion:
    """A wrong scale keeps the meter in proportion to the assets as they vary. A load of its own does not."""

    ratio: float = 0.0
    """The mean so far."""
    looks: int = 0
    fitting: int = 0
    least_w: float = inf
    most_w: float = 0.0

    def note(self, look: Look) -> None:
        assets_w = look.total_w - look.rest_w
        if assets_w <= look.tolerance_w:
            return
        ratio, self.looks = look.total_w / assets_w, self.looks + 1
        self.ratio += (ratio - self.ratio) / self.looks
        if abs(ratio - self.ratio) < SPREAD * self.ratio:
            self.fitting += 1
            self.least_w, self.most_w = min(self.least_w, assets_w), max(self.most_w, assets_w)

    @property
    def holds(self) -> bool:
        varied = self.most_w > LEAST_VARIATION * self.least_w
        return varied and self.ratio > LEAST_RATIO and self.fitting >= FITTING_SHARE * self.looks
