"""What an earlier run left behind. It is only read, so it serves on a full or read-only disk too."""

import json
import sqlite3
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ems.service.history import schema
from ems.service.history.backfill import Backfill, backfill
from ems.service.history.database import DiskError, is_damage, open_to_read, stand_in_path
from ems.service.history.rows import CycleRow
from ems.service.history.sums import is_sound
from ems.site import Site

RECENT_CYCLES = 2000
RECENT_REPLIES = 2000


@dataclass
class Saved:
    state: dict[str, Any] = field(default_factory=dict)
    replies: dict[str, Any] = field(default_factory=dict)
    """By command id, oldest first."""
    cycles: list[CycleRow] = field(default_factory=list)
    days: dict[str, Any] = field(default_factory=dict)
    backfill: Backfill | None = None
    """For a history that has no daily totals yet."""
    state_problem: str | None = None
    """Why `state` could not be read, if so."""
    damaged: bool = False


def read_saved(path: Path, site: Site) -> Saved:
    """As much as can be read."""
    saved = Saved()
    try:
        _read_into(saved, path, site)
    except DiskError as error:
        saved.state_problem, saved.damaged = f"{path} cannot be read ({error})", is_damage(error)
    return saved


def _read_into(saved: Saved, path: Path, site: Site) -> None:
    if not path.is_file():
        return
    with closing(open_to_read(path)) as connection:
        if schema.is_newer(connection):
            try:
                saved.state = _decoded(connection.execute("SELECT key, json FROM state").fetchall())
            except sqlite3.Error as error:
                saved.state_problem = f"{path} cannot be read ({error})"
            _read_into(saved, stand_in_path(path), site)
        elif schema.version_of(connection):
            saved.state |= _decoded(connection.execute("SELECT key, json FROM state").fetchall())
            # Damage to the rest does not put the orders in doubt. The first write finds it too.
            with suppress(sqlite3.Error):
                saved.replies = _decoded(_latest(connection, "commands", "command_id, reply", RECENT_REPLIES))
            with suppress(sqlite3.Error):
                columns = schema.select_list(connection, "cycles", CycleRow._fields)
                saved.cycles = [
                    CycleRow(*row) for row in _latest(connection, "cycles", columns, RECENT_CYCLES)
                ]
            with suppress(sqlite3.Error):
                days = _decoded(connection.execute("SELECT day, json FROM totals").fetchall())
                saved.days = {day: sums for day, sums in days.items() if is_sound(sums)}
            # The accounts are first written in one transaction with the days that were filled in.
            if "accounts" not in saved.state and not saved.days:
                with suppress(sqlite3.Error):
                    saved.backfill = backfill(connection, site, saved.state.get("totals"))


def _latest(connection: sqlite3.Connection, table: str, columns: str, count: int) -> list[Any]:
    return connection.execute(f"SELECT {columns} FROM {table} ORDER BY id DESC LIMIT ?", [count]).fetchall()[
        ::-1
    ]


def _decoded(pairs: list[Any]) -> dict[str, Any]:
    """A value that is not JSON stays as text, for whoever restores it to refuse."""
    decoded = dict(pairs)
    for key, text in decoded.items():
        with suppress(ValueError, TypeError):
            decoded[key] = json.loads(text)
    return decoded
