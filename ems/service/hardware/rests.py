"""Keeps a compressor's rest when control ends: its safe state waits until the rest is over."""

import asyncio
import json
import logging
from collections.abc import Mapping
from pathlib import Path

from ems.clock import Clock
from ems.service.hardware.station import Station

log = logging.getLogger(__name__)

FILE_NAME, VERSION = "rests.json", 1
# A stop waits no longer. A compressor's pressures have evened out by then, and systemd allows 15 minutes.
LONGEST_WAIT_S = 600.0
LOOK_REAL_S, WRITE_REAL_S = 0.5, 20.0


class Rests:
    """When each asset was stopped is kept in `path`, for `ems release` and for the next daemon."""

    def __init__(self, rests_s: Mapping[str, float], clock: Clock, path: Path | None) -> None:
        self._rests_s, self._clock, self._path = rests_s, clock, path
        self._stopped_s = self._read() if rests_s else {}
        self._waiting: dict[Station, asyncio.Task[None]] = {}

    def note_command(self, station: Station, power_w: float | None) -> None:
        """It takes the place of a safe state that was waiting."""
        if waiting := self._waiting.pop(station, None):
            waiting.cancel()
        if station.name in self._rests_s and (power_w == 0) != (station.name in self._stopped_s):
            if self._stopped_s.pop(station.name, None) is None:
                self._stopped_s[station.name] = self._clock.now()
            self._write()

    def _left_s(self, station: Station) -> float:
        rest_s = self._rests_s.get(station.name, 0.0)
        rested_s = self._clock.now() - self._stopped_s.get(station.name, float("-inf"))
        return rest_s - rested_s if 0 <= rested_s < rest_s else 0.0

    def defers(self, station: Station) -> bool:
        """Called on release. If True, this makes the station safe once its rest is over."""
        if not any(actuator.safe_state in ("on", "release") for actuator in station.actuators):
            return False
        left_s = self._left_s(station)
        self.note_command(station, 0.0 if left_s else None)
        if left_s:
            log.warning("%s rests for %.0f s more, and then takes its safe state.", station.name, left_s)
            self._waiting[station] = asyncio.create_task(self._make_safe_after(station, left_s))
        return bool(left_s)

    async def _make_safe_after(self, station: Station, seconds: float) -> None:
        await self._clock.sleep(seconds)
        self._stopped_s.pop(station.name, None)
        self._write()
        for actuator in station.actuators:
            actuator.make_safe()
        if writes := [actuator.task for actuator in station.actuators if actuator.task]:
            await asyncio.wait(writes, timeout=WRITE_REAL_S)

    async def finish(self) -> None:
        """Returns when all are safe. It does not wait on a clock that stands still."""
        for station, waiting in list(self._waiting.items()):
            if self._left_s(station) > LONGEST_WAIT_S:
                waiting.cancel()
                self._waiting[station] = asyncio.create_task(self._make_safe_after(station, LONGEST_WAIT_S))
        while pending := [task for task in self._waiting.values() if not task.done()]:
            before_s = self._clock.now()
            await asyncio.wait(pending, timeout=LOOK_REAL_S)
            if self._clock.now() == before_s and not self._clock.lockstep:
                return

    def cancel(self) -> None:
        for waiting in self._waiting.values():
            waiting.cancel()

    def _read(self) -> dict[str, float]:
        try:
            saved = json.loads(self._path.read_bytes()) if self._path and self._path.exists() else None
            known = saved["stopped_s"] if saved and saved["version"] == VERSION else {}
            return {name: float(time_s) for name, time_s in known.items() if name in self._rests_s}
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            log.warning("%s cannot be read (%r), so no rest is taken to be under way.", self._path, error)
            return {}

    def _write(self) -> None:
        if self._path is None:
            return
        try:
            draft = self._path.with_suffix(".draft")
            draft.parent.mkdir(parents=True, exist_ok=True)
            draft.write_text(json.dumps({"version": VERSION, "stopped_s": self._stopped_s}))
            draft.replace(self._path)
        except OSError as error:  # control goes on, and only a crash would lose the rest
            log.debug("%s cannot be written: %s", self._path, error)
