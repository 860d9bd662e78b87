"""Shares current within a limit on each phase and on their sum. Each charger gets 0 or at least `min_a`."""

from collections.abc import Iterable
from math import floor

import numpy as np

from ems.series import Floats, Ints

STEPS_PER_A = 10


class Sharing:
    """Offers only rise. Powers have four elements: each of the grid's phases, and then their sum."""

    def __init__(self, phases: Floats, voltage_v: float, min_a: float, taken_w: Floats) -> None:
        self._watts_per_a = voltage_v * np.column_stack([phases, phases.sum(axis=1)])
        self._min_a = max(min_a, 1 / STEPS_PER_A)
        self.offers_a, self.taken_w = np.zeros(len(phases)), taken_w.copy()

    def in_turn(self, rows: Ints, wanted_a: Floats, limits_w: Floats) -> None:
        """Each takes all that it wants and that is left."""
        if not len(rows) or self._all_fit(rows, wanted_a, limits_w):
            return
        room_w = (limits_w - self.taken_w).tolist()
        turns: Iterable[tuple[int, float, float, list[float]]] = zip(
            *(
                column.tolist()
                for column in (rows, self.offers_a[rows], wanted_a[rows], self._watts_per_a[rows])
            ),
            strict=True,
        )
        for row, had_a, most_a, per_a in turns:
            fits_a = had_a + min(room / watts for room, watts in zip(room_w, per_a, strict=True) if watts)
            offer_a = most_a if fits_a >= most_a - 1e-9 else floor(fits_a * STEPS_PER_A + 1e-6) / STEPS_PER_A
            if offer_a > had_a and offer_a >= self._min_a:
                self.offers_a[row] = offer_a
                room_w = [room - watts * (offer_a - had_a) for room, watts in zip(room_w, per_a, strict=True)]
                self.taken_w += self._watts_per_a[row] * (offer_a - had_a)

    def _all_fit(self, rows: Ints, wanted_a: Floats, limits_w: Floats) -> bool:
        """If they do, they are given it."""
        more_a = np.where(
            wanted_a[rows] >= self._min_a, np.maximum(wanted_a[rows] - self.offers_a[rows], 0.0), 0.0
        )
        taken_w = self.taken_w + more_a @ self._watts_per_a[rows]
        if (taken_w > limits_w + 1e-6).any():
            return False
        self.offers_a[rows] += more_a
        self.taken_w = taken_w
        return True

    def equally(self, rows: Ints, wanted_a: Floats, limits_w: Floats) -> None:
        """As many as fit get the least current, in turn. Then all rise together, each up to a limit."""
        if not len(rows) or self._all_fit(rows, wanted_a, limits_w):
            return
        self.in_turn(rows, np.minimum(wanted_a, self._min_a), limits_w)
        rising = rows[self.offers_a[rows] > 0]
        while len(rising := self._can_rise(rising, wanted_a, limits_w)):
            per_a = self._watts_per_a[rising].sum(axis=0)
            fits_a = np.min((limits_w - self.taken_w)[per_a > 0] / per_a[per_a > 0])
            step_a = min(fits_a, (wanted_a - self.offers_a)[rising].min())
            self.offers_a[rising] += step_a
            self.taken_w += step_a * per_a

    def _can_rise(self, rows: Ints, wanted_a: Floats, limits_w: Floats) -> Ints:
        is_blocked = self._watts_per_a[rows] @ (self.taken_w >= limits_w - 1e-3) > 0
        return rows[~is_blocked & (self.offers_a[rows] < wanted_a[rows] - 1e-6)]
