"""One wattmeter, and what can be said of it without the others."""

from collections.abc import Mapping
from math import inf
from typing import Any

from ems.control.checks.doubt import Doubt, numbers_of, restore_numbers, watts
from ems.control.context import ControlContext
from ems.control.controller import Controller
from ems.series import DAY_S
from ems.site.asset import Traits

# An idle inverter draws a little, and a clamp has an offset.
OFFSET_W, OFFSET_SHARE = 50.0, 0.03
# Over its rating by this factor, a source's reading is impossible, and a load's needs the grid meter's word.
OVER_RATING, FAR_OVER_RATING = 1.5, 5.0
LASTING_S, LASTING_LOOKS = 60.0, 3
# How long a meter usually keeps one value is known after this many changes, and fades over a day or two.
HABIT_CHANGES, HABIT_FACTOR = 20, 8.0
# A battery's own control may hold a meter at a few watts.
LEAST_STEADY_W, FROZEN_CALM_S = 50.0, 60.0
# With no other meter to ask, zero for so long is doubted from a load that never idles and should draw this.
BUSY_W, DEAD_S = 200.0, 900.0
# A reading this far from its forecast is hardly a forecast's error.
GROSS_FACTOR = 3.0
_KEPT = ("_last_w", "same_since_s")


def is_gross(value_w: float, expected_w: float) -> bool:
    return not abs(expected_w) / GROSS_FACTOR < abs(value_w) < abs(expected_w) * GROSS_FACTOR


def _possible_range_w(traits: Traits) -> tuple[float, float]:
    offset_w = OFFSET_W + OFFSET_SHARE * traits.rating_w
    factor = OVER_RATING if traits.produces or traits.bidirectional else FAR_OVER_RATING
    highest_w = factor * traits.rating_w + offset_w if traits.rating_w > OFFSET_W else inf
    return -highest_w if traits.bidirectional else -offset_w, highest_w


def out_of_range(traits: Traits, shown_w: float, dark: bool) -> str | None:
    """What is impossible in that reading, and its likely cause. `dark`: the sun is well down."""
    offset_w = OFFSET_W + OFFSET_SHARE * traits.rating_w
    if shown_w < -offset_w and not traits.bidirectional:
        wrong_way = "a source cannot draw" if traits.produces else "a load cannot give"
        return f"reads {watts(shown_w)}, which {wrong_way}. Its sign or its clamp is probably reversed."
    if abs(shown_w) > _possible_range_w(traits)[1]:
        return (
            f"reads {watts(shown_w)} on equipment of {watts(traits.rating_w)}. Check its scale and address."
        )
    if dark and traits.produces and shown_w > 2 * offset_w:
        return f"reads {watts(shown_w)} at night. It may be frozen, or be counting a battery's power."
    return None


def least_drawn_w(traits: Traits, dark: bool = False) -> float:
    if dark or not (traits.produces or traits.bidirectional):
        return 0.0
    return -traits.rating_w if traits.rating_w > OFFSET_W else -inf


class Meter:
    """Powers are drawn, so those of PV are negative."""

    def __init__(self, owner: str, doubt: Doubt) -> None:
        self.owner, self.doubt = owner, doubt
        self.reading_w: float | None = None
        """The latest, doubted or not."""
        self.value_w: float | None = None
        """The same, unless it is too old to be compared with others."""
        self.dropped = False
        """Whether the latest reading is withheld, although the meter is not yet doubted."""
        self.same_since_s = inf
        self.counts_exports = False
        """Whether it has shown one. Some meters read zero meanwhile."""
        self._last_w: float | None = None
        self._changes, self._longest_same_s = 0, 0.0

    @property
    def withheld(self) -> bool:
        return self.dropped or self.doubt.cause is not None

    def note(self, reading_w: float | None, aged: bool, now_s: float) -> None:
        self.reading_w, self.value_w, self.dropped = reading_w, None if aged else reading_w, False
        if reading_w is None or reading_w == self._last_w:
            return
        if self._last_w and (same_s := now_s - self.same_since_s) > 0 and self.doubt.cause != "frozen":
            self._longest_same_s = max(same_s, self._longest_same_s * (1 - min(same_s / DAY_S, 1.0)))
            self._changes += 1
        self._last_w, self.same_since_s = reading_w, now_s
        self.counts_exports |= reading_w < 0

    def drop(self, now_s: float, problem: str) -> None:
        self.dropped = True
        if self.doubt.recurs(now_s, LASTING_LOOKS, LASTING_S):
            self.doubt.accuse(now_s, "implausible", f"{problem} It is ignored meanwhile.")

    def review_frozen(self, now_s: float) -> None:
        if self.same_since_s < self.doubt.accused_s:
            self.doubt.renew(now_s)
        else:
            self.doubt.review(now_s, proof=True, calm_s=FROZEN_CALM_S)

    def review_alone(self, now_s: float) -> None:
        """With no other meter to compare it with, a reading that is in range and not idle must do."""
        if self.doubt.cause is None or self.reading_w is None or self.dropped:
            return
        if self.doubt.cause == "frozen":
            self.review_frozen(now_s)
        else:
            self.doubt.review(now_s, self.doubt.cause == "implausible" and abs(self.reading_w) > 4 * OFFSET_W)

    def memory(self) -> dict[str, Any]:
        return numbers_of(self, _KEPT)

    def restore(self, memory: Mapping[str, Any]) -> None:
        restore_numbers(self, _KEPT, memory)

    def is_still(self, now_s: float, least_s: float) -> bool:
        """Whether it has kept one value for far longer than is its habit."""
        same_s = now_s - self.same_since_s
        return self._changes >= HABIT_CHANGES and same_s >= max(least_s, HABIT_FACTOR * self._longest_same_s)

    def is_steady(self, now_s: float, least_s: float) -> bool:
        """The same, away from zero, where a sound meter may well rest."""
        return abs(self.value_w or 0.0) > LEAST_STEADY_W and self.is_still(now_s, least_s)


