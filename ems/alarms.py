"""Alarms: each is raised once, stays until its cause ends, and then clears."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from ems.clock import Clock

log = logging.getLogger(__name__)

AlarmEvent = Literal["raised", "acknowledged", "cleared"]


@dataclass(frozen=True)
class Alarm:
    id: str
    message: str
    since_s: float
    acknowledged: bool = False


class Alarms:
    """The active alarms, by id. Use it from the event loop's thread only."""

    def __init__(self, clock: Clock, logged: bool = True) -> None:
        """A backtest's alarms are not `logged`: nobody need act on them."""
        self._clock, self._logged = clock, logged
        self.active: dict[str, Alarm] = {}
        self.listeners: list[Callable[[AlarmEvent, Alarm], None]] = []

    def set(self, alarm_id: str, message: str | None) -> None:
        """State a condition: a message while it holds, None once it is over. Repeats are silent."""
        known = self.active.get(alarm_id)
        if message is None:
            if known:
                self._tell("cleared", self.active.pop(alarm_id))
        elif known is None:
            self.active[alarm_id] = Alarm(alarm_id, message, self._clock.now())
            self._tell("raised", self.active[alarm_id])
        elif known.message != message:
            self.active[alarm_id] = replace(known, message=message)

    def acknowledge(self, alarm_id: str) -> bool:
        """False if no such alarm is active."""
        known = self.active.get(alarm_id)
        if known and not known.acknowledged:
            self.active[alarm_id] = replace(known, acknowledged=True)
            self._tell("acknowledged", self.active[alarm_id])
        return known is not None

    def _tell(self, event: AlarmEvent, alarm: Alarm) -> None:
        level = logging.WARNING if event == "raised" else logging.INFO
        log.log(level if self._logged else logging.DEBUG, "Alarm %s: %s", event, alarm.message)
        for listener in self.listeners:
            try:
                listener(event, alarm)
            except Exception:  # whoever reports an alarm must not be stopped by its audience
                log.exception("An alarm listener failed")
