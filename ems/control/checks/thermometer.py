"""Whether a thermometer can be believed: its range, its rate of change, and the zone's heat balance."""

from collections.abc import Mapping
from functools import lru_cache
from math import inf
from operator import mul
from typing import Any

from ems.control.checks.doubt import Doubt, numbers_of, restore_numbers
from ems.control.controller import HeatBalance
from ems.models.thermal import Envelope
from ems.series import DAY_S, HOUR_S

ROOM_RANGE_C, TANK_RANGE_C = (-30.0, 60.0), (-10.0, 100.0)
# A change may be this large, and this fast beyond what the model allows. Sun on a sensor does as much.
JUMP_K, JUMP_K_PER_H, LARGEST_JUMP_K = 2.5, 15.0, 25.0
# A sensor that reports only now and then may have saved up this much change.
REPORT_S = 900.0
# A tap can take a tank's sensor down to the mains water's temperature at once, but no further.
COLDEST_MAINS_C = 3.0
# How wrong the model may be, as shares of the heating, the losses and the gains.
HEAT_ERROR, LOSS_ERROR, GAIN_ERROR = 0.25, 0.4, 0.5
# The top of a tank warms this many times as fast as a mixed tank would.
STRATIFICATION = 3.0
FROZEN_S, FROZEN_MARGIN_K, WALL_ERROR_K = 4500.0, 0.25, 0.5
# How far a reading may leave what the model allows. Windows and taps are over sooner than `FALLING_S`.
ROOM_DRIFT_K, TANK_DRIFT_K, FALLING_S, PAUSE_S = 2.5, 6.0, 3000.0, 900.0
# A doubt that passes by itself was the model's fault, so the allowance grows by this factor, to this most.
LENIENCE, MOST_LENIENCE = 1.5, 4.0
LOWER, UPPER, STILL_LOWER, STILL_UPPER = range(4)
# After a longer stop, the model no longer knows where the temperature may be.
LONGEST_STOP_S = HOUR_S
_KEPT = ("_last_c", "_read_s", "_changed_s", "_jumped_s", "_resolution_k", "_offset_k", "_largest_jump_k")


@lru_cache(256)
def _discretise(envelope: Envelope, seconds: int) -> list[tuple[list[float], float, float]]:
    """For each node: what it takes from each node, for each watt, and for each kelvin around."""
    return list(zip(*(part.tolist() for part in envelope.discretise(seconds)), strict=True))


def out_of_range(temperature_c: float, is_room: bool) -> str | None:
    lowest_c, highest_c = ROOM_RANGE_C if is_room else TANK_RANGE_C
    if lowest_c <= temperature_c <= highest_c:
        return None
    cause = "Check its wiring and supply" if temperature_c in (85, -127) else "Check its scale and its unit"
    return f"reads {temperature_c:.1f} °C, which cannot be right. {cause}."