class AssetMeter(Meter):
    def __init__(self, controller: Controller, doubt: Doubt) -> None:
        super().__init__(controller.name, doubt)
        self.controller, self.least_w = controller, least_drawn_w(controller.traits)
        traits = controller.traits
        self.rating_w, self.has_members = traits.rating_w, bool(traits.members)
        self.possible_w = _possible_range_w(traits)
        """By day, and with the sign that it shows."""
        self.stuck_at_w: float | None = None
        """What it drew when it was found to be stuck, if its feeder's meter bore that out."""
        self.unconfirmed = False
        """Whether its asset is taken to be stuck on this meter's word alone."""
        self._most_given_w, self._idles = 0.0, False

    def note(self, reading_w: float | None, aged: bool, now_s: float) -> None:
        if reading_w == self.reading_w:  # as at most looks
            self.value_w, self.dropped = None if aged else reading_w, False
            return
        if self.reading_w and -self.reading_w > self._most_given_w:
            self._most_given_w = -self.reading_w
        if reading_w and self._last_w == 0 and self.doubt.cause is None:
            self._idles = True
        super().note(reading_w, aged, now_s)

    def check_alone(self, context: ControlContext) -> None:
        """While its feeder's meter is lost, only the forecast can show that a load's meter is dead."""
        controller, now_s = self.controller, context.now_s
        if (
            self.value_w != 0
            or self._idles
            or controller.traits.controlled
            or controller.setpoint_w is not None
        ):
            return
        forecast_w = controller.forecast_w(context) or 0.0
        if forecast_w > BUSY_W and now_s - self.same_since_s >= DEAD_S:
            problem = (
                f"reads 0 W where about {watts(forecast_w)} is usual, and no other meter can confirm it."
            )
            self.doubt.accuse(now_s, "implausible", f"{problem} It is ignored meanwhile. Check its clamp.")

    @property
    def may_freeze(self) -> bool:
        """Whether a steady value would be odd. It is not under a set-point, or at an inverter's limit."""
        controller, given_w = self.controller, -(self.value_w or 0.0)
        if controller.traits.produces:
            return given_w < 0.97 * min(self._most_given_w, controller.setpoint_w or inf)
        return not controller.traits.controlled and given_w < -2 * OFFSET_W

    def is_commanded(self, context: ControlContext) -> bool:
        """Whether a set-point says what it should draw. Otherwise there is at most a forecast."""
        setpoint_w = self.controller.setpoint_w if self.controller.takes_watts else None
        return setpoint_w == 0 or (setpoint_w is not None and self.controller.forecast_w(context) is None)

    def is_likely(self, context: ControlContext) -> bool:
        """Whether it has only a forecast to go by, and is within that forecast's usual errors."""
        expected_w = None if self.is_commanded(context) else self.expected_w(context)
        return expected_w is not None and not is_gross(self.value_w or 0.0, expected_w)

    def expected_w(self, context: ControlContext) -> float | None:
        controller = self.controller
        if self.is_commanded(context) or controller.traits.members:
            # Not `counted_w`: for a stuck asset that is this meter's reading, which would vouch for itself.
            return controller.power_w if self.stuck_at_w is None else self.stuck_at_w
        forecast_w, ceiling_w = controller.forecast_w(context), controller.setpoint_w
        if forecast_w is not None and ceiling_w is not None and controller.traits.produces:
            return max(forecast_w, -ceiling_w)
        return forecast_w
