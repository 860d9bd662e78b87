"""One power set-point: write on change, refresh what a timer would drop, and hand it back."""

import math
from dataclasses import dataclass
from functools import partial
from typing import cast

from ems.control.plant import StorageIntent
from ems.devices import PowerControl, Releasable, SolarCharging
from ems.service.hardware.actuator import Actuator, Switchboard
from ems.service.hardware.gauge import Gauge
from ems.service.hardware.wiring import Endpoint

DEAD_BAND, LARGEST_DEAD_BAND_W, SMALLEST_CUT_W = 0.005, 25.0, 1.0
TOLERANCE = 0.15
REWRITE_S, DISOBEYED_S = 900.0, 120.0
STUCK_AFTER_REWRITES = 2
# Past this many steps with no command, the control loop has stalled: let the device's timer run out.
STALLED_STEPS = 3


@dataclass(frozen=True)
class Rating:
    full_w: float
    """The set-point that "on" stands for."""
    unmanaged_w: float | None
    """The nearest thing to its own control, for a device that has no release."""
    is_ceiling: bool = False
    signed_meter: bool = False
    grid_charge: bool = True


class Setpoint(Actuator):
    def __init__(
        self,
        endpoint: Endpoint,
        board: Switchboard,
        safe_state: str,
        rating: Rating,
        meter: Gauge[float] | None,
    ) -> None:
        super().__init__(endpoint, board, safe_state)
        self._rating, self._meter = rating, meter
        self.wanted_w: float | None = None
        self.intent: StorageIntent | None = None
        self._commanded = False
        self._sent_s = -math.inf
        self._rewrites = 0
        self._rising = False

    @property
    def expected_w(self) -> tuple[float, float] | None:
        """The range that obeys, for a device that is not told its watts."""
        return None

    def command(self, power_w: float | None) -> None:
        if power_w is not None and not math.isfinite(power_w):
            power_w = None
        if self._commanded and self._same(power_w):
            return
        self._rising = not self._rating.is_ceiling and (power_w or 0.0) > max(self.wanted_w or 0.0, 0.0)
        self._commanded, self.wanted_w = True, power_w
        self.restart()

    def _same(self, power_w: float | None) -> bool:
        if not power_w or not self.wanted_w:
            return power_w == self.wanted_w
        rise_w = power_w - self.wanted_w
        if not self._rating.signed_meter and self.wanted_w < 0:
            rise_w = -rise_w  # cooling
        # A cut may be what holds a grid limit, so only a rise can wait.
        return -SMALLEST_CUT_W < rise_w <= min(DEAD_BAND * abs(self._rating.full_w), LARGEST_DEAD_BAND_W)

    def make_safe(self) -> None:
        self._commanded, self.intent = False, None
        if self.safe_state != "keep":
            self.command({"release": None, "on": self._rating.full_w}.get(self.safe_state, 0.0))

    def upkeep(self, now_s: float) -> None:
        if not self._commanded or self.wanted_w is None or not self.settled:
            return
        if self._refresh_s and not self.busy:
            self.restart()
        elif self._meter and self._meter.doubted:
            self._rewrites = 0
            if self.disobeys:
                self._report(None)
        elif (measured_w := self._meter.value(now_s) if self._meter else None) is not None:
            self._compare(self.wanted_w, measured_w, abs(now_s - self._sent_s))

    def _compare(self, wanted_w: float, measured_w: float, age_s: float) -> None:
        """A device that was restarted has forgotten its set-point. Doing less than asked is no fault."""
        rating = self._rating
        slack_w = TOLERANCE * abs(rating.full_w)
        asked_w = wanted_w if rating.signed_meter else abs(wanted_w)
        lowest_w, highest_w = self.expected_w or (asked_w, asked_w)
        if min(lowest_w, 0.0) - slack_w <= measured_w <= max(highest_w, 0.0) + slack_w:
            self._rewrites = 0
            if self.disobeys:
                self._report(None)
            if not rating.is_ceiling and abs(measured_w - asked_w) > slack_w and age_s >= REWRITE_S:
                self.restart()
        elif age_s >= DISOBEYED_S:
            self._rewrites += 1
            if self._rewrites > STUCK_AFTER_REWRITES:
                self._report(
                    "does not follow its set-point. Check its remote-control mode, and the meter's sign."
                )
            self.restart()

    @property
    def _refresh_s(self) -> float:
        """How often the set-point is given again, or 0."""
        device = self.endpoint.device
        return float(getattr(device, "revert_s", 0.0) / 3 or getattr(device, "recheck_s", 0.0))

    async def _drive(self) -> None:
        board = self._board
        if self._rising:
            await board.after_cuts()
        self.settled = await self._write(partial(self._send, self.wanted_w))
        while self.settled and self.wanted_w is not None and self._refresh_s and not board.hurried:
            await board.pause(self._refresh_s)
            if abs(board.clock.now() - board.commanded_s) > STALLED_STEPS * board.step_s:
                return
            await self._write(partial(self._send, self.wanted_w, refresh=True))

    async def _send(self, power_w: float | None, refresh: bool = False) -> None:
        device = self.endpoint.device
        if power_w is None and isinstance(device, Releasable):
            await device.release()
        elif (written_w := self._rating.unmanaged_w if power_w is None else power_w) is not None:
            await self._set(written_w)
        if not refresh:
            self._sent_s = self._board.changed_s = self._board.clock.now()
            if self._meter:
                self._meter.outdate()

    async def _set(self, power_w: float) -> None:
        device = self.endpoint.device
        if power_w > 0 and isinstance(device, SolarCharging) and not self._is_from_grid(power_w):
            await device.charge_from_pv_w(power_w)
        else:
            await cast(PowerControl, device).set_power_w(power_w)

    def _is_from_grid(self, power_w: float) -> bool:
        # The set-point in force may lag a falling surplus by its dead band.
        surplus_w = max(self.intent.surplus_w, 0.0) + LARGEST_DEAD_BAND_W if self.intent else 0.0
        return self._rating.grid_charge and power_w > surplus_w
