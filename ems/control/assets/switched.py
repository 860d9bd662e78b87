"""A load with one set-point, a shortest run and a shortest rest."""

import math
from collections.abc import Mapping
from typing import Any

from ems.control.context import ControlContext
from ems.control.controller import Controller, Need, Setup
from ems.control.plant import Snapshot
from ems.control.record import Reason
from ems.series import HOUR_S
from ems.site.asset import Asset

# A cycle may come this much early, and still find a run or a rest complete.
JITTER_S = 5.0


class SwitchedController(Controller):
    def __init__(
        self, asset: Asset, setup: Setup, min_on_minutes: float, min_off_minutes: float, least_w: float
    ) -> None:
        """`least_w` is infinite for an on/off load, which cannot be turned down."""
        super().__init__(asset, setup)
        self._min_on_s, self._min_off_s = 60 * min_on_minutes, 60 * min_off_minutes
        self.least_w = least_w
        self._since_s = -math.inf
        """When it last went on or off."""
        self.in_min_run = False
        self.resting = False
        self.must_finish = False
        """Whether it has begun a run that may not be interrupted."""

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        self._since_s = min(self._since_s, context.now_s)  # the clock may have been set back
        self.in_min_run = self.running and context.now_s < self._since_s + self._min_on_s - JITTER_S
        self.resting = not self.running and context.now_s < self._since_s + self._min_off_s - JITTER_S

    def min_run_steps(self, context: ControlContext) -> int:
        return _whole_steps(self._min_on_s, context)

    def min_rest_steps(self, context: ControlContext) -> int:
        return _whole_steps(self._min_off_s, context)

    def keep_running(self) -> None:
        """Its shortest run is not over: stay on at the least power, if it was about to stop."""
        raise NotImplementedError

    def shed(self, excess_w: float, up_to: Need, reason: Reason) -> None:
        # Only a hard limit cuts a run short, and only when nothing optional is left to cut.
        if self.in_min_run and up_to == Need.OPTIONAL and self.power_w - excess_w < self.least_w:
            if self.setpoint_w and self.need <= up_to and self.power_w > self.least_w:
                self.command(math.copysign(self.least_w, self.setpoint_w), reason, self.need)
        else:
            super().shed(excess_w, up_to, reason)

    def commit(self, context: ControlContext) -> None:
        self._note_running(self.power_w > 0, context.now_s)
        self.in_min_run = self.running and context.now_s < self._since_s + self._min_on_s - JITTER_S

    def _note_running(self, running: bool, now_s: float) -> None:
        if running != self.running:
            self.running, self._since_s = running, now_s

    def _note_safe_state(self, runs: bool, now_s: float) -> None:
        """The devices finish a rest before they take their safe state."""
        self._note_running(runs and not self.resting, now_s)

    def _stopped_by_restart(self) -> None:
        """A daemon starts from the safe state, so the rest is counted from its first cycle."""
        self._note_running(False, math.inf)

    def memory(self) -> dict[str, Any]:
        return {"running": self.running, "since_s": self._since_s if math.isfinite(self._since_s) else None}

    def restore(self, memory: Mapping[str, Any]) -> None:
        self.running = bool(memory["running"])
        self._since_s = -math.inf if memory["since_s"] is None else float(memory["since_s"])


def _whole_steps(duration_s: float, context: ControlContext) -> int:
    return max(math.ceil(duration_s / HOUR_S / context.hours - 1e-6), 1)
