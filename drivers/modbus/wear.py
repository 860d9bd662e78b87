"""How often each setting of one device was written, so that none is written again and again."""

from collections import defaultdict, deque

from ems.clock import Clock
from ems.series import DAY_S

REPEAT_AFTER_S = 2 * 3600
SPARE_WRITES_PER_DAY = 8


class WriteLog:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._times_s: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=SPARE_WRITES_PER_DAY))
        self._unconfirmed: dict[str, tuple[object, int]] = {}
        """The value last written, and how often since it was seen in place."""

    def note(self, setting: str, value: object) -> None:
        self._unconfirmed[setting] = value, self._tries(setting, value) + 1
        self._times_s[setting].append(self._clock.now())

    def confirm(self, setting: str) -> None:
        self._unconfirmed.pop(setting, None)

    def may_try(self, setting: str, value: object, tries: int) -> bool:
        """After that many writes which were never seen in place, there is one every two hours."""
        if self._tries(setting, value) < tries:
            return True
        return abs(self._clock.now() - self._times_s[setting][-1]) >= REPEAT_AFTER_S

    def can_spare(self, setting: str) -> bool:
        """Whether a write that only tidies up is still worth its wear."""
        times_s = self._times_s[setting]
        return len(times_s) < SPARE_WRITES_PER_DAY or abs(self._clock.now() - times_s[0]) >= DAY_S

    def _tries(self, setting: str, value: object) -> int:
        written, tries = self._unconfirmed.get(setting, (None, 0))
        return tries if written == value else 0
