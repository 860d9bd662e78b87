"""The times that an SG-Ready heat pump's maker sets for its two contacts."""

from collections.abc import Mapping
from math import inf
from typing import Any

from ems.control.plant import HeatRequest
from ems.site.zone import SgReady

# A cycle may come this much early.
JITTER_S = 5.0


class RequestTimes:
    """Each state is held for a time. A block is limited, and the heat pump then runs for at least as long."""

    def __init__(self, contacts: SgReady, step_s: float, long_open: bool = False) -> None:
        """Unless they are `long_open`, the contacts may have opened just before the first cycle."""
        self._hold_s, self._block_s, self._step_s = (
            60 * contacts.hold_minutes,
            60 * contacts.block_minutes,
            step_s,
        )
        self.request: HeatRequest = "normal"
        self._since_s, self._blockable_s = -inf if long_open else inf, -inf
        self._interrupted_s: float | None = None
        """The start of a block that was under way before a restart."""

    def grant(self, wanted: HeatRequest, now_s: float) -> HeatRequest:
        if self._interrupted_s is not None:
            # After a crash, the block may have lasted until now.
            self._blockable_s = max(self._blockable_s, now_s + (now_s - self._interrupted_s))
            self._interrupted_s = None
        self._since_s, self._blockable_s = (
            min(self._since_s, now_s),
            min(self._blockable_s, now_s + self._block_s),
        )
        held_s = now_s - self._since_s
        # A block ends at the last cycle that is within its limit.
        expired = self.request == "block" and held_s + self._step_s > self._block_s + JITTER_S
        if wanted == "block" and (expired or (self.request != "block" and now_s < self._blockable_s)):
            wanted = "normal"
        if expired or held_s >= self._hold_s - JITTER_S:
            self.change(wanted, now_s)
        return self.request

    def change(self, request: HeatRequest, now_s: float) -> None:
        if request != self.request:
            if self.request == "block":
                self._blockable_s = now_s + (now_s - self._since_s)
            self.request, self._since_s = request, now_s

    def memory(self) -> dict[str, Any]:
        """A restart opens the contacts, so a block that is under way is remembered as over."""
        blockable_s = self._since_s + 2 * self._block_s if self.request == "block" else self._blockable_s
        return {
            "blockable_s": blockable_s if blockable_s > -inf else None,
            "blocked_since_s": self._since_s if self.request == "block" else self._interrupted_s,
        }

    def restore(self, memory: Mapping[str, Any]) -> None:
        self._blockable_s = memory.get("blockable_s") or -inf
        self._interrupted_s = memory.get("blocked_since_s")
        self._since_s = inf  # the open contacts are held from the first cycle
