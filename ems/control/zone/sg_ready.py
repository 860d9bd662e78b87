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

    def __init__(self, contacts: SgReady, step_s: float) -> None:
        self._hold_s, self._block_s, self._step_s = (
            60 * contacts.hold_minutes,
            60 * contacts.block_minutes,
            step_s,
        )
        self.request: HeatRequest = "normal"
        self._since_s = self._blockable_s = -inf

    def grant(self, wanted: HeatRequest, now_s: float) -> HeatRequest:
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
        return {"blockable_s": blockable_s if blockable_s > -inf else None}

    def restore(self, memory: Mapping[str, Any]) -> None:
        self._blockable_s = memory.get("blockable_s") or -inf
        self._since_s = inf  # the open contacts are held from the first cycle
