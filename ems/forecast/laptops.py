"""What a fleet's laptops really draw, in and out of class, and how many of those booked are used."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from ems.forecast.history import LONGEST_READING_S
from ems.series import HOUR_S, Series
from ems.site.storage import Fleet

MEMORY_H = 21 * 24.0
"""The time constant with which old readings are forgotten."""
PRIOR_H = 1.0
"""The site file's figures count as this many hours of readings."""
LOAD_RANGE = (0.5, 4.0)
"""The learnt draw in class stays within these multiples of the site file's `load_w`."""
LEAST_ATTENDANCE = 0.2


class DrawLearner:
    """Least squares with forgetting, on: mean draw = share in class x load_w + the rest x idle_w."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._pending: deque[tuple[float, float, float, float]] = deque(maxlen=2000)
        self._sums = np.zeros((2, 3))
        """The normal equations: their matrix, then their right-hand side."""
        self._laptop_hours = np.zeros(2)
        """In use, and booked, over the classes that were counted."""

    def add(self, start_s: float, end_s: float, total_w: float, present: float = np.nan) -> None:
        """Either reading may be NaN."""
        if (math.isfinite(total_w) or math.isfinite(present)) and 0 < end_s - start_s <= LONGEST_READING_S:
            self._pending.append((start_s, end_s, total_w, present))

    @property
    def attendance(self) -> float:
        """As of the last `draws_w`."""
        used, booked = self._laptop_hours + PRIOR_H * self._fleet.count
        return round(min(max(float(used / booked), LEAST_ATTENDANCE), 1.0), 2)

    def draws_w(self, now_s: float, in_use: Series) -> tuple[float, float]:
        """One laptop's draw in class and out of it, from the readings up to now."""
        fleet = self._fleet
        self._update(now_s, in_use)
        if not self._sums.any():
            return fleet.load_w, fleet.idle_w
        gram, stated_w = self._sums[:, :2], np.array([fleet.load_w, fleet.idle_w])
        change_w = np.linalg.solve(gram + PRIOR_H * np.eye(2), self._sums[:, 2] - gram @ stated_w)
        load_w, idle_w = (stated_w + change_w).round(2).tolist()
        # A run of classes that nobody came to must not leave the next one without charge.
        load_w = min(max(load_w, fleet.load_w * LOAD_RANGE[0]), fleet.load_w * LOAD_RANGE[1])
        return load_w, min(max(idle_w, 0.0), load_w)

    def _update(self, now_s: float, in_use: Series) -> None:
        ready = [self._pending.popleft() for _ in range(len(self._pending))]
        if not ready:
            return
        start_s, end_s, total_w, present = np.array(ready).T
        edges_s = np.append(in_use.start_s, in_use.end_s[-1])
        area = np.append(0.0, np.cumsum(in_use.values * np.diff(edges_s)))
        used_s = np.interp(end_s, edges_s, area) - np.interp(start_s, edges_s, area)
        booked = used_s / (end_s - start_s)
        hours = (end_s - start_s) / HOUR_S * ((start_s >= edges_s[0]) & (end_s <= now_s))
        kept, counted = math.exp(-hours.sum() / MEMORY_H), np.isfinite(present)
        present = np.minimum(present, booked)
        self._laptop_hours = (
            self._laptop_hours * kept + np.array([present, booked])[:, counted] @ hours[counted]
        )
        share = np.where(counted, present, booked * self.attendance) / self._fleet.count
        metered = np.isfinite(total_w)
        rows = np.array([share, 1 - share, total_w / self._fleet.count])[:, metered]
        self._sums = self._sums * kept + (rows[:2] * hours[metered]) @ rows.T

    def memory(self) -> dict[str, Any]:
        return {"sums": self._sums.tolist(), "laptop_hours": self._laptop_hours.tolist()}

    def restore(self, memory: Mapping[str, Any]) -> None:
        sums = np.array(memory["sums"], dtype=float).reshape(2, 3)
        if not np.isfinite(sums).all() or np.linalg.eigvals(sums[:, :2]).real.min() < -1e-6:
            raise ValueError("the sums are out of range")
        laptop_hours = np.array(memory.get("laptop_hours", (0, 0)), dtype=float).reshape(2)
        if not (np.isfinite(laptop_hours) & (laptop_hours >= 0)).all():
            raise ValueError("the attendance is out of range")
        self._sums, self._laptop_hours = sums, laptop_hours
