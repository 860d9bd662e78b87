"""A feeder's meter beside those of the assets behind it, at one instant."""

from collections.abc import Sequence

from ems.control.checks.meter import AssetMeter
from ems.control.controller import Controller

# What the readings of sound meters may fail to add up by.
TOLERANCE_W, TOLERANCE_SHARE = 60.0, 0.03


def _commanded_w(controller: Controller) -> float | None:
    return controller.setpoint_w if controller.takes_watts else None


class Look:
    """The lists have an element for each asset. Powers are drawn."""

    def __init__(self, time_s: float, total_w: float, meters: Sequence[AssetMeter]) -> None:
        self.time_s, self.total_w = time_s, total_w
        self.raw_w = [meter.value_w for meter in meters]
        self.trusted_w = [None if meter.withheld else meter.value_w for meter in meters]
        self.decided_w = [meter.controller.counted_w for meter in meters]
        self.setpoints_w = [
            decided_w if meter.controller.traits.members else _commanded_w(meter.controller)
            for meter, decided_w in zip(meters, self.decided_w, strict=True)
        ]
        metered_w = size_w = least_w = self.estimated_w = self.unsure_w = 0.0
        self.metered = 0
        for meter, value_w, decided_w in zip(meters, self.trusted_w, self.decided_w, strict=True):
            if value_w is None:
                least_w += meter.least_w
                self.estimated_w += decided_w
                self.unsure_w += (
                    abs(decided_w) if meter.controller.takes_watts else 2 * meter.controller.traits.rating_w
                )
            else:
                metered_w += value_w
                size_w += abs(value_w)
                self.metered += 1
        self.rest_w = total_w - metered_w - self.estimated_w
        """What no asset accounts for."""
        self.most_rest_w = total_w - metered_w - least_w
        """The same, if the assets with no reading draw as little as they can. It cannot be negative."""
        self.tolerance_w = TOLERANCE_W + TOLERANCE_SHARE * (abs(total_w) + size_w)

    def changes_w(self, earlier: "Look") -> list[float]:
        """By the meters where both looks have them, else by the decisions, and else nothing."""
        changes_w = []
        for index, (now_w, then_w) in enumerate(zip(self.trusted_w, earlier.trusted_w, strict=True)):
            if now_w is not None and then_w is not None:
                changes_w.append(now_w - then_w)
            elif self.setpoints_w[index] != earlier.setpoints_w[index]:
                changes_w.append(
                    self.decided_w[index] - (earlier.decided_w[index] if then_w is None else then_w)
                )
            else:
                changes_w.append(0.0)
        return changes_w

    def unexplained_w(self, earlier: "Look") -> float:
        """How much of the total's change the assets do not account for."""
        return self.total_w - earlier.total_w - sum(self.changes_w(earlier))
