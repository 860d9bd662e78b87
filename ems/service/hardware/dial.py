"""Tells what a thermostat makes of our set-points from what somebody does to its dial."""

import json
import logging
import math
from pathlib import Path

from ems.devices import Setpoints
from ems.series import DAY_S

log = logging.getLogger(__name__)

# A thermostat may round a set-point to a whole degree, either way. What it reports may waver a little.
ROUNDING_K, WAVER_K = 0.95, 0.15
# A set-point that has not shown for this long is taken to be lost.
LOST_AFTER_S = 1800.0
MOST_ON_THEIR_WAY, MOST_TURNS = 16, 64
PROGRAMME_DAYS = 3
VERSION = 1


class SetpointWatch:
    """The heating or the cooling set-point. `comfort` is the sign of a change towards more comfort."""

    def __init__(self, comfort: int) -> None:
        self.comfort = comfort
        self.shown_c: float | None = None
        self.has_moved = False
        """Since the last write."""
        self.is_returning = False
        """Its own old set-point, which only its driver knows, may be on its way."""
        self._on_their_way_c: list[float] = []
        self._sent_s = -math.inf
        self._limits_c: dict[bool, float] = {}
        """Where it stopped short, on its way up (True) and down."""

    @property
    def is_awaited(self) -> bool:
        return bool(self._on_their_way_c)

    def note_sent(self, value_c: float, now_s: float) -> None:
        if self._on_their_way_c[-1:] != [value_c]:
            self._on_their_way_c = [*self._on_their_way_c[-MOST_ON_THEIR_WAY:], value_c]
        self._sent_s, self.has_moved = now_s, False

    def note_released(self) -> None:
        self.shown_c, self.is_returning, self._on_their_way_c = None, False, []

    def see(self, shown_c: float | None, now_s: float) -> tuple[float, bool]:
        """How far it has moved, and whether a write of ours explains that."""
        if abs(now_s - self._sent_s) > LOST_AFTER_S:
            self._on_their_way_c.clear()
        if shown_c is None:
            return 0.0, True
        old_c = shown_c if self.shown_c is None else self.shown_c
        moved_k = shown_c - old_c if abs(shown_c - old_c) > WAVER_K else 0.0
        is_ours = not moved_k or self._explains(old_c, shown_c)
        if moved_k or self.shown_c is None:
            self.shown_c = shown_c
        while self._on_their_way_c and abs(self._on_their_way_c[0] - shown_c) <= WAVER_K:
            del self._on_their_way_c[0]
        return moved_k, is_ours

    def _explains(self, old_c: float, new_c: float) -> bool:
        sent_c = self._on_their_way_c
        for tolerance_k in (WAVER_K, ROUNDING_K):
            for index, value_c in enumerate(sent_c):
                if abs(value_c - new_c) <= tolerance_k:
                    del sent_c[: index + 1]  # writes arrive in order
                    self.has_moved, self.is_returning = not sent_c, False
                    return True
        if self.is_returning:
            self.is_returning = False
            return True
        if any(min(old_c, value_c) < new_c < max(old_c, value_c) for value_c in sent_c):
            self._limits_c[new_c > old_c] = new_c
            return True
        return False

    def gap_k(self, wanted_c: float) -> float:
        return 0.0 if self.shown_c is None else abs(wanted_c - self.shown_c)

    def is_at_limit(self, wanted_c: float) -> bool:
        if self.shown_c is None:
            return False
        return abs(self._limits_c.get(wanted_c > self.shown_c, math.inf) - self.shown_c) <= WAVER_K

    def fails(self, wanted_c: float) -> bool:
        """A limit of its own is no fault if it errs towards comfort, as a lowest set-point does."""
        if self.shown_c is None or self.gap_k(wanted_c) <= ROUNDING_K:
            return False
        return not self.is_at_limit(wanted_c) or self.comfort * (wanted_c - self.shown_c) > 0


class Turns:
    """What its dial was turned to lately. They are kept in `path`, so that a turn outlives a restart."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._turns = self._read()

    def add(self, setpoints: Setpoints, now_s: float) -> None:
        recent = [turn for turn in self._turns[-MOST_TURNS:] if 0 <= now_s - turn[0] < 8 * DAY_S]
        self._turns = [*recent, (now_s, setpoints)]
        self._write()

    def latest(self, now_s: float) -> Setpoints | None:
        """A turn wins for a day at most."""
        return next((turned for at_s, turned in self._turns[-1:] if 0 <= now_s - at_s <= DAY_S), None)

    def follow_a_programme(self, now_s: float, within_s: float) -> bool:
        """Whether a recent one had come before, with the same value at the same time on other days."""
        for at_s, turned in self._turns:
            if abs(now_s - at_s) < PROGRAMME_DAYS * DAY_S:
                alike_s = (at_s - other_s for other_s, other in self._turns if other == turned)
                days = {round(s / DAY_S) for s in alike_s if abs(math.remainder(s, DAY_S)) <= within_s}
                if len(days) >= PROGRAMME_DAYS:
                    return True
        return False

    def _read(self) -> list[tuple[float, Setpoints]]:
        try:
            saved = json.loads(self._path.read_bytes()) if self._path and self._path.exists() else None
            return [
                (float(at_s), Setpoints(*(None if c is None else float(c) for c in values_c)))
                for at_s, *values_c in (saved["turns"] if saved and saved["version"] == VERSION else [])
            ]
        except (OSError, ValueError, KeyError, TypeError) as error:
            log.warning("%s cannot be read (%r), so the dial is taken to be unturned.", self._path, error)
            return []

    def _write(self) -> None:
        if self._path is None:
            return
        turns = [[at_s, turned.heating_c, turned.cooling_c] for at_s, turned in self._turns]
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.with_suffix(".draft").write_text(json.dumps({"version": VERSION, "turns": turns}))
            self._path.with_suffix(".draft").replace(self._path)
        except OSError as error:  # control goes on, and only a restart would lose the turn
            log.debug("%s cannot be written: %s", self._path, error)
