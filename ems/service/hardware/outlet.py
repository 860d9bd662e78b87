"""One switched outlet: write on change, confirm by measurement, and retry."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

from ems.devices import BatteryReport, Relinquishing, Switch, TimedSwitch
from ems.service.hardware.actuator import Actuator, Switchboard
from ems.service.hardware.gauge import Gauge, refresh
from ems.service.hardware.trips import TripLatch
from ems.service.hardware.wiring import Endpoint

LOOK_S, LOOKS = 10.0, 4
SETTLE_S = 5.0
REPORT_REAL_S = 0.15
BLIND_SENDS = 3
STUCK_AFTER_SENDS = 5
STUCK_RETRY_S = 300.0
RESEND_S, UNPROVEN_RESEND_S = 3600.0, 900.0
SHORTEST_TIMER_S, TIMER_STEPS = 900.0, 3
# Under the usual charge thresholds, so a laptop this low draws power as soon as it can.
HUNGRY_SOC = 0.5


@dataclass(frozen=True)
class Witnesses:
    """What can tell whether an outlet obeyed."""

    relay: Gauge[bool] | None
    meter: Gauge[float] | None
    laptop: Gauge[BatteryReport] | None
    drawing_w: float
    """More than this on the meter means that the outlet is on."""

    @property
    def gauges(self) -> list[Gauge[Any]]:
        return [gauge for gauge in (self.relay, self.meter, self.laptop) if gauge]


class Outlet(Actuator):
    def __init__(self, endpoint: Endpoint, board: Switchboard, safe_state: str, witnesses: Witnesses) -> None:
        super().__init__(endpoint, board, safe_state)
        self.witnesses = witnesses
        self.trip = TripLatch(endpoint, board)
        self.wanted: bool | None = None
        self._timer_s = 0.0
        if isinstance(endpoint.device, TimedSwitch) and safe_state in ("on", "release"):
            self._timer_s = max(SHORTEST_TIMER_S, TIMER_STEPS * board.step_s)
        self._sent_s = self._switched_s = -math.inf
        self._must_draw = False
        self._reminder = False
        self._relinquishes = isinstance(endpoint.device, Relinquishing) and safe_state == "release"
        self._relinquished = False

    def command(self, power_w: float | None) -> None:
        if power_w is not None or not self._relinquishes:
            self.want(power_w != 0)
        elif self.wanted is not None or not self._relinquished:
            self.wanted, self._relinquished = None, True
            self.restart()

    def want(self, on: bool) -> None:
        if on != self.wanted:
            self._must_draw = on and self.wanted is False and self._left_hungry()
            self.wanted, self._reminder = on, False
            self._board.cutting(self, not on)
            self.restart()

    def make_safe(self) -> None:
        self.wanted, self._relinquished = None, False
        if self._relinquishes:
            self.command(None)
        elif self.safe_state != "keep":
            self.want(self.safe_state != "off")

    def upkeep(self, now_s: float) -> None:
        if self.trip.problem:
            relay = self.witnesses.relay
            if not self.trip.is_reset(closed_by_hand=bool(relay and relay.value(now_s))):
                return
            self.disobeys = None
            self.restart()
        if self.wanted is None or self.busy:
            return
        obeyed = self.obeyed(now_s)
        if obeyed:
            self._clear_complaint()
        if self._timer_s and not self.wanted:
            due_s = self._timer_s / 2
        elif self._starving(now_s):
            due_s = STUCK_RETRY_S
        elif self.witnesses.relay:
            due_s = math.inf
        else:
            due_s = RESEND_S if obeyed else UNPROVEN_RESEND_S
        if obeyed is False or abs(now_s - self._sent_s) >= due_s:
            self._reminder = obeyed is not False
            self.restart()

    def _starving(self, now_s: float) -> bool:
        """Its laptop has no mains. A wattmeter that says otherwise may be frozen, or another's."""
        report = self.witnesses.laptop.value(now_s) if self.witnesses.laptop else None
        return bool(self.wanted and report and report.on_mains is False)

    def switching_at(self, time_s: float) -> bool:
        """Whether a report of that time may be too early to show the latest command."""
        if self.busy and not (self._reminder or self.disobeys or self.contact.problem):
            return True
        in_transit_s = 0.0 if self.witnesses.relay else self._board.clock.elapsed_in_call_s(REPORT_REAL_S)
        return self._switched_s - RESEND_S < time_s < self._switched_s + in_transit_s

    def obeyed(self, now_s: float) -> bool | None:
        """None while nothing can tell: a full laptop that sleeps draws nothing either way."""
        seen = self._seen_on(now_s)
        if seen is None:
            return None
        on, time_s = seen
        if on == self.wanted:
            return True
        return False if abs(time_s - self._switched_s) >= self._settle_s else None

    @property
    def _settle_s(self) -> float:
        return 1.5 if self._board.hurried else SETTLE_S

    def _seen_on(self, now_s: float) -> tuple[bool, float] | None:
        """The best evidence, and its time. The laptop's word comes last, as it may be on another outlet."""
        witnesses = self.witnesses
        relay = witnesses.relay.fresh(now_s) if witnesses.relay else None
        meter = witnesses.meter.fresh(now_s) if witnesses.meter and not witnesses.meter.doubted else None
        laptop = witnesses.laptop.fresh(now_s) if witnesses.laptop else None
        if relay and relay.value != self.wanted:
            return relay.value, relay.time_s
        if meter and abs(meter.value) > witnesses.drawing_w:
            self._must_draw = False
            return True, meter.time_s
        if relay:
            return relay.value, relay.time_s
        if meter and (self._must_draw or not self.wanted):
            return False, meter.time_s
        if laptop and laptop.value.on_mains is not None and laptop.time_s > self._switched_s:
            return laptop.value.on_mains, laptop.time_s
        return None

    def _left_hungry(self) -> bool:
        report = self.witnesses.laptop.last if self.witnesses.laptop else None
        return bool(report and report.time_s > self._switched_s and report.value.soc < HUNGRY_SOC)

    async def _drive(self) -> None:
        if self.wanted is None and self._relinquishes:
            self.settled = await self._write(cast(Relinquishing, self.endpoint.device).relinquish)
            return
        refusals = blind = 0
        while await self._send():
            obeyed = await self._watch()
            if obeyed is None:
                blind += 1
                self._must_draw = False
            if obeyed or (obeyed is None and (self._reminder or blind >= BLIND_SENDS)):
                self.settled = True
                if obeyed:
                    self._clear_complaint()
                return
            self._reminder = False
            refusals += obeyed is False
            if refusals >= STUCK_AFTER_SENDS:
                self._report(self._complaint())
                if self._board.hurried:
                    return
                await self._board.pause(STUCK_RETRY_S)

    async def _send(self) -> bool:
        # Even an order to open is held back from a tripped plug, as its timer would close it.
        if self.trip.problem or (self.wanted and await self.trip.blocks_closing()):
            self._report(None)
            self.disobeys = self.trip.problem
            self._board.cutting(self, False)
            if self.witnesses.relay:
                self.witnesses.relay.outdate()
            return False
        if self.wanted and not self._reminder:
            await self._board.take_turn()
        return await self._write(partial(self._switch, bool(self.wanted), self._reminder))

    async def _switch(self, on: bool, reminder: bool) -> None:
        if on or not self._timer_s:
            await cast(Switch, self.endpoint.device).switch(on)
        else:
            await cast(TimedSwitch, self.endpoint.device).switch_off_for(self._timer_s)
        self._sent_s = self._board.clock.now()
        if on:
            self.trip.note_closed()
        if not reminder:
            self._switched_s = self._board.changed_s = self._sent_s
            for gauge in (self.witnesses.relay, self.witnesses.meter):
                if gauge:
                    gauge.outdate()

    async def _watch(self) -> bool | None:
        clock, gauges = self._board.clock, self.witnesses.gauges
        if self._reminder:
            return self.obeyed(clock.now())
        for look in range(2 if self._board.hurried else LOOKS + 1):
            if look:
                await self._board.pause(LOOK_S)
            elif not self.witnesses.relay:
                continue
            await refresh(gauges, clock)
            if (obeyed := self.obeyed(clock.now())) is not None:
                return obeyed
        return None

    def _clear_complaint(self) -> None:
        # A relay that is stuck on also obeys each order to be on: only the move that failed clears it.
        if self.disobeys and self.disobeys == self._complaint():
            self._report(None)

    def _complaint(self) -> str:
        if self.wanted:
            return "does not come on. Check its relay, its address, and that its load is plugged in."
        return "does not go off. Check its relay, its address, and that its wattmeter is not frozen."
