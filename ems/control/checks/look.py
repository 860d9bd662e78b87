"""A feeder's meter beside those of the assets behind it, at one instant."""

from collections.abc import Sequence

from ems.control.checks.meter import AssetMeter

# What the readings of sound meters may fail to add up by.
TOLERANCE_W, TOLERANCE_SHARE = 60.0, 0.03


class Look:
    """The lists have an element for each asset. Powers are drawn."""

    def __init__(self, time_s: float, total_w: float, meters: Sequence[AssetMeter]) -> None:
        self.time_s, self.total_w = time_s, total_w
        self.raw_w: list[float | None] = []
        self.trusted_w: list[float | None] = []
        self.decided_w: list[float] = []
        self.setpoints_w: list[float | None] = []
        metered_w = size_w = least_w = estimated_w = unsure_w = 0.0
        metered = 0
        for meter in meters:
            controller, value_w = meter.controller, meter.value_w
            decided_w, takes_watts = controller.counted_w, controller.takes_watts
            self.raw_w.append(value_w)
            self.decided_w.append(decided_w)
            self.setpoints_w.append(
                decided_w if meter.has_members else controller.setpoint_w if takes_watts else None
            )
            if value_w is None or meter.dropped or meter.doubt.cause:
                self.trusted_w.append(None)
                least_w += meter.least_w
                estimated_w += decided_w
                unsure_w += abs(decided_w) if takes_watts else 2 * meter.rating_w
            else:
                self.trusted_w.append(value_w)
                metered_w += value_w
                size_w += abs(value_w)
                metered += 1
        self.metered, self.unsure_w = metered, unsure_w
        self.rest_w = total_w - metered_w - estimated_w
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
