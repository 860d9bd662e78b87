"""One thermostat: write set-points on change, confirm them, notice a turned dial, and hand it back."""

import math
from functools import partial
from pathlib import Path
from typing import cast
from urllib.parse import quote

from ems.devices import Releasable, Setpoints, Thermostat
from ems.series import HOUR_S
from ems.service.hardware.actuator import Actuator, Switchboard
from ems.service.hardware.contact import ALARM_AFTER_FAILURES
from ems.service.hardware.dial import WAVER_K, SetpointWatch, Turns
from ems.service.hardware.gauge import Gauge, refresh
from ems.service.hardware.wiring import Endpoint

# A battery valve may sleep this long before it takes a set-point.
CONFIRM_S = 900.0
QUICK_REWRITES, STUCK_REWRITE_S = 2, 2 * HOUR_S
STUCK_AFTER_S = (QUICK_REWRITES + 1) * CONFIRM_S
PROGRAMME_SLACK_S = 60.0


class ThermostatWriter(Actuator):
    def __init__(
        self,
        endpoint: Endpoint,
        board: Switchboard,
        safe_state: str,
        dial: Gauge[Setpoints] | None,
        state_dir: Path | None = None,
    ) -> None:
        super().__init__(endpoint, board, safe_state)
        self._dial = dial
        self._heating, self._cooling = SetpointWatch(comfort=1), SetpointWatch(comfort=-1)
        self._turns = Turns(state_dir and state_dir / f"dial-{quote(endpoint.owner, safe='')}.json")
        self._ordered: Setpoints | None = None
        self._wanted: Setpoints | None = None
        """What it should hold: the order, or else what its dial was turned to."""
        self._released = self._left_alone = False
        self._turned_s: float | None = None
        self.turn_count = 0
        self._failing_since_s: float | None = None
        self._sent_s, self._rewrites = -math.inf, 0

    def _sides(self, setpoints: Setpoints | None) -> list[tuple[SetpointWatch, float]]:
        given = setpoints or Setpoints()
        both = ((self._heating, given.heating_c), (self._cooling, given.cooling_c))
        return [(watch, value_c) for watch, value_c in both if value_c is not None]

    def dial_turned(self, now_s: float) -> bool:
        """From when someone else changed a set-point, until it is commanded anew."""
        if self._dial and (shown := self._dial.value(now_s)) and self._was_turned_to(shown, now_s):
            assert self._wanted is not None
            self._wanted = Setpoints(
                None if self._wanted.heating_c is None else shown.heating_c,
                None if self._wanted.cooling_c is None else shown.cooling_c,
            )
            self._turned_s, self._rewrites = now_s, 0
            self.turn_count += 1
            self._turns.add(self._wanted, now_s)
            # A write that is being retried, or that waits for a sleeping valve, would undo the turn.
            if not self.settled or self._heating.is_awaited or self._cooling.is_awaited:
                self.restart()
        return self._turned_s is not None

    def _was_turned_to(self, shown: Setpoints, now_s: float) -> bool:
        heating_k, heating_is_ours = self._heating.see(shown.heating_c, now_s)
        cooling_k, cooling_is_ours = self._cooling.see(shown.cooling_c, now_s)
        if (heating_k and heating_is_ours) or (cooling_k and cooling_is_ours):
            self._failing_since_s = None
        # A thermostat pushes one set-point ahead of the other, to keep its dead band.
        is_pushed = heating_k * cooling_k > 0 and (heating_is_ours if heating_k > 0 else cooling_is_ours)
        is_ours = {self._heating: heating_is_ours, self._cooling: cooling_is_ours}
        return not is_pushed and not all(is_ours[watch] for watch, _ in self._sides(self._wanted))

    def want(self, setpoints: Setpoints | None) -> None:
        """None puts back those that it had."""
        is_repeat = setpoints is not None and setpoints == self._ordered and not self._left_alone
        self._ordered, self._left_alone = setpoints, False
        # The guard repeats orders between cycles, before control has heard of the turn.
        turned_s = -math.inf if self._turned_s is None else self._turned_s
        if is_repeat and abs(self._board.clock.now() - turned_s) < self._board.step_s:
            return
        self._turned_s = None
        self._hold(setpoints)

    def leave_alone(self) -> None:
        """If the guard or a restart has undone a turn of the dial, it is put back."""
        self._left_alone = True
        if turned := self._turns.latest(self._board.clock.now()):
            self._hold(turned)

    def _hold(self, setpoints: Setpoints | None) -> None:
        if setpoints != self._wanted or (setpoints is None and not self._released):
            self._wanted, self._released, self._rewrites = setpoints, setpoints is None, 0
            self.restart()

    def command(self, power_w: float | None) -> None:
        """It takes no watts, so all that it can do is go back to its own set-points."""
        self.want(None)

    def make_safe(self) -> None:
        self._released = False
        if self.safe_state != "keep":
            self.want(None)

    def upkeep(self, now_s: float) -> None:
        sides = self._sides(self._wanted)
        fails = any(watch.fails(wanted_c) for watch, wanted_c in sides)
        self._judge(fails, now_s)
        # A small gap is more often rounding than a lost write, so it is worth one more try only.
        if self._rewrites < (QUICK_REWRITES if fails else 1):
            due_s = CONFIRM_S
        else:
            due_s = STUCK_REWRITE_S if fails else math.inf
        is_missed = any(
            watch.gap_k(wanted_c) > WAVER_K and not (watch.has_moved or watch.is_at_limit(wanted_c))
            for watch, wanted_c in sides
        )
        if (is_missed or fails) and not self.busy and abs(now_s - self._sent_s) >= due_s:
            self._rewrites += 1
            self.restart()

    def _judge(self, fails: bool, now_s: float) -> None:
        if not fails:
            self._failing_since_s = None
            self._report(None)
        elif self._failing_since_s is None:
            self._failing_since_s = now_s
        elif abs(now_s - self._failing_since_s) >= STUCK_AFTER_S:
            self._report("does not take its set-points. Check its mode, its lock and its own limits.")
        label = self.endpoint.label
        repeats = self._turns.follow_a_programme(now_s, self._board.step_s + PROGRAMME_SLACK_S)
        advice = "changes at the same time each day, which counts as a turned dial. Put it in manual mode."
        self._board.alarms.set(f"programme:{label}", f"{label} {advice}" if repeats else None)

    @property
    def _retry_s(self) -> float:
        """One that answers, and goes on refusing, is spared: its battery and its flash wear."""
        answers = self._dial is not None and not self._dial.contact.problem
        return CONFIRM_S if answers and self.contact.failures > ALARM_AFTER_FAILURES else super()._retry_s

    async def _drive(self) -> None:
        if self._wanted is None:
            await self._hand_back()
            return
        self.settled = await self._write(partial(self._send, self._wanted))
        if self._dial:
            # Seen at once, it cannot be mistaken for a turn of the dial before the next cycle.
            await refresh([self._dial], self._board.clock)
            self.dial_turned(self._board.clock.now())

    async def _send(self, setpoints: Setpoints) -> None:
        self._sent_s = self._board.clock.now()
        for watch, value_c in self._sides(setpoints):
            watch.note_sent(value_c, self._sent_s)
        await cast(Thermostat, self.endpoint.device).set_setpoints(setpoints)

    async def _hand_back(self) -> None:
        device = self.endpoint.device
        self._heating.is_returning = self._cooling.is_returning = True
        self.settled = not isinstance(device, Releasable) or await self._write(device.release)
        if self.settled:
            self._heating.note_released()
            self._cooling.note_released()
            if self._dial:
                self._dial.outdate()
