"""A shiftable load: it follows the plan, and runs regardless when its deadline needs it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ems.control.assets.switched import SwitchedController
from ems.control.context import ControlContext
from ems.control.controller import Need, Setup
from ems.control.plant import Snapshot
from ems.control.record import Reason
from ems.planning.assets.shiftable import ShiftableState
from ems.series import DAY_S, HOUR_S
from ems.site.shiftable import Shiftable

# Cycles come a little early or late, and meters are not exact. This much short counts as done.
DONE_STEP_SHARE = 0.05
# Of the room that an import limit seems to leave. The rest is for loads that nobody forecast.
RELIED_ON_SHARE = 0.75


class ShiftableController(SwitchedController):
    def __init__(self, load: Shiftable, setup: Setup) -> None:
        least_w = max(load.min_power_w, 1e-3) if load.modulating else np.inf
        super().__init__(load, setup, load.min_on_minutes, load.min_off_minutes, least_w)
        self._load, self._site = load, setup.site
        self._limit_w = min(node.import_w for node in setup.site.limit_tree().path(load.name))
        others = [asset for asset in setup.site.assets if asset is not load]
        self._rivals = [other for other in others if isinstance(other, Shiftable)]
        self._others_rating_w = sum(
            other.traits.rating_w
            for other in others
            if other.traits.shed_rank is not None and not isinstance(other, Shiftable)
        )
        self._window_s = (np.inf, -np.inf)
        """When the present or next window opens and closes."""
        self._usual_window_s = self._window_s
        """The same as the site file has it, without an operator's change."""
        self._in_window = False
        self._done_wh = self._tolerance_wh = 0.0
        self._load_rise_w = 0.0
        """How far the other loads are forecast to rise during a run that starts now."""
        self._seen_s: float | None = None
        self._missed: str | None = None
        self._has_drawn = False
        self._timed = True
        """Whether the clock has been sound for all of this window."""

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        load, now_s, reading_w = self._load, context.now_s, snapshot.assets[self.name].power_w
        last_s, self._seen_s = now_s if self._seen_s is None else self._seen_s, now_s
        super().estimate(snapshot, context, elapsed_h)
        # A run is counted in time, since a machine's power varies. Energy is counted by the meter, if any.
        given_w = self.power_w if load.modulating else load.power_w * self.running
        self.measured_w = given_w if reading_w is None else reading_w
        opens_s, closes_s = self._window_s
        if load.run_minutes:
            counted_w = given_w * (self.stuck_w is None or self.stuck_w > self.traits.standby_w)
        else:
            counted_w = self.measured_w if self.mean_w is None else self.mean_w
        self._has_drawn = self.running and (self._has_drawn or (reading_w or 0.0) > self.traits.standby_w)
        self._timed &= context.clock_sound
        self._done_wh += counted_w * max(min(now_s, closes_s) - max(last_s, opens_s), 0.0) / HOUR_S
        self._tolerance_wh = (
            DONE_STEP_SHARE * load.power_w * context.hours if not load.modulating else 1e-3 * load.need_wh
        )
        self._follow_moved_deadline(context)
        if not opens_s - DAY_S <= now_s < self._window_s[1] - 1:
            self._next_window(now_s)
            self._timed = context.clock_sound
            self._follow_moved_deadline(context)
        if self._left_wh == 0:
            self._missed = None

    def _follow_moved_deadline(self, context: ControlContext) -> None:
        moved_s = context.orders.moved_window_s(self.name, context.now_s)
        self._window_s = (
            moved_s if moved_s and moved_s[0] == self._usual_window_s[0] else self._usual_window_s
        )

    def _next_window(self, now_s: float) -> None:
        if self._window_s[0] < self._window_s[1] <= now_s + 1 and self._left_wh and self._timed:
            self.missed_wh += self._left_wh
            short_kwh = self._left_wh / 1000
            self._missed = f"{self.name} missed its deadline by {short_kwh:.2f} kWh. Check it and its window."
        self._usual_window_s = self._load.windows_s(self._site.tz, now_s + 1, now_s + 9 * DAY_S)[0]
        self._done_wh = 0.0

    @property
    def _left_wh(self) -> float:
        left_wh = self._load.need_wh - self._done_wh
        return left_wh if left_wh > self._tolerance_wh else 0.0

    def dispatch(self, context: ControlContext, surplus_w: float) -> None:
        load, (opens_s, closes_s) = self._load, self._window_s
        self._in_window = opens_s <= context.start_s + 1 and context.end_s <= closes_s + 1
        steps_after = (closes_s + 1 - context.end_s) // (context.hours * HOUR_S)
        started = self.running and self._since_s >= opens_s - 1  # and not in the window before
        begun = (self._done_wh > 0 or started) and opens_s <= context.now_s
        self.must_finish = bool(load.run_minutes and self._left_wh and begun)
        too_late = load.run_minutes and self._urgent_w(context, steps_after, load.power_w) > load.power_w

        self.command(0.0, Reason.DONE)
        if self._in_window and self._left_wh and not too_late:
            self._dispatch_in_window(context, surplus_w, steps_after)
        self._load_rise_w = 0.0
        if load.run_minutes and not self.must_finish and not context.plan and context.forecast.load_w:
            run = slice(context.row, context.row + int(np.ceil(load.run_minutes / 60 / context.hours - 1e-6)))
            loads_w = np.sum([load_w[run] for load_w in context.forecast.load_w.values()], axis=0)
            self._load_rise_w = float(loads_w.max() - loads_w[0])

    def keep_running(self) -> None:
        if self._in_window and not self.setpoint_w:
            self.command(min(self.least_w, self._load.power_w), Reason.DWELL, Need.WANTED)

    @property
    def peak_w(self) -> float:
        """A run cannot be cut later, so with no plan it starts only if it fits beside the loads to come."""
        return self.power_w + self._load_rise_w if self.power_w else 0.0

    def _urgent_w(self, context: ControlContext, steps_after: float, later_w: float) -> float:
        """What must be taken in this step, because the steps after it cannot hold it."""
        return (self._left_wh - self._tolerance_wh) / context.hours - steps_after * later_w

    def _assured_w(self, context: ControlContext) -> float:
        """With no plan: the power that it can count on until its deadline, even if all else runs at once."""
        load, site, closes_s = self._load, self._site, self._window_s[1]
        limit_w = min(context.orders.import_limit_w(context.now_s, closes_s), self._limit_w)
        if np.isinf(limit_w):
            return load.power_w
        rivals = (rival for rival in self._rivals if rival.windows_s(site.tz, context.now_s, closes_s))
        headroom_w = limit_w - sum(rival.power_w for rival in rivals)
        headroom_w -= sum(float(load_w[context.row :].max()) for load_w in context.forecast.load_w.values())
        headroom_w -= self._others_rating_w
        fits = headroom_w >= min(self.least_w, load.power_w)
        return RELIED_ON_SHARE * min(headroom_w, load.power_w) if fits else 0.0

    def _dispatch_in_window(self, context: ControlContext, surplus_w: float, steps_after: float) -> None:
        load, planned = self._load, context.planned(self.name)
        if planned:
            wanted_w, reason = float(planned.setpoint_w[context.step]), Reason.PLAN_ON
        elif context.strategy == "uncontrolled":
            wanted_w, reason = load.power_w, Reason.UNCONTROLLED
        else:
            enough_w = load.min_power_w if load.modulating else load.power_w / 2
            wanted_w, reason = surplus_w * (surplus_w >= enough_w), Reason.SURPLUS
        later_w = load.power_w if planned else self._assured_w(context)
        urgent_w = self._urgent_w(context, steps_after, later_w)
        # A load that stops must then rest, and one that starts must have time for its shortest run.
        if self.running:
            rest_steps = min(self.min_rest_steps(context) - 1, steps_after)
            last_chance = wanted_w <= 1 and self._urgent_w(context, steps_after - rest_steps, later_w) > 0
        else:
            last_chance = steps_after < self.min_run_steps(context)
        if last_chance:
            urgent_w = max(urgent_w, 2.0)
        need = Need.OPTIONAL
        if urgent_w > 0:
            need, reason = Need.WANTED, reason if wanted_w >= urgent_w else Reason.DEADLINE
            wanted_w = max(wanted_w, urgent_w + self._tolerance_wh / context.hours, 2.0)
        if wanted_w <= 1:
            self.command(0.0, Reason.WAITING)
        else:
            self.command(
                min(max(min(wanted_w, self._left_wh / context.hours), self.least_w), load.power_w),
                reason,
                need,
            )

    def commit(self, context: ControlContext) -> None:
        super().commit(context)
        if self._load.run_minutes and self.running and self.held is None and context.clock_sound:
            self.need = Need.EQUIPMENT

    def obedient_range_w(self) -> tuple[float, float]:
        """It must start, but may then pause or finish by itself."""
        lowest_w, highest_w = super().obedient_range_w()
        must_start = self.setpoint_w and not self._has_drawn
        return min(self.power_w / 4, self.traits.standby_w) if must_start else lowest_w, highest_w

    def stand_down(self, now_s: float) -> None:
        super().stand_down(now_s)
        if self._load.safe_state != "keep":
            self._note_safe_state(self._load.safe_state != "off", now_s)

    def state(self, context: ControlContext) -> ShiftableState:
        done_wh = self._done_wh if self._left_wh else self._load.need_wh
        if 0 < done_wh < self._load.need_wh and not self._load.modulating:
            done_wh += self._tolerance_wh / 2  # so that a late cycle does not cost a whole extra step
        moved_s = None if self._window_s == self._usual_window_s else self._window_s
        return ShiftableState(done_wh, self.running, self._since_s, moved_s)

    def drifted(self, context: ControlContext) -> bool:
        return self.was_shed

    def alarms(self) -> dict[str, str | None]:
        return {f"deadline:{self.name}": self._missed}

    def memory(self) -> dict[str, Any]:
        window_s = list(self._usual_window_s) if self._seen_s is not None else None
        return super().memory() | {"window_s": window_s, "done_wh": self._done_wh, "seen_s": self._seen_s}

    def restore(self, memory: Mapping[str, Any]) -> None:
        super().restore(memory)
        if self._load.safe_state == "off" and not self._load.run_minutes:
            self._stopped_by_restart()
        window_s = tuple(memory["window_s"] or ())
        # The site file may have changed its windows since.
        if window_s and window_s in self._load.windows_s(self._site.tz, *window_s):
            self._window_s = self._usual_window_s = (window_s[0], window_s[1])
            self._done_wh = float(memory["done_wh"])
            # Only an outlet that was left as it was has gone on running meanwhile.
            self._seen_s = memory["seen_s"] if self._load.safe_state == "keep" else None
