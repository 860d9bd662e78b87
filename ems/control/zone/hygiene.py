"""When a tank is next due its hot cycle, against legionella."""

import numpy as np

from ems.series import DAY_S
from ems.site.zone import Tank

OVERDUE_S = DAY_S / 4


class HygieneCycle:
    def __init__(self, tank: Tank | None, just_cycled: bool) -> None:
        """Unless `just_cycled` or its memory says otherwise, a tank is due its cycle within a day."""
        self._tank = tank
        self._interval_s = tank.hot_cycle_days * DAY_S if tank and tank.hot_cycle_days else np.inf
        self._first_s = self._interval_s if just_cycled or not self._wanted else min(self._interval_s, DAY_S)
        self._started = False
        self.due_s = np.inf
        self.overdue = False

    @property
    def _wanted(self) -> bool:
        return bool(np.isfinite(self._interval_s))

    def update(self, water_c: float | None, now_s: float) -> None:
        if not self._started:
            self._started, self.due_s = True, now_s + self._first_s
        if self._tank and water_c is not None and water_c >= self._tank.hot_cycle_c:
            self.due_s = now_s + self._interval_s
        self.overdue = now_s > self.due_s + OVERDUE_S

    def memory(self) -> float | None:
        return self.due_s if np.isfinite(self.due_s) else None

    def restore(self, due_s: float | None) -> None:
        if self._wanted and due_s is not None:
            self._started, self.due_s = True, due_s
