"""Sparing a device's settings: write only what differs, count each write, and keep what must be put back.

Many devices keep their settings in flash, which wears. `device` and `setting` are a driver's own short
names, such as "unit 1" and "ChaGriSet". They are labels in the metrics, and keys on disk.
"""

import json
import logging
import os
from collections import Counter
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

from ems.devices import DeviceError, DriverContext, WrittenSetting

VERSION = 1

T = TypeVar("T")
log = logging.getLogger(__name__)


class Writes:
    """One link's. The constructor opens nothing. Without a state folder, originals stay in memory."""

    def __init__(self, context: DriverContext) -> None:
        self._link = context.name
        self._path = context.state_dir and context.state_dir / f"restore-{quote(context.name, safe='')}.json"
        self._kept: dict[str, dict[str, Any]] | None = None
        self.counts: Counter[WrittenSetting] = Counter()

    def count(self, device: str, setting: str) -> None:
        self.counts[WrittenSetting(self._link, device, setting)] += 1

    async def change(
        self, device: str, setting: str, present: T, wanted: T, write: Callable[[T], Awaitable[object]]
    ) -> None:
        """Write and count `wanted` if it differs, once `present` is kept for `restore`."""
        if present != wanted:
            self.keep(device, setting, present)
            self.count(device, setting)
            await write(wanted)

    async def restore(
        self, device: str, setting: str, present: T, write: Callable[[T], Awaitable[object]]
    ) -> None:
        """Put back what was kept, if anything was. After a failed write it stays kept."""
        original = self.originals(device).get(setting, present)
        if original != present:
            self.count(device, setting)
            await write(original)
        self.forget(device, setting)

    def originals(self, device: str) -> dict[str, Any]:
        """What its settings were before this process, or one that died, changed them."""
        return dict(self._load().get(device, {}))

    def keep(self, device: str, setting: str, original: Any) -> None:
        """Call it before the change. The first value stays: a later one is our own. It must fit JSON."""
        if setting not in (its := self.originals(device)):
            self._store(self._load() | {device: its | {setting: original}})

    def forget(self, device: str, setting: str) -> None:
        if setting in (its := self.originals(device)):
            del its[setting]
            self._store({name: kept for name, kept in (self._load() | {device: its}).items() if kept})

    def _load(self) -> dict[str, dict[str, Any]]:
        if self._kept is None:
            self._kept = _read(self._path) if self._path else {}
        return self._kept

    def _store(self, kept: dict[str, dict[str, Any]]) -> None:
        if self._path:
            _write(self._path, kept)
        self._kept = kept


def _read(path: Path) -> dict[str, dict[str, Any]]:
    try:
        content = json.loads(path.read_bytes())
        if content["version"] > VERSION:
            raise DeviceError(f"{path} is from a newer version of ems. Run `ems release` with that version.")
        return {device: {**settings} for device, settings in content["devices"].items()}
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except OSError as error:
        raise DeviceError(f"{path} cannot be read ({error.strerror}). Run as the daemon's user.") from None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return _set_aside(path)


def _set_aside(path: Path) -> dict[str, dict[str, Any]]:
    try:
        aside = path.replace(path.with_suffix(f".damaged-{path.stat().st_mtime_ns}"))
    except OSError as error:
        raise DeviceError(f"{path} is damaged, and cannot be moved ({error.strerror}). Remove it.") from None
    log.warning("%s is damaged, and is kept as %s. Check the settings of its devices.", path, aside.name)
    return {}


def _write(path: Path, kept: dict[str, dict[str, Any]]) -> None:
    """It must outlive a mains cut, so the file and its folder are both flushed."""
    draft = path.with_suffix(".new")
    try:
        if not kept:
            path.unlink(missing_ok=True)
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.unlink(missing_ok=True)  # it may be another user's
        with draft.open("w") as file:
            json.dump({"version": VERSION, "devices": kept}, file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        raise DeviceError(
            f"{path} cannot be written ({error.strerror}), and a setting is changed only once its old value "
            "is kept there. Free the disk, or correct the folder's rights."
        ) from None
