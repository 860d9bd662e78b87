"""What the daemon leaves for the unit's other commands, in systemd's runtime folder.

That folder is in memory, and only the service can read it. Outside systemd there is none, and nothing is
written. This module must stay quick to import.
"""

import json
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

log = logging.getLogger(__name__)

CREDENTIALS, RELOAD = "credentials", "reload.json"


class ReloadAnswer(NamedTuple):
    began_s: float
    """When the daemon began to read the site file, on the system's monotonic clock."""
    refusal: str | None


def runtime_dir() -> Path | None:
    first = os.environ.get("RUNTIME_DIRECTORY", "").partition(":")[0]
    return Path(first) if first else None


def _replace(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{path.name}.new")
    draft.touch(0o600)
    draft.write_bytes(content)
    draft.replace(path)


def keep_credentials() -> None:
    """systemd gives none to `ExecStopPost`, which needs them to reach the devices after a crash."""
    given, folder = os.environ.get("CREDENTIALS_DIRECTORY"), runtime_dir()
    if not (given and folder):
        return
    try:
        (folder / CREDENTIALS).mkdir(0o700, exist_ok=True)
        for path in Path(given).iterdir():
            _replace(folder / CREDENTIALS / path.name, path.read_bytes())
    except OSError as error:
        log.warning("No copy of the secrets is kept (%s), so a release after a crash may fail.", error)


def use_kept_credentials() -> None:
    if (folder := runtime_dir()) and (folder / CREDENTIALS).is_dir():
        os.environ["CREDENTIALS_DIRECTORY"] = str(folder / CREDENTIALS)


def answer_reload(began_s: float, refusal: str | None) -> None:
    if folder := runtime_dir():
        try:
            _replace(folder / RELOAD, json.dumps(ReloadAnswer(began_s, refusal)).encode())
        except OSError as error:
            log.warning("`systemctl reload` cannot be told the outcome (%s).", error)


def last_reload(folder: Path) -> ReloadAnswer | None:
    with suppress(OSError, ValueError, TypeError):
        return ReloadAnswer(*json.loads((folder / RELOAD).read_bytes()))
    return None
