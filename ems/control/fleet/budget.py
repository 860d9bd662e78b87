"""Keeps a fleet's switching within its daily allowance, and costs nothing while there is room to spare."""

# As shares of the allowance. In debt the tally drains slower, since a busy spell must not end above it.
DRAIN_PER_DAY, DRAIN_IN_DEBT = 0.95, 0.8
CREDIT, EASY, HARD, SPENT = -4.0, 0.4, 0.8, 1.05


class SwitchBudget:
    """A leaky bucket of switchings per outlet. A quiet weekend earns credit for the week."""

    def __init__(self, per_day: float) -> None:
        self._per_day, self._tally = per_day, 0.0

    def note(self, switched_share: float, hours: float) -> None:
        drain = DRAIN_IN_DEBT if self._tally > 0 else DRAIN_PER_DAY
        self._tally = max(self._tally + switched_share / self._per_day - drain * hours / 24, CREDIT)

    @property
    def pressure(self) -> float:
        """From 0, where only the bill counts, to 1."""
        return min(max((self._tally - EASY) / (HARD - EASY), 0.0), 1.0)

    @property
    def spent(self) -> bool:
        return self._tally > SPENT
