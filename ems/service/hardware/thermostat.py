"""One thermostat: write set-points on change, confirm them, notice a turned dial, and hand it back."""

import math
from dataclasses import astuple
from functools import partial
from typing import cast

from ems.devices import Releasable, Setpoints, Thermostat
from ems.service.hardware.actuator import Actuator, Switchboard
from ems.service.hardware.gauge import Gauge
from ems.service.hardware.wiring import Endpoint

# A thermostat may round a set-point by this much, and what it reports may waver by this much.
ROUNDING_K, WAVER_K = 0.55, 0.15
# A battery valve may sleep this long before it takes a set-point.
CONFIRM_S = 900.0
STUCK_AFTER_REWRITES = 2


class ThermostatWriter(Actuator):
    def __init__(
        self, endpoint: Endpoint, board: Switchboard, safe_state: str, dial: Gauge[Setpoints] | None
    ) -> None:
        super().__init__(endpoint, board, safe_state)
        self._dial = dial
        self._wanted: Setpoints | None = None
        self._released = self._left_alone = False
        self._shown: Setpoints | None = None
        self._on_their_way: list[Setpoints] = []
        """What was written, and has not been reported yet."""
        self._sent_s, self._rewrites = -math.inf, 0
        self._turned = False

    def dial_turned(self, now_s: float) -> bool:
        """From when someone else changed a set-point, until it is commanded anew."""
        if self._dial is None or (shown := self._dial.value(now_s)) is None:
            return self._turned
        before, self._shown = self._shown, shown
        if self._wanted and before and not self._is_our_doing(before, shown):
            self._turned = True
        if self._on_their_way and not _differ(shown, self._on_their_way[-1], WAVER_K):
            self._on_their_way.clear()
        return self._turned

    def _is_our_doing(self, before: Setpoints, shown: Setpoints) -> bool:
        """A thermostat may round what it is sent, or stop short of it at a limit of its own."""
        for side, (old_c, new_c) in enumerate(zip(astuple(before), astuple(shown), strict=True)):
            if old_c is None or new_c is None or abs(new_c - old_c) <= WAVER_K:
                continue
            sent_c = [c for sent in self._on_their_way if (c := astuple(sent)[side]) is not None]
            if not any(min(old_c, c - ROUNDING_K) <= new_c <= max(old_c, c + ROUNDING_K) for c in sent_c):
                return False
        return True

    def want(self, setpoints: Setpoints | None) -> None:
        """None puts back those that it had."""
        resumed, self._left_alone = self._left_alone and self._turned, False
        if setpoints != self._wanted or resumed or (setpoints is None and not self._released):
            self._wanted, self._released, self._turned, self._rewrites = (
                setpoints,
                setpoints is None,
                False,
                0,
            )
            self._report(None)
            self.restart()

    def leave_alone(self) -> None:
        self._left_alone = True

    def command(self, power_w: float | None) -> None:
        """It takes no watts, so all that it can do is go back to its own set-points."""
        self.want(None)

    def make_safe(self) -> None:
        self._released = False
        if self.safe_state != "keep":
            self.want(None)

    def upkeep(self, now_s: float) -> None:
        if self._wanted is None or self._shown is None or self.busy or self._turned or self._left_alone:
            return
        if abs(now_s - self._sent_s) < CONFIRM_S:
            return
        if not _differ(self._shown, self._wanted, ROUNDING_K):
            self._on_their_way.clear()
            self._report(None)
            return
        self._rewrites += 1
        if self._rewrites > STUCK_AFTER_REWRITES:
            self._report("does not take its set-points. Check its mode, its lock and its own limits.")
        self.restart()

    async def _drive(self) -> None:
        device, wanted = self.endpoint.device, self._wanted
        if wanted is None:
            self._on_their_way.clear()
            self._shown = None
            self.settled = not isinstance(device, Releasable) or await self._write(device.release)
            return
        self._on_their_way = [*self._on_their_way[-8:], wanted]
        self.settled = await self._write(partial(cast(Thermostat, device).set_setpoints, wanted))
        self._sent_s = self._board.clock.now()


def _differ(first: Setpoints, second: Setpoints, tolerance_k: float) -> bool:
    pairs = zip(astuple(first), astuple(second), strict=True)
    return any(
        one is not None and other is not None and abs(one - other) > tolerance_k for one, other in pairs
    )
