"""The changes on the assets' meters that their feeder's has not shown, since it last showed one.

A wrong meter of an asset makes up only its own changes, so those of several point to the feeder's.
"""

from collections import deque
from typing import NamedTuple

from ems.control.checks.look import Look

# So many misses keep the blame off the assets' meters, and so many prove the feeder's wrong.
SUSPICIOUS, CONCLUSIVE, MEMORY_S = 3, 5, 3600.0
# Meters are read at different moments, so a change has been missed only once it has stood for this long.
SETTLING_S = 30.0
# A change counts from this share of what sound meters may fail to add up by, as their offsets cancel.
LEAST_CHANGE = 0.75


class _Miss(NamedTuple):
    time_s: float
    mover: int
    """The index of the asset that moved most."""
    rest_before_w: float
    size_w: float


class Misses:
    def __init__(self) -> None:
        self._pending: _Miss | None = None
        self._latest: deque[_Miss] = deque(maxlen=2 * CONCLUSIVE)

    def forget(self) -> None:
        self._pending = None
        self._latest.clear()

    def note(self, before: Look, look: Look) -> None:
        if (pending := self._pending) and abs(look.time_s - pending.time_s) >= SETTLING_S:
            self._pending = None
            if (before.rest_w - pending.rest_before_w) / pending.size_w > 0.5:
                self._latest.append(pending)
        moved_w, least_w = look.total_w - before.total_w, LEAST_CHANGE * look.tolerance_w
        step_w, changes_w = 0.0, []
        # A meter that does not count exports rightly stays at zero.
        if abs(look.rest_w - before.rest_w) > least_w and look.total_w and before.total_w:
            pairs_w = zip(look.trusted_w, before.trusted_w, strict=True)
            changes_w = [0.0 if now is None or then is None else now - then for now, then in pairs_w]
            step_w = sum(changes_w)
        if abs(step_w) > least_w and abs(moved_w) < abs(step_w) / 3:
            mover = changes_w.index(max(changes_w, key=abs))
            self._pending = self._pending or _Miss(look.time_s, mover, before.rest_w, moved_w - step_w)
        elif abs(moved_w) > least_w:
            self.forget()

    def point_to_feeder(self, now_s: float, least: int = SUSPICIOUS) -> bool:
        if len(self._latest) < least:
            return False
        movers = [miss.mover for miss in self._latest if 0 <= now_s - miss.time_s < MEMORY_S]
        return len(movers) >= least and len(set(movers)) > 1
