"""Whether a battery's reported charge can be believed: its power must explain each change."""

from collections.abc import Mapping
from math import inf
from typing import Any

from ems.control.checks.doubt import Doubt, numbers_of, restore_numbers
from ems.series import HOUR_S

# The charge moves by between these multiples of the energy over the capacity, and creeps this much an hour.
LEAST_GAIN, MOST_GAIN, CREEP_PER_H = 0.6, 1.6, 0.005
# How far a reading may leave what its power allows. Some batteries report in steps of 5 %.
MARGIN, STILL_MARGIN = 0.08, 0.07
# A battery's own gauge corrects itself now and then, by up to this much.
CORRECTION, CORRECTION_S = 0.2, 6 * HOUR_S
# A new level that holds for this long is tried.
SETTLED_S = 2 * HOUR_S
_KEPT = ("_last", "_lowest", "_highest", "_excess", "_jumped_s")


class ChargeCheck:
    def __init__(self, doubt: Doubt, capacity_wh: float) -> None:
        self.doubt, self._capacity_wh = doubt, capacity_wh
        self._last: float | None = None
        self._lowest, self._highest = 0.0, 1.0
        self._risen = self._fallen = 0.0
        """The least that the charge must have moved since the reading last did."""
        self._excess = 0.0
        self._jumped_s = self._corrected_s = -inf

    def believes(self, soc: float | None, power_w: tuple[float, float], now_s: float, seconds: float) -> bool:
        """Once a cycle. `power_w` is the least and the most that it has drawn for those `seconds`."""
        least, most = (each_w * seconds / HOUR_S / self._capacity_wh for each_w in power_w)
        least, most = min(least * LEAST_GAIN, least * MOST_GAIN), max(most * LEAST_GAIN, most * MOST_GAIN)
        creep = CREEP_PER_H * seconds / HOUR_S
        self._lowest = min(max(self._lowest + least - creep, 0.0), 1.0)
        self._highest = min(max(self._highest + most + creep, 0.0), 1.0)
        if soc is None:
            return False
        changed, self._last = soc != self._last, soc
        self._risen = 0.0 if changed else max(self._risen + least, 0.0)
        self._fallen = 0.0 if changed else max(self._fallen - most, 0.0)
        frozen = self.doubt.cause == "frozen"
        if max(self._risen * (soc < 1), self._fallen * (soc > 0)) > STILL_MARGIN or (
            frozen and self._jumped_s < 0
        ):
            if not (frozen and changed):
                self._jumped_s = -inf
                self.doubt.accuse(
                    now_s, "frozen", f"stays at {soc:.0%} while power flows. Restart it. {_SAFE}"
                )
                return False
            self._lowest, self._highest, self._jumped_s = soc, soc, now_s
        if self._is_explained(soc, now_s):
            self._lowest, self._highest = (
                max(self._lowest, min(soc, self._highest)),
                min(self._highest, max(soc, self._lowest)),
            )
            if self.doubt.cause:
                self.doubt.review(now_s, proof=True)
            return self.doubt.cause is None
        if self.doubt.recurs(now_s, 2, min(seconds, HOUR_S)):
            problem = f"reports a charge of {soc:.0%}, which its power cannot explain. Check its register."
            self.doubt.accuse(now_s, "implausible", f"{problem} {_SAFE}")
        return False

    def memory(self) -> dict[str, Any]:
        return numbers_of(self, _KEPT)

    def restore(self, memory: Mapping[str, Any]) -> None:
        restore_numbers(self, _KEPT, memory)

    def _is_explained(self, soc: float, now_s: float) -> bool:
        before, self._excess = self._excess, max(soc - self._highest, 0.0) + min(soc - self._lowest, 0.0)
        if abs(self._excess) <= MARGIN:
            return True
        if abs(self._excess - before) > MARGIN / 8 or abs(before) <= MARGIN:
            self._jumped_s = now_s
            return False
        is_correction = abs(self._excess) <= CORRECTION and abs(now_s - self._corrected_s) > CORRECTION_S
        if (is_correction and self.doubt.cause is None) or now_s - self._jumped_s >= SETTLED_S:
            self._lowest, self._highest, self._corrected_s = soc, soc, now_s
            return True
        return False


_SAFE = "The battery is in its safe state meanwhile."
