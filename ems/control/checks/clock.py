"""Whether the server's clock can be believed."""

from datetime import UTC, datetime

from ems.alarms import Alarms
from ems.series import DAY_S

ALARM = "clock"
# A computer with no clock battery starts in 1970 or in 2000.
EARLIEST_S = datetime(2001, 1, 1, tzinfo=UTC).timestamp()
# A time this far from the last one known needs an operator's word. A server may be off for a summer.
BACK_S, AHEAD_S = 30 * DAY_S, 180 * DAY_S


class ClockCheck:
    """While the clock is wrong, time is counted on from the last that could be believed.

    That count is never ahead of the true time, so no hold ends early.
    """

    def __init__(self, alarms: Alarms, longest_step_s: float) -> None:
        self._alarms, self._longest_step_s = alarms, longest_step_s
        self.sound = True
        self.known_s: float | None = None
        """The latest time that was believed, or counted on from one."""
        self._read_s: float | None = None

    def time_s(self, clock_s: float) -> float:
        """The time to go by when the clock reads so."""
        known_s, read_s, self._read_s = self.known_s, self._read_s, clock_s
        alarm = self._alarms.active.get(ALARM)
        vouched = alarm is not None and alarm.acknowledged and abs(clock_s - (read_s or 0.0)) < DAY_S
        near = known_s is None or vouched or -BACK_S <= clock_s - known_s <= AHEAD_S
        self.sound = clock_s >= EARLIEST_S and near
        if self.sound:
            self.known_s = clock_s
            self._alarms.set(ALARM, None)
            return clock_s
        if alarm is None:
            self._alarms.set(ALARM, _message(clock_s, known_s))
        if known_s is None:
            return clock_s
        passed_s = 0.0 if read_s is None else clock_s - read_s
        self.known_s = known_s + passed_s * (0 <= passed_s <= self._longest_step_s)
        return self.known_s


def _message(clock_s: float, known_s: float | None) -> str:
    def day(time_s: float) -> str:
        return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d}"

    known = "" if known_s is None else f", but it was last {day(known_s)}"
    vouch = " If the date is right, acknowledge this." if clock_s >= EARLIEST_S else ""
    return (
        f"The clock says {day(clock_s)}{known}. The assets are in their safe states, and holds and limits "
        f"are kept. Set the clock.{vouch}"
    )
