"""Notices laptops that do not follow their outlets: swapped plugs, a stuck relay, a pulled cable.

The outlets in doubt go on. Later they are switched off one at a time, and each that behaves is trusted again.
"""

import numpy as np

from ems.control.plant import FleetReadings
from ems.series import HOUR_S, Bools, Floats

# X10 needs up to a minute for a room, with its retries, and a laptop then needs a moment to notice.
SETTLING_S = 180.0
HOLD_S = HOUR_S


class PlugWatch:
    def __init__(self, count: int) -> None:
        self.astray = np.zeros(count, dtype=bool)
        """Laptops that were seen not to follow their outlet."""
        self.doubted = np.zeros(count, dtype=bool)
        self.checking: int | None = None
        """The outlet that is off as a test."""
        self._check_after_s = np.zeros(count)
        self._starved = np.zeros(count, dtype=bool)
        self._unplugged_s = np.full(count, -np.inf)

    def update(self, readings: FleetReadings, on: Bools, switched_s: Floats, now_s: float) -> None:
        telling = readings.report_s >= switched_s + SETTLING_S
        starved = telling & on & (readings.on_mains == 0)
        fed = telling & ~on & (readings.on_mains == 1)
        if not np.count_nonzero(starved | fed | self.doubted):
            self._starved = starved
            return
        self._unplugged_s[readings.on_mains == 1] = -np.inf
        if on.all() and (readings.report_s >= switched_s.max() + SETTLING_S)[starved].all() and starved.any():
            # With every outlet on it still has no power, so no other outlet is to blame.
            self._unplugged_s[starved] = now_s
            self.doubted = self.doubted & self.astray
        hunting = starved & (now_s - self._unplugged_s >= HOLD_S)
        self._judge_check(telling, fed, hunting, switched_s, now_s)

        suspects = starved | fed
        if hunting.any():
            # First the outlets whose own laptop does not vouch for them. If that does not help, all.
            vouched = telling & (readings.on_mains == 0) & (not (hunting & self._starved).any())
            suspects = suspects | (~on & ~vouched)
        self._check_after_s[suspects] = now_s + HOLD_S
        self.astray, self.doubted, self._starved = (
            self.astray | starved | fed,
            self.doubted | suspects,
            starved,
        )

    def _judge_check(
        self, telling: Bools, fed: Bools, hunting: Bools, switched_s: Floats, now_s: float
    ) -> None:
        outlet = self.checking
        if outlet is None or now_s < switched_s[outlet] + SETTLING_S:
            return
        self.checking = None
        if hunting.any() or fed[outlet] or (self.astray[outlet] and not telling[outlet]):
            self._check_after_s[outlet] = now_s + HOLD_S
        else:
            self.astray[outlet] = self.doubted[outlet] = False

    def begin_check(self, can_spare: Bools, now_s: float) -> None:
        """`can_spare` marks the laptops that can lose their outlet for a cycle."""
        if self.checking is None and self.doubted.any():
            # Any laptop gone astray may be on the tested outlet, so all of them must be able to spare it.
            due = self.doubted & can_spare & (now_s >= self._check_after_s)
            if due.any() and (can_spare | ~self.astray | self._starved).all():
                self.checking = int(np.where(due, self._check_after_s, np.inf).argmin())
