"""History on a grid of half hours: what the meters showed, and how it folds into local days."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ems.series import HOUR_S, Floats, Ints, utc_offset_s

SLOT_S = 1800.0
DAY_SLOTS = 48
PAST_DAYS = 119
"""How far back a model looks: 17 whole weeks."""
AHEAD_DAYS = 9
"""How far it forecasts. Beyond, its last week repeats."""
LONGEST_READING_S = 3 * HOUR_S
MIN_SEEN_S = SLOT_S / 3
RING_SLOTS = (PAST_DAYS + 3) * DAY_SLOTS


class MeterHistory:
    """One meter's recent means, in a ring of fixed size. Slots are counted from the Unix epoch."""

    def __init__(self) -> None:
        self._slot = np.full(RING_SLOTS, -1)
        self._area = np.zeros(RING_SLOTS)
        self._seen_s = np.zeros(RING_SLOTS)
        self.latest: tuple[float, float, float] | None = None
        """The last reading's start, end and value."""
        self.present: tuple[float, float, float] | None = None
        """The same for a reading that is taken to hold until the next cycle. It is not history yet."""

    def add(self, start_s: float, end_s: float, value: float) -> None:
        # A longer reading comes from a stall or a clock jump, and says little about any one slot.
        if not (math.isfinite(value) and 0 < end_s - start_s <= LONGEST_READING_S):
            return
        for slot in range(int(start_s // SLOT_S), math.ceil(end_s / SLOT_S)):
            place = slot % RING_SLOTS
            if self._slot[place] != slot:
                self._slot[place], self._area[place], self._seen_s[place] = slot, 0.0, 0.0
            shared_s = min(end_s, (slot + 1) * SLOT_S) - max(start_s, slot * SLOT_S)
            self._area[place] += value * shared_s
            self._seen_s[place] += shared_s
        self.latest = start_s, end_s, value

    def means(self, slots: Ints) -> Floats:
        """NaN for a slot that was watched for less than a third of its length."""
        place = slots % RING_SLOTS
        seen_s = self._seen_s[place]
        known = (self._slot[place] == slots) & (seen_s >= MIN_SEEN_S)
        return np.where(known, self._area[place] / np.maximum(seen_s, 1.0), np.nan)

    def memory(self) -> dict[str, Any]:
        slots = np.sort(self._slot[self._seen_s >= MIN_SEEN_S])
        return {"slots": slots.tolist(), "means": self.means(slots).round(2).tolist()}

    def restore(self, memory: Mapping[str, Any]) -> None:
        slots, means = np.array(memory["slots"], dtype=int), np.array(memory["means"], dtype=float)
        if slots.shape != means.shape or not np.isfinite(means).all():
            raise ValueError("each slot needs a finite mean")
        place = slots % RING_SLOTS
        self._slot[place], self._area[place], self._seen_s[place] = slots, means * SLOT_S, SLOT_S


def slot_means(values: Floats, edges: Floats) -> Floats:
    """Means of the slots on the last axis, between edges that are counted in slots from the first."""
    whole = edges.astype(int)
    at_edges, inside = values[..., whole], edges[1:] <= whole[:-1] + 1
    if inside.all():
        return at_edges[..., :-1]
    area = np.cumsum(values, axis=-1)[..., whole] - (1 - (edges - whole)) * at_edges
    return np.where(inside, at_edges[..., :-1], np.diff(area) / np.maximum(np.diff(edges), 1e-9))


def slot_shares(slots: int, edges: Floats) -> Floats:
    """Shape (slots, steps). For many rows with no gaps, a product with it is a quicker `slot_means`."""
    return _slot_shares(slots, edges.astype(float).tobytes())


@lru_cache(4)  # the loads and arrays of one forecast all ask for the same
def _slot_shares(slots: int, edges_bytes: bytes) -> Floats:
    edges = np.frombuffer(edges_bytes)
    starts, lengths = np.arange(slots)[:, None], np.diff(edges)
    shared = np.diff(np.clip(edges - starts, 0.0, 1.0))
    inside = edges[1:] <= np.floor(edges[:-1]) + 1
    shares = np.where(inside, starts == np.floor(edges[:-1]), shared / np.maximum(lengths, 1e-9))
    shares.flags.writeable = False
    return shares


class Days:
    """The local days around one midnight, as rows of 48 local half hours. Row `PAST_DAYS` starts then."""

    def __init__(self, time_s: float, zone: ZoneInfo) -> None:
        reach = (PAST_DAYS + 2) * DAY_SLOTS, (AHEAD_DAYS + 1) * DAY_SLOTS
        slots = int(time_s // SLOT_S) + np.arange(-reach[0], reach[1])
        readings = slots + (utc_offset_s(slots.astype(float) * SLOT_S, zone) // SLOT_S).astype(int)
        first_day = readings[reach[0]] // DAY_SLOTS - PAST_DAYS
        cells = readings - first_day * DAY_SLOTS
        inside = (cells >= 0) & (cells < (PAST_DAYS + AHEAD_DAYS) * DAY_SLOTS)
        self.slots, self._cells = slots[inside], cells[inside]
        self.edges_s = np.append(self.slots, self.slots[-1] + 1) * SLOT_S
        self.today = int(np.argmax(self._cells >= PAST_DAYS * DAY_SLOTS))
        """Index of today's first slot."""
        self.tomorrow = int(np.argmax(self._cells >= (PAST_DAYS + 1) * DAY_SLOTS))
        # The epoch fell on a Thursday.
        self.weekdays = (first_day + 3 + np.arange(PAST_DAYS + AHEAD_DAYS)) % 7

    def holds(self, time_s: float) -> bool:
        return bool(self.edges_s[self.today] <= time_s < self.edges_s[self.tomorrow])

    def slots_in(self, times_s: Floats) -> Floats:
        """How far those times are from today's midnight. Earlier ones are at it."""
        return np.maximum((times_s - self.edges_s[self.today]) / SLOT_S, 0.0)

    def fold(self, values: Floats) -> Floats:
        """From the first slots' values to rows of days. The rest is NaN, as is an hour that clocks skip."""
        table = np.full((PAST_DAYS + AHEAD_DAYS) * DAY_SLOTS, np.nan)
        table[self._cells[: len(values)]] = values
        return table.reshape(-1, DAY_SLOTS)

    def unfold(self, table: Floats) -> Floats:
        """The value of each slot from today on."""
        return table.ravel()[self._cells[self.today :]]
