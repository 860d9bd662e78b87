"""A zone's own history, in half hours, from what each cycle saw."""

from typing import Any, NamedTuple

import numpy as np

from ems.models.thermal_fit import RoomLog
from ems.models.thermal_learner import HISTORY_S
from ems.series import Floats

ROW_S = 1800.0
MOST_ROWS = round(HISTORY_S / ROW_S)


class ZoneSample(NamedTuple):
    """NaN is unknown. All but the first are means since the last cycle."""

    air_c: float
    outdoor_c: float
    sun_w_m2: float
    occupied: float
    heat_w: float
    """Thermal, and negative for cooling."""
    meter_w: float
    """What the meter that it shares with other zones, or else the grid's, shows beyond all other assets."""


class ZoneLog:
    def __init__(self) -> None:
        self.rows = np.zeros((0, len(ZoneSample._fields)))
        """Each has the air at its start, and the other fields' means."""
        self._next_row = -1
        """The number of the row that is being filled, counted from 1970."""
        self._open, self._covered_s = np.full(len(ZoneSample._fields), np.nan), 0.0
        self._last_s = self._last_c = np.nan

    @property
    def start_s(self) -> Floats:
        return ROW_S * np.arange(self._next_row - len(self.rows), self._next_row, dtype=np.float64)

    def room_log(self) -> RoomLog:
        return RoomLog(self.start_s, *self.rows.T[:5])

    def add(self, start_s: float, end_s: float, sample: ZoneSample) -> None:
        before_c = self._last_c if start_s == self._last_s else np.nan
        self._last_s, self._last_c, time_s = end_s, sample.air_c, start_s
        while time_s < end_s:
            row = int(time_s // ROW_S)
            if row < self._next_row:
                return  # the clock was set back
            if row > self._next_row:
                self._close(row)
                self._open[0] = before_c + (sample.air_c - before_c) * (time_s - start_s) / (end_s - start_s)
            seconds = min(end_s, (row + 1) * ROW_S) - time_s
            self._open[1:] += np.array(sample[1:]) * seconds / ROW_S
            self._covered_s += seconds
            time_s += seconds

    def _close(self, next_row: int) -> None:
        if self._next_row >= 0:
            added = np.full((min(next_row - self._next_row, MOST_ROWS + 1), len(self._open)), np.nan)
            if self._covered_s > ROW_S - 1:
                added[0] = self._open
            self.rows = np.vstack([self.rows, added])[-MOST_ROWS:]
        self._next_row, self._open, self._covered_s = next_row, np.zeros(len(self._open)), 0.0

    def memory(self) -> dict[str, Any]:
        columns = [
            [None if np.isnan(value) else value for value in column]
            for column in self.rows.T.round(2).tolist()
        ]
        return {"next_row": self._next_row, **dict(zip(ZoneSample._fields, columns, strict=True))}

    def restore(self, memory: dict[str, Any]) -> None:
        rows = np.array([memory[name] for name in ZoneSample._fields], dtype=float).T
        self.rows, self._next_row = rows[-MOST_ROWS:], int(memory["next_row"])
