"""A battery that takes modes: which mode gives the power that was decided, with few changes.

Some inverters keep their mode in flash. So a change that only saves money is rationed, while one that a
limit, the reserve or an operator depends on is always made.
"""

import math
from typing import cast

from ems.control.plant import StorageIntent
from ems.devices import BatteryMode, ModeControl
from ems.series import DAY_S
from ems.service.hardware.actuator import Switchboard
from ems.service.hardware.gauge import Gauge
from ems.service.hardware.setpoint import Rating, Setpoint
from ems.service.hardware.wiring import Endpoint

# With a last return to self-use, they allow 18 changes in any day. That leaves room for a stop and a start.
CHANGES_IN_HAND, CHANGES_PER_DAY = 8.0, 9.0
# The changes that must be in hand for one that moves half the battery's power, and for one that moves none.
FOR_A_LARGE_GAIN, FOR_NO_GAIN = 2.0, 6.5
# A forced mode lasts this long after it was last needed, as the need often returns.
FORCED_DWELL_S = 1800.0
SLACK, LEAST_SLACK_W = 0.02, 25.0
FORCED = ("charge", "discharge")


class ModeChooser:
    def __init__(self, rating_w: float, can_discharge: bool, takes_watts: bool, wears: bool = True) -> None:
        self._wears = wears
        self._rating_w, self._can_discharge, self._takes_watts = rating_w, can_discharge, takes_watts
        self.slack_w = max(SLACK * rating_w, LEAST_SLACK_W)
        self.mode: BatteryMode = "self-use"
        self._changes_left = CHANGES_IN_HAND
        self._chosen_s = self._needed_s = -math.inf

    def choose(self, power_w: float, intent: StorageIntent, now_s: float) -> BatteryMode:
        earned = CHANGES_PER_DAY * max(now_s - self._chosen_s, 0.0) / DAY_S
        self._changes_left, self._chosen_s = min(self._changes_left + earned, CHANGES_IN_HAND), now_s
        wanted = self._wanted(power_w, intent)
        if wanted == self.mode:
            self._needed_s = now_s
        elif not self._still_serves(power_w) or abs(now_s - self._needed_s) >= FORCED_DWELL_S:
            self.change_to(self._affordable(wanted, power_w, intent))
            self._needed_s = now_s
        return self.mode

    def change_to(self, mode: BatteryMode) -> None:
        if mode != self.mode and self._wears:
            self._changes_left = max(self._changes_left - 1, -CHANGES_IN_HAND)
        self.mode = mode

    def _wanted(self, power_w: float, intent: StorageIntent) -> BatteryMode:
        slack_w, surplus_w, (lowest_w, highest_w) = self.slack_w, intent.surplus_w, intent.power_limits_w
        if power_w > max(surplus_w, 0.0) + slack_w:
            # At its own rate, it may charge only where that keeps the import limit.
            return "charge" if self._takes_watts or intent.headroom_w >= self._rating_w else "hold"
        if power_w < min(surplus_w, 0.0) - slack_w:
            return "discharge" if self._can_discharge else "self-use"
        if surplus_w < -slack_w:
            return self._wanted_in_deficit(power_w, intent)
        takeable_w = min(surplus_w, highest_w if intent.may_fill else max(highest_w, self._rating_w / 2))
        if self._takes_watts and power_w < takeable_w - slack_w:
            return "charge"
        if self.mode not in FORCED:
            return self.mode  # both take up a surplus
        return "self-use" if lowest_w < -slack_w else "hold"

    def _wanted_in_deficit(self, power_w: float, intent: StorageIntent) -> BatteryMode:
        slack_w, lowest_w = self.slack_w, intent.power_limits_w[0]
        is_low, holds_a_limit = intent.is_near_reserve, intent.headroom_w < 0 and power_w < 0
        # What little a passing sun puts back is not worth two changes.
        if is_low and not holds_a_limit and (self.mode != "self-use" or lowest_w > intent.surplus_w):
            return "hold"
        if power_w > -slack_w and not holds_a_limit:
            return "hold"
        covers_all = power_w <= max(intent.surplus_w, -math.inf if is_low else lowest_w) + slack_w
        return "self-use" if covers_all or not self._can_discharge else "discharge"

    def _still_serves(self, power_w: float) -> bool:
        """A forced mode can give any power in its own direction."""
        if self.mode == "charge":
            return self._takes_watts and power_w >= 0
        return self.mode == "discharge" and power_w <= 0

    def _affordable(self, wanted: BatteryMode, power_w: float, intent: StorageIntent) -> BatteryMode:
        """The fewer changes are left, the more power one must move. Self-use is always within reach."""
        surplus_w, is_served = intent.surplus_w, self._still_serves(power_w)
        given_w = {"self-use": surplus_w, "hold": max(surplus_w, 0.0)}.get(self.mode, 0.0)
        gain = 0.0 if is_served else min(2 * abs(power_w - given_w) / max(self._rating_w, 1.0), 1.0)
        if self._changes_left >= FOR_NO_GAIN + gain * (FOR_A_LARGE_GAIN - FOR_NO_GAIN):
            return wanted
        if is_served:
            return self.mode
        if intent.is_ordered:
            return wanted
        if intent.is_near_reserve and wanted in ("hold", "charge") and self.mode in ("self-use", "hold"):
            return "hold"
        if self.mode == "self-use" or (self.mode == "hold" and power_w >= 0):
            return self.mode
        if self.mode == "discharge" and wanted == "charge" and gain >= 0.5 and self._changes_left >= 1:
            return wanted  # a brief discharge for a limit must not cost the rest of a cheap charge
        if self.mode == "discharge" and surplus_w <= self.slack_w:
            return self.mode  # at no power, which is as good as a hold
        return "discharge" if wanted == "discharge" and self._changes_left >= 1 else "self-use"


