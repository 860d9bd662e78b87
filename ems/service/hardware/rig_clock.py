"""The clock that a running `ems rig` shares with the daemon, through a file in the state folder."""

import fcntl
import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ems.clock import Clock, ScaledClock, SystemClock
from ems.errors import InputError
from ems.series import iso
from ems.site import Site

FILE_NAME, VERSION = "rig-clock.json", 1
FILE_BYTES = 200
# What a daemon needs, after its first word, to reach the safe state and make its first plan.
HEAD_START_REAL_S = 3.0


class RigClock(ScaledClock):
    """It stands at `start_s` until the rig calls `begin`, so that no time passes while a daemon starts."""

    def __init__(self, site: Site, start_s: float, speed: float) -> None:
        super().__init__(start_s, speed)
        self._path = site.state_dir / FILE_NAME
        self.running = False
        self._leads = False

    def now(self) -> float:
        if not (self.running or self._leads) and (anchor_s := _read(self._path).get("anchor_s")):
            self.anchor_s, self.running = anchor_s, True
        return max(super().now(), self.start_s) if self.running else self.start_s

    def begin(self) -> None:
        if not self.running:
            self.anchor_s, self.running = time.time() + HEAD_START_REAL_S, True
            self._write()

    @contextmanager
    def shared(self) -> Iterator[None]:
        """The file stays locked while the rig lives, so one that a killed rig left behind is ignored."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a") as file:
            for _ in range(5):  # a command that is looking for a rig holds the lock for an instant
                if _lock(file.fileno(), fcntl.LOCK_EX):
                    break
                time.sleep(0.02)
            else:
                raise InputError(f"Another rig is running this site, and holds {self._path}. Stop it first.")
            self._leads = True
            self._write()
            yield

    def _write(self) -> None:
        anchor_s = self.anchor_s if self.running else None
        fields = {"version": VERSION, "start_s": self.start_s, "speed": self.speed, "anchor_s": anchor_s}
        # One write of a fixed length, in place: replacing the file would drop its lock.
        with self._path.open("r+") as file:
            file.write(json.dumps(fields).ljust(FILE_BYTES))
            file.truncate()


def site_clock(site: Site) -> Clock:
    """The clock of the rig that is serving this site, which it says, or else the system's."""
    path = site.state_dir / FILE_NAME
    try:
        with path.open() as file:
            if _lock(file.fileno(), fcntl.LOCK_SH):
                return SystemClock()
    except OSError:
        return SystemClock()
    fields = _read(path)
    if fields.get("version") != VERSION:
        raise InputError(f"{path}: the rig that is running is of another version. Restart it.")
    clock = RigClock(site, fields["start_s"], fields["speed"])
    print(f"Following the rig's clock: {iso(clock.now(), site.tz)}, at {clock.speed:g}x.", file=sys.stderr)
    return clock


def _lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _read(path: Path) -> dict[str, float]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
