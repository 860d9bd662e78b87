"""What zones and shiftable loads share: one set-point, and the time since it last went on or off."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ems.control.controller import ControlContext, Controller, Need
from ems.control.record import Reason
from ems.series import HOUR_S


class SwitchedController(Controller):
    def __init__(self, min_on_minutes: float, min_off_minutes: float, least_w: float) -> None:
        """`least_w` is the lowest power that it can be turned down to; infinite for an on/off load."""
        self._dwell_s = {True: 60 * min_on_minutes, False: 60 * min_off_minutes}
        self._least_w = least_w
        self._running, self._since_s = False, -np.inf
        """Each estimate brings a time that lies ahead back to the present."""
        self._just_started = False

    def _set(self, setpoint_w: float, reason: Reason, need: Need = Need.OPTIONAL) -> None:
        self.setpoint_w, self.power_w, self.reason, self.need = setpoint_w, abs(setpoint_w), reason, need

    def _dwelling(self, now_s: float) -> bool:
        dwelling = now_s < self._since_s + self._dwell_s[self._running] - 5
        self._just_started = dwelling and self._running
        return dwelling

    def _dwell_steps(self, running: bool, context: ControlContext) -> int:
        """The length of its shortest run, or rest."""
        return max(math.ceil(self._dwell_s[running] / HOUR_S / context.hours - 1e-6), 1)

    @property
    def running(self) -> bool:
        return self._running

    def shed(self, excess_w: float, up_to: Need, reason: Reason) -> None:
        if self.setpoint_w and self.need <= up_to:
            left_w = self.power_w - excess_w
            if self._just_started and up_to == Need.OPTIONAL:
                # Only a hard limit cuts a run short, and only when nothing optional is left to cut.
                if self.power_w <= self._least_w:
                    return
                left_w = max(left_w, self._least_w)
            self._set(
                float(np.copysign(left_w, self.setpoint_w)) if left_w >= self._least_w else 0.0,
                reason,
                self.need,
            )

    def commit(self, context: ControlContext) -> None:
        self._note(self.power_w > 0, context.now_s)

    def _note(self, running: bool, now_s: float) -> None:
        if running != self._running:
            self._running, self._since_s = running, now_s

    def _stopped_by_restart(self) -> None:
        """A daemon starts from the safe state, so the rest is counted from its first cycle."""
        self._note(False, np.inf)

    def memory(self) -> dict[str, Any]:
        return {"running": self._running, "since_s": self._since_s if np.isfinite(self._since_s) else None}

    def restore(self, memory: Mapping[str, Any]) -> None:
        self._running = bool(memory["running"])
        self._since_s = -np.inf if memory["since_s"] is None else float(memory["since_s"])
