"""One small JSON file of the cache: versioned, and replaced whole or not at all."""

import hashlib
import json
import logging
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

log = logging.getLogger(__name__)

VERSION = 1
T = TypeVar("T")


class CacheFile:
    def __init__(self, folder: Path, name: str, identity: object = "") -> None:
        """Another `identity`, such as another zone or roof, is another file. It is not written down."""
        digest = hashlib.sha256(f"{name}\n{identity}".encode()).hexdigest()[:12]
        self.path = folder / f"{re.sub(r'[^a-z0-9]+', '-', name.lower()).strip('-')[:40]}-{digest}.json"
        self._complained = False

    def read(self, understand: Callable[[dict[str, Any]], T]) -> T | None:
        """None if there is no file. One that is newer or damaged is set aside, and not overwritten."""
        try:
            saved = json.loads(self.path.read_bytes())
            if saved["version"] != VERSION:
                raise ValueError("another version")
            return understand(saved)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            self._complain(error)
        except (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError):
            self._set_aside()
        return None

    def write(self, content: dict[str, Any]) -> None:
        """A full or read-only disk costs the cache, and not the feed."""
        draft = None
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            handle, draft = tempfile.mkstemp(dir=self.path.parent, suffix=".part")
            with os.fdopen(handle, "w") as file:
                file.write(json.dumps({"version": VERSION, **content}, allow_nan=False))
                file.flush()
                os.fsync(handle)
            Path(draft).replace(self.path)
            self._complained = False
        except OSError as error:
            self._complain(error)
            if draft:
                Path(draft).unlink(missing_ok=True)

    def _set_aside(self) -> None:
        try:
            aside = self.path.replace(self.path.with_suffix(f".unread-{self.path.stat().st_mtime_ns}"))
            log.warning("%s is damaged or of another version. It is kept as %s.", self.path, aside.name)
        except OSError as error:
            self._complain(error)

    def _complain(self, error: OSError) -> None:
        if not self._complained:
            log.warning("%s: the cache cannot be used (%s). Check the disk.", self.path, error.strerror)
        self._complained = True
