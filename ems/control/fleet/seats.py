"""Which laptops a class has been shown to leave alone.

Off mains, an unused laptop's report stands still, just as a frozen one's does. Giving it power tells them
apart, but costs energy and switchings, so it is spared that once there is other evidence.
"""

import numpy as np

from ems.series import Bools, Floats

# A class that ends within a step cannot be counted, in that step or in the next.
MOST_UNCOUNTED_CYCLES = 2


class SpareLaptops:
    def __init__(self, count: int) -> None:
        self.spare = self._metered = self._counted_out = self._none = np.zeros(count, dtype=bool)
        self._uncounted_cycles = 0

    def forget(self) -> None:
        """What one class showed says nothing of the next."""
        self.spare = self._metered = self._counted_out = self._none

    def update(self, booked: float, present: float | None, busy: Floats, metered: Bools) -> None:
        """`present` and `busy` are the estimator's. `metered` charge, by report and by wattmeter."""
        self._uncounted_cycles = self._uncounted_cycles + 1 if present is None else 0
        if present is not None:
            # If the reports account for every student, no frozen report hides one.
            self._counted_out = (busy == 0) & (present == round(booked))
        elif self._uncounted_cycles > MOST_UNCOUNTED_CYCLES:
            self._counted_out = self._none
        self._metered = (self._metered | (metered & (busy == 0))) & (busy != 1)
        self.spare = self._counted_out | self._metered
