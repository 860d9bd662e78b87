"""Alarms for what was promised and is not kept: a limit, or an operator's hold."""

from math import inf

from ems.alarms import Alarms
from ems.control.checks.doubt import watts
from ems.control.controller import Controller
from ems.control.limits import Feeder, Limits
from ems.control.plant import Snapshot

# The guard ends most breaches within seconds. One that lasts needs a person.
OVER_SHARE, OVER_W, IMPORT_S, EXPORT_S, CLEAR_S = 0.015, 20.0, 30.0, 120.0, 900.0
# An export limit of zero is never kept to the watt.
EXPORT_W = 100.0
# Where looks are far apart, two in a row may each meet a new rise in the load, which the guard then ends.
LEAST_LOOKS = 3


class BreachAlarm:
    def __init__(self, feeder: Feeder, alarms: Alarms) -> None:
        self.feeder, self._alarms = feeder, alarms
        self._since_s, self._last_s, self._raised = inf, -inf, False
        self._looks = 0
        self.look_again_s = inf

    def update(self, snapshot: Snapshot, limits: Limits) -> None:
        feeder, now_s, self.look_again_s = self.feeder, snapshot.time_s, inf
        flow_w, awaited = feeder.reading_w(snapshot), feeder.node.name in snapshot.awaited
        imports = flow_w is not None and flow_w > 0
        limit_w, slack_w = (limits.hard_import_w, OVER_W) if imports else (limits.export_w, EXPORT_W)
        if flow_w is None or abs(flow_w) <= limit_w * (1 + OVER_SHARE) + slack_w:
            if not awaited:
                self._since_s, self._looks = inf, 0
            if self._raised and abs(now_s - self._last_s) >= CLEAR_S:
                self._raised = False
                self._alarms.set(f"limit:{feeder.name}", None)
            return
        self._since_s, self._looks = min(self._since_s, now_s), self._looks + 1
        due_s = self._since_s + (IMPORT_S if imports else EXPORT_S)
        if now_s < due_s or self._looks < LEAST_LOOKS:
            self.look_again_s = due_s if now_s < due_s else now_s + 1
            return
        self._last_s = now_s
        if not self._raised:
            self._raised, volts = True, feeder.node.voltage_v
            flow, limit = (
                watts(w) if feeder.phase is None else f"{w / volts:.1f} A" for w in (abs(flow_w), limit_w)
            )
            remedy = "Switch something off by hand" if imports else "Check the inverter's own export limit"
            self._alarms.set(
                f"limit:{feeder.name}",
                f"{feeder.name} {'imports' if imports else 'exports'} {flow}, over its limit of {limit}, "
                f"and control has not brought it back. {remedy}.",
            )


def note_overruled_holds(controllers: list[Controller], alarms: Alarms) -> None:
    """The alarm stands until the hold ends, as frost and reserves come and go."""
    for controller in controllers:
        alarm_id = f"hold:{controller.name}"
        if controller.held is None:
            alarms.set(alarm_id, None)
        elif (reason := controller.overruled_by()) is not None:
            held = controller.overruled_names()
            alarms.set(alarm_id, f"The operator's hold on {held} is overruled. {reason.text}.")
