"""Keeps a fleet's switching within its daily allowance, and costs nothing while there is room to spare."""

# As shares of the allowance. The tally drains a little slower than it, since a busy spell ends in debt.
DRAIN_PER_DAY = 0.8
CREDIT, EASY, HARD, SPENT = -0.75, 0.4, 0.8, 1.05


class SwitchBudget:
    """A leaky bucket of switchings per outlet. Quiet days earn a little credit."""

    def __init__(self, per_day: float) -> None:
        self._per_day, self._tally = per_day, 0.0

    def note(self, switched_share: float, hours: float) -> None:
        self._tally = max(self._tally + switched_share / self._per_day - DRAIN_PER_DAY * hours / 24, CREDIT)

    @property
    def pressure(self) -> float:
        """From 0, where only the bill counts, to 1."""
        return min(max((self._tally - EASY) / (HARD - EASY), 0.0), 1.0)

    @property
    def spent(self) -> bool:
        return self._tally > SPENT
