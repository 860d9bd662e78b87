"""When a tank is next due its hot cycle, against legionella."""

import numpy as np

from ems.series import DAY_S
from ems.site.zone import Tank

OVERDUE_S = DAY_S / 4
# Once it has reached its temperature, a thermometer's last digit does not start the time afresh.
HOT_TOLERANCE_K = 0.5
JITTER_S = 5.0


class HygieneCycle:
    def __init__(self, tank: Tank | None, just_cycled: bool) -> None:
        """Unless `just_cycled` or its memory says otherwise, a tank is due its cycle within a day."""
        self._tank = tank
        self._interval_s = tank.hot_cycle_days * DAY_S if tank and tank.hot_cycle_days else np.inf
        self._first_s = self._interval_s if just_cycled or not self._wanted else min(self._interval_s, DAY_S)
        self._started = False
        self._hot_since_s = np.inf
        self.due_s = np.inf
        self.overdue = False
        self.under_way = False
        """It has become hot in the later half of its interval, and must now be kept so."""

    @property
    def _wanted(self) -> bool:
        return bool(np.isfinite(self._interval_s))

    @property
    def next_due_s(self) -> float:
        """When a plan must next make it hot."""
        return self._hot_since_s + self._interval_s if self.under_way else self.due_s

    def update(self, water_c: float | None, now_s: float) -> None:
        if self._tank is None or not self._wanted:
            return
        if not self._started:
            self._started, self.due_s = True, now_s + self._first_s
        self.due_s = min(self.due_s, now_s + self._interval_s)  # the clock may have been set back
        least_c = self._tank.hot_cycle_c - HOT_TOLERANCE_K * (self._hot_since_s < np.inf)
        hot = water_c is not None and water_c >= least_c
        self._hot_since_s = min(self._hot_since_s, now_s) if hot else np.inf
        done = now_s - self._hot_since_s >= 60 * self._tank.hot_cycle_minutes - JITTER_S
        if done and (self.under_way or (water_c or 0.0) >= self._tank.hot_cycle_c):
            self.due_s = now_s + self._interval_s
        self.under_way = hot and not done and self.due_s - now_s < max(self._interval_s / 2, DAY_S)
        self.overdue = now_s > self.due_s + OVERDUE_S

    def memory(self) -> float | None:
        return self.due_s if np.isfinite(self.due_s) else None

    def restore(self, due_s: float | None) -> None:
        if self._wanted and due_s is not None:
            self._started, self.due_s = True, due_s
