"""The SQLite file. Everything here blocks, so the daemon calls it on the history's own thread."""

import itertools
import json
import os
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from ems.series import DAY_S
from ems.service.history import schema
from ems.service.history.rows import Entry, pack_steps
from ems.site import Site

T = TypeVar("T")

DiskError = (sqlite3.Error, OSError)
BUSY_S = 2.0
# Rows deleted at one go, so that a command never waits long behind retention.
PRUNED_AT_ONCE = 20_000
MOST_PLANS = 20_000
WAL_BYTES = 1 << 20


def history_path(site: Site, dry_run: bool) -> Path:
    return site.state_dir / ("history-dry-run.sqlite" if dry_run else "history.sqlite")


def stand_in_path(path: Path) -> Path:
    """What is used for as long as that file belongs to a newer release."""
    return path.with_suffix(f".v{len(schema.MIGRATIONS)}.sqlite")


def open_to_read(path: Path) -> sqlite3.Connection:
    """It needs no right to write, and never holds up a writer."""
    uri = f"{path.absolute().as_uri()}?mode=ro"
    connection = sqlite3.connect(uri, uri=True, timeout=BUSY_S)
    try:
        schema.version_of(connection)
    except sqlite3.Error as error:
        connection.close()
        log = Path(f"{path}-wal")
        if is_damage(error) or (log.exists() and log.stat().st_size):
            raise
        # The log's index cannot be made in this folder. With no log, the file is whole by itself.
        return sqlite3.connect(f"{uri}&immutable=1", uri=True)
    return connection


def is_damage(error: Exception) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class Database:
    """It opens when it is used, and again after a failure. No file that it cannot use is ever destroyed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notice: str | None = None
        """What became of a file that could not be used."""
        self.fresh_files = 0
        """How often it has turned to another file, which knows nothing of what was saved before."""
        self._connection: sqlite3.Connection | None = None
        self._words: dict[str, int] = {}

    def use(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """Runs it as one transaction. Raises one of `DiskError`."""
        try:
            connection = self._connection or self._open()
            with connection:
                return work(connection)
        except DiskError as error:
            self.close()
            if is_damage(error):
                self._set_aside(error)
            raise

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.close()

    def _open(self) -> sqlite3.Connection:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        connection = self._connection = sqlite3.connect(self.path, timeout=BUSY_S)
        if schema.is_newer(connection):
            self.close()
            newer, self.path = self.path, stand_in_path(self.path)
            self.notice = (
                f"{newer} is from a newer release, and is left alone. Records go to {self.path.name} "
                "until you upgrade predis-ems."
            )
            self.fresh_files += 1
            return self._open()
        if not schema.version_of(connection):
            connection.execute("PRAGMA auto_vacuum = FULL")  # the file shrinks as retention deletes
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")  # an acknowledged command outlives a power cut
        connection.execute(f"PRAGMA journal_size_limit = {WAL_BYTES}")
        connection.execute(f"PRAGMA wal_autocheckpoint = {WAL_BYTES // 4096}")
        schema.migrate(connection)
        self._words = dict(connection.execute("SELECT word, id FROM words"))
        return connection

    def _set_aside(self, error: Exception) -> None:
        names = (Path(f"{self.path}.damaged-{number}") for number in itertools.count(1))
        aside = next(name for name in names if not name.exists())
        # The log goes first: left behind, it would be replayed into the new file.
        for suffix in ("-wal", "-shm", ""):
            if os.path.lexists(f"{self.path}{suffix}"):
                Path(f"{self.path}{suffix}").rename(f"{aside}{suffix}")
        self.notice = (
            f"The history was damaged ({error}). It is kept as {aside}, and a new one is begun. "
            "Check the disk, the mode and the overrides."
        )
        self.fresh_files += 1

    def write(self, entries: Sequence[Entry], keyed: Mapping[tuple[str, str], Any]) -> None:
        """`keyed` holds JSON values, by table and key."""

        def work(connection: sqlite3.Connection) -> None:
            for entry in entries:
                self._insert(connection, entry)
            for (table, key), value in keyed.items():
                text = json.dumps(value, separators=(",", ":"))
                connection.execute(f"INSERT OR REPLACE INTO {table} VALUES (?, ?)", (key, text))

        self.use(work)

    def _insert(self, connection: sqlite3.Connection, entry: Entry) -> None:
        values = entry.values
        if entry.table == "plans":
            values = (*values[:-1], pack_steps(values[-1]))
        row = connection.execute(f"INSERT INTO {entry.table} VALUES (NULL{', ?' * len(values)})", values)
        samples = [
            (row.lastrowid, *(self._word(connection, word) for word in sample[:3]), *sample[3:])
            for sample in entry.samples
        ]
        connection.executemany(f"INSERT INTO samples VALUES (?{', ?' * 10})", sorted(samples))

    def _word(self, connection: sqlite3.Connection, word: str) -> int:
        if word not in self._words:
            self._words[word] = (
                connection.execute("INSERT INTO words VALUES (NULL, ?)", [word]).lastrowid or 0
            )
        return self._words[word]


def prune(connection: sqlite3.Connection, site: Site, now_s: float) -> bool:
    """Deletes some of what is too old. True if there may be more."""
    # The clock is believed only once it has held for a day's cycles, so one wrong reading deletes nothing.
    (held_s,) = connection.execute(
        "SELECT min(time_s) FROM (SELECT time_s FROM cycles ORDER BY id DESC LIMIT ?)",
        [int(DAY_S / site.step_s)],
    ).fetchone()
    now_s = now_s if held_s is None else min(now_s, held_s + DAY_S)
    keep = site.history
    days = dict.fromkeys(("cycles", "reasons", "alarms", "commands", "sessions"), keep.keep_days)
    days["plans"] = min(keep.keep_days, keep.keep_plans_days)
    most = max(1, PRUNED_AT_ONCE // (10 + len(site.assets) + sum(len(a.traits.members) for a in site.assets)))
    deleted = []
    for table, kept_days in days.items():
        old = f"SELECT id FROM {table} WHERE time_s < ? ORDER BY time_s LIMIT ?"
        limits = (now_s - kept_days * DAY_S, most)
        if table == "cycles":
            connection.execute(f"DELETE FROM samples WHERE cycle IN ({old})", limits)
        deleted.append(connection.execute(f"DELETE FROM {table} WHERE id IN ({old})", limits).rowcount)
    connection.execute("DELETE FROM plans WHERE id <= (SELECT max(id) FROM plans) - ?", [MOST_PLANS])
    return most in deleted
