"""Notices a grid meter that keeps answering with the same value while the building changes."""

from collections.abc import Mapping

from ems.alarms import Alarms

ALARM = "frozen:grid.meter"
MOVED_W = 50.0
CYCLES = 3


class FrozenMeterWatch:
    """Zero proves nothing: a meter may not count exports, and a battery may be holding it there."""

    def __init__(self, alarms: Alarms) -> None:
        self._alarms = alarms
        self._grid_w: float | None = None
        self._drawn_w: Mapping[str, float] = {}
        self._contradictions = 0

    def note(self, grid_w: float | None, drawn_w: Mapping[str, float]) -> None:
        """Once a cycle. `drawn_w` is what each other meter shows, with PV negative."""
        if grid_w is None:
            return
        if grid_w != self._grid_w or grid_w == 0:
            self._grid_w, self._drawn_w, self._contradictions = grid_w, drawn_w, 0
        elif abs(sum(w - self._drawn_w.get(name, w) for name, w in drawn_w.items())) > MOVED_W:
            self._contradictions += 1
        message = (
            f"grid.meter stays at {grid_w:g} W while the other meters move, so it is ignored. Restart it."
        )
        self._alarms.set(ALARM, message if self._contradictions >= CYCLES else None)

    def distrusts(self, grid_w: float | None) -> bool:
        return self._contradictions >= CYCLES and grid_w == self._grid_w