class ModeSetpoint(Setpoint):
    """`wanted_w` is the power of a forced mode, and otherwise 0."""

    def __init__(
        self,
        endpoint: Endpoint,
        board: Switchboard,
        safe_state: str,
        rating: Rating,
        meter: Gauge[float] | None,
    ) -> None:
        super().__init__(endpoint, board, safe_state, rating, meter)
        self._stands_in = False
        self._device = device = cast(ModeControl, endpoint.device)
        self._chooser = ModeChooser(
            rating.full_w, "discharge" in device.modes, device.modes_take_watts, device.modes_wear
        )

    @property
    def expected_w(self) -> tuple[float, float] | None:
        mode, power_w = self._chooser.mode, self.wanted_w
        if power_w is None or mode == "self-use":
            return -math.inf, math.inf
        # A forced mode that stands in for a hold is judged as one, whatever was decided.
        is_forced = mode in FORCED and self._device.modes_take_watts and not self._stands_in
        return (power_w, power_w) if is_forced else (0.0, math.inf)

    def command(self, power_w: float | None) -> None:
        chooser, before = self._chooser, self._chooser.mode
        if power_w is None or not math.isfinite(power_w):
            chooser.change_to("self-use")
            super().command(None)
            return
        if self.intent:
            chooser.choose(power_w, self.intent, self._board.clock.now())
        elif power_w < 0:
            chooser.change_to("discharge" if "discharge" in self._device.modes else "self-use")
        else:
            chooser.change_to("charge" if power_w else "hold")
        if chooser.mode != before:
            self._commanded = False
        self._stands_in = chooser.mode == "discharge" and power_w > 0
        forced_w = {"charge": max(power_w, 0.0), "discharge": min(power_w, 0.0)}
        super().command(forced_w.get(chooser.mode, 0.0))

    async def _set(self, power_w: float) -> None:
        await self._device.set_mode(self._chooser.mode, abs(power_w), self._is_from_grid(power_w))
