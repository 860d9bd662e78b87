"""Keeps a fleet's switching within its daily allowance, by a price that rises smoothly with its use."""

from math import exp

# As shares of the allowance. In debt the tally drains slower, since a busy spell must not end above it.
DRAIN_PER_DAY, DRAIN_IN_DEBT = 0.95, 0.9
CREDIT, SPENT = -4.0, 1.5
# At full pressure, a laptop in class stays on until it is nearly full. The first quarter of that margin
# halves the switching for little cost, while the rest is dear and saves little.
MOST_STAY_SOC = 0.75
# The price of switching is 1 at this allowance with a tally of 0, and has no bound as the debt nears this.
USUAL_PER_DAY, MOST_DEBT = 8.0, 4.0


class SwitchBudget:
    """A leaky bucket of switchings per outlet. A quiet weekend earns credit for the week."""

    def __init__(self, per_day: float) -> None:
        self._per_day, self._tally = per_day, 0.0

    def note(self, switched_share: float, hours: float) -> None:
        drain = DRAIN_IN_DEBT if self._tally > 0 else DRAIN_PER_DAY
        self._tally = max(self._tally + switched_share / self._per_day - drain * hours / 24, CREDIT)

    @property
    def pressure(self) -> float:
        """Near 0, only the bill counts. It grows by a factor e with each day's allowance, up to 1."""
        return exp(min(self._tally - SPENT, 0.0))

    @property
    def price(self) -> float:
        """For dispatch by value, which needs no hard stop: a high price keeps the outlets as they are."""
        return (USUAL_PER_DAY / self._per_day / max(1 - self._tally / MOST_DEBT, 0.01)) ** 2

    @property
    def stay_soc(self) -> float:
        """How far above its reserve a laptop in class must be, before its outlet may go off."""
        return MOST_STAY_SOC * self.pressure

    @property
    def spent(self) -> bool:
        return self._tally > SPENT