class ThermometerCheck:
    """An interval observer: it carries the lowest and the highest temperature that the heat balance allows.

    One pair follows the readings, and finds drift. The other starts at each change, and finds a frozen value.
    """

    def __init__(self, doubt: Doubt, is_room: bool) -> None:
        self.doubt, self._is_room = doubt, is_room
        self._drift_k = ROOM_DRIFT_K if is_room else TANK_DRIFT_K
        self.lenience = 1.0
        self._last_c: float | None = None
        self._read_s = self._changed_s = self._jumped_s = -inf
        self._resolution_k = 1.0
        self._offset_k = self._largest_jump_k = 0.0
        """The sum of the jumps that have not been taken back, and the largest of them."""
        self._bounds_c: list[list[float]] | None = None
        """For each node, four temperatures. Arrays this small would cost more than they save."""
        self._falling_since_s = self._fell_s = inf
        self._start_k = self._deepest_k = 0.0
        self._resumed = False

    def believes(
        self, reading_c: float | None, heat: HeatBalance | None, now_s: float, seconds: float
    ) -> bool:
        """Once a cycle. `heat` has held for the `seconds` since the last."""
        if self._resumed:
            self._resumed = False
            if abs(now_s - self._read_s) > LONGEST_STOP_S:
                self._bounds_c, self._jumped_s = None, now_s
        elif heat is None:
            self._bounds_c = None
        elif self._bounds_c is not None and len(self._bounds_c) != len(heat.envelope.walls) + 1:
            self._bounds_c = None  # its model has changed
        elif self._bounds_c is not None and seconds > 0:
            self._bounds_c = self._advanced(self._bounds_c, heat, seconds)
        if reading_c is None:
            return False
        found = self._fault(reading_c, heat, now_s)
        if found is None:
            drifted = self.doubt.cause == "drift"
            if self.doubt.cause:
                self.doubt.review(now_s, proof=True)
            if drifted and self.doubt.cause is None and self._jumped_s < now_s - HOUR_S:
                self.lenience = min(self.lenience * LENIENCE, MOST_LENIENCE)
        elif found[0] != "implausible" or self.doubt.recurs(now_s, 2, min(seconds, HOUR_S)):
            self.doubt.accuse(now_s, found[0], f"{found[1]} Its zone is in its safe state meanwhile.")
        return found is None and self.doubt.cause is None

    def memory(self) -> dict[str, Any]:
        memory: dict[str, Any] = numbers_of(self, _KEPT)
        if self.doubt.cause == "drift" and self._bounds_c is not None:
            memory["bounds_c"] = [list(node_c) for node_c in self._bounds_c]
        return memory

    def restore(self, memory: Mapping[str, Any]) -> None:
        restore_numbers(self, _KEPT, memory)
        if "bounds_c" in memory:
            self._bounds_c = [[float(node_c[bound]) for bound in range(4)] for node_c in memory["bounds_c"]]
            self._resumed = True

    def _fault(self, reading_c: float, heat: HeatBalance | None, now_s: float) -> tuple[str, str] | None:
        if problem := out_of_range(reading_c, self._is_room):
            return "implausible", problem
        change_k = 0.0 if self._last_c is None else reading_c - self._last_c
        changed = self._last_c is None or abs(change_k) > 1e-6
        if changed:
            self._note_change(reading_c, change_k, heat, now_s)
        self._last_c, self._read_s = reading_c, now_s
        if self._offset_k and not self._has_settled(reading_c, heat, now_s):
            problem = f"jumped by {self._offset_k:+.0f} K to {reading_c:.1f} °C, faster than is possible."
            return "implausible", f"{problem} Check its wiring."
        if heat is None or heat.nodes_c is None:
            # After a restart the zone has no estimate, as it has not been given a reading.
            if self.doubt.cause == "frozen" and self._changed_s < self.doubt.accused_s:
                return "frozen", "has not moved."
            return (
                None if self._bounds_c is None else self._against_model(reading_c, self._bounds_c[0], now_s)
            )
        if self._bounds_c is None or len(self._bounds_c) != len(heat.nodes_c):
            self._bounds_c = [[c - self._drift_k, c + self._drift_k] * 2 for c in heat.nodes_c.tolist()]
            self._bounds_c[0] = [reading_c] * 4
        elif changed:
            for bounds_c, node_c in zip(self._bounds_c, heat.nodes_c.tolist(), strict=True):
                bounds_c[STILL_LOWER:] = node_c - WALL_ERROR_K, node_c + WALL_ERROR_K
            self._bounds_c[0][STILL_LOWER:] = (
                reading_c - self._resolution_k / 2,
                reading_c + self._resolution_k / 2,
            )
        return self._against_model(reading_c, self._bounds_c[0], now_s)

    def _note_change(self, reading_c: float, change_k: float, heat: HeatBalance | None, now_s: float) -> None:
        roundness_k = 1.0 if reading_c % 1 == 0 else 0.5 if reading_c % 0.5 == 0 else 0.1
        self._resolution_k = min(self._resolution_k, roundness_k, abs(change_k) or inf)
        hours = max(min(now_s - self._changed_s, REPORT_S), now_s - self._read_s) / HOUR_S
        self._changed_s = now_s
        if self._last_c is None or abs(change_k) <= JUMP_K:
            return
        if not self._is_room and change_k < 0 and reading_c >= COLDEST_MAINS_C and self._offset_k <= 0:
            return
        model_k_per_h = heat.fastest_k_per_h if heat else JUMP_K_PER_H
        if abs(change_k) > min(
            JUMP_K + (JUMP_K_PER_H + model_k_per_h) * hours, LARGEST_JUMP_K * max(hours, 1)
        ):
            self._jumped_s, self._largest_jump_k = now_s, max(self._largest_jump_k, abs(change_k))
            self._offset_k += change_k
        if self.doubt.cause in ("frozen", "drift"):
            self._jumped_s, self._offset_k, self._bounds_c = now_s, 0.0, None  # it has been mended

    def _has_settled(self, reading_c: float, heat: HeatBalance | None, now_s: float) -> bool:
        """A jump is over once it is taken back, or once the reading moves again at a likely level."""
        low_c, high_c = heat.band_c if heat else (-inf, inf)
        likely = low_c - JUMP_K <= reading_c <= high_c + JUMP_K or now_s - self._jumped_s > DAY_S
        taken_back = abs(self._offset_k) < max(JUMP_K, 0.35 * self._largest_jump_k)
        if not (taken_back or (likely and self._changed_s > self._jumped_s)):
            return False
        self._offset_k, self._largest_jump_k, self._bounds_c = 0.0, 0.0, None
        return True

    def _advanced(self, bounds_c: list[list[float]], heat: HeatBalance, seconds: float) -> list[list[float]]:
        air_c = (bounds_c[0][LOWER] + bounds_c[0][UPPER]) / 2
        loss_error_w = LOSS_ERROR * heat.envelope.heat_loss_w_per_k * abs(air_c - heat.around_c)
        least_w, most_w = heat.heat_w
        least_w -= HEAT_ERROR * abs(least_w) + loss_error_w
        most_w += HEAT_ERROR * abs(most_w) + loss_error_w + (1 + GAIN_ERROR) * max(heat.gain_w, 0.0)
        draws_w = (1 + GAIN_ERROR) * min(heat.gain_w, 0.0)
        inputs_w = least_w + draws_w, most_w * (1.0 if self._is_room else STRATIFICATION), least_w, most_w
        each_bound = list(zip(zip(*bounds_c, strict=True), inputs_w, strict=True))
        return [
            [sum(map(mul, shares, nodes_c)) + per_w * w + per_k * heat.around_c for nodes_c, w in each_bound]
            for shares, per_w, per_k in _discretise(heat.envelope, max(round(seconds), 1))
        ]

    def _against_model(self, reading_c: float, air_c: list[float], now_s: float) -> tuple[str, str] | None:
        lower_c, upper_c, still_lower_c, still_upper_c = air_c
        half_k, allowed_k = self._resolution_k / 2, self.lenience * self._drift_k
        allowed_k /= 2 if self.doubt.cause == "drift" else 1
        low_c, high_c = reading_c - half_k, reading_c + half_k
        if self.doubt.cause != "drift":
            lower_c, upper_c = max(lower_c, min(low_c, upper_c)), min(upper_c, max(high_c, lower_c))
        air_c[:] = lower_c, upper_c, max(still_lower_c, low_c), min(still_upper_c, high_c)

        same_s, should_move_k = now_s - self._changed_s, max(still_lower_c - high_c, low_c - still_upper_c)
        falling = self._keeps_falling(lower_c - high_c, allowed_k, now_s)
        still_frozen = self.doubt.cause == "frozen" and self._changed_s < self.doubt.accused_s
        should_move = should_move_k > FROZEN_MARGIN_K and same_s >= (FALLING_S if falling else FROZEN_S)
        if still_frozen or should_move:
            return "frozen", f"stays at {reading_c:.1f} °C although the power should move it. Restart it."
        if low_c - upper_c > allowed_k and (same_s < FROZEN_S / 2 or self.doubt.cause == "drift"):
            problem = f"reads {reading_c:.1f} °C, {low_c - upper_c:.0f} K more than the heating can explain."
            return "drift", f"{problem} It may be drifting, or the model may lack a source of heat."
        if falling:
            problem = f"reads {reading_c:.1f} °C, {lower_c - high_c:.0f} K less than the losses can explain."
            leak = "a window may be open" if self._is_room else "hot water may be running"
            return "drift", f"{problem} It may be drifting, the heater may give no heat, or {leak}."
        return None

    def _keeps_falling(self, shortfall_k: float, allowed_k: float, now_s: float) -> bool:
        if self.doubt.cause == "drift":
            return shortfall_k > allowed_k
        if shortfall_k > self._deepest_k + 0.1:
            self._falling_since_s, self._fell_s = min(self._falling_since_s, now_s), now_s
            self._deepest_k, self._start_k = (
                shortfall_k,
                self._deepest_k if self._falling_since_s == now_s else self._start_k,
            )
            return shortfall_k - self._start_k > allowed_k and now_s - self._falling_since_s >= FALLING_S
        if shortfall_k <= 0 or now_s - self._fell_s > PAUSE_S:
            self._falling_since_s, self._deepest_k = inf, max(shortfall_k, 0.0)
        return False
