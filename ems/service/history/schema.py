"""The database's layout. To change it, append a migration: never edit one that has been released."""

import sqlite3
from collections.abc import Iterable

# Samples are nearly all of the file, so they hold small whole numbers. The view `readings` gives true units.
# AUTOINCREMENT keeps ids rising once old rows are gone, which the InfluxDB copy's cursor relies on.
# Every later version must keep `state` readable, so that a downgrade still finds the mode.
_VERSION_1 = """
CREATE TABLE state (key TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE copied (destination TEXT, source TEXT, last_id INTEGER, PRIMARY KEY (destination, source));
CREATE TABLE words (id INTEGER PRIMARY KEY, word TEXT NOT NULL UNIQUE);
CREATE TABLE cycles (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time_s REAL NOT NULL, mode TEXT, following TEXT,
    pv_w REAL, load_w REAL, storage_w REAL, grid_w REAL, measured_grid_w REAL, planned_grid_w REAL,
    import_price REAL, export_price REAL, price_estimated INTEGER, soc REAL
);
CREATE INDEX cycles_by_time ON cycles (time_s);
CREATE TABLE samples (
    cycle INTEGER, name INTEGER, kind INTEGER, reason INTEGER, is_on INTEGER,
    power_dw INTEGER, setpoint_dw INTEGER, soc_bp INTEGER, health_bp INTEGER, temperature_cc INTEGER,
    PRIMARY KEY (cycle, name)
) WITHOUT ROWID;
CREATE VIEW readings AS
    SELECT cycle, time_s, n.word AS name, k.word AS kind, r.word AS reason, is_on,
        power_dw / 1e1 AS power_w, setpoint_dw / 1e1 AS setpoint_w, soc_bp / 1e4 AS soc,
        health_bp / 1e4 AS health, temperature_cc / 1e2 AS temperature_c
    FROM cycles CROSS JOIN samples ON cycle = cycles.id
    CROSS JOIN words n ON n.id = samples.name CROSS JOIN words k ON k.id = samples.kind
    CROSS JOIN words r ON r.id = samples.reason;
CREATE TABLE plans (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time_s REAL NOT NULL,
    status TEXT, cost REAL, breaches TEXT, steps BLOB
);
CREATE INDEX plans_by_time ON plans (time_s);
CREATE TABLE alarms (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time_s REAL NOT NULL, alarm TEXT, event TEXT, message TEXT
);
CREATE INDEX alarms_by_time ON alarms (time_s);
CREATE TABLE commands (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time_s REAL NOT NULL,
    command_id TEXT, origin TEXT, command TEXT, reply TEXT
);
CREATE INDEX commands_by_time ON commands (time_s);
"""

# From here on a cycle's powers are the measured ones, and its energies are those since the cycle before.
# `reasons` has a row for each change of an asset's reason or of its figures. `totals` has one for each local
# day, and is never pruned.
_VERSION_2 = """
ALTER TABLE cycles ADD COLUMN estimated TEXT;
ALTER TABLE cycles ADD COLUMN decided_storage_w REAL;
ALTER TABLE cycles ADD COLUMN decided_grid_w REAL;
ALTER TABLE cycles ADD COLUMN import_wh REAL;
ALTER TABLE cycles ADD COLUMN export_wh REAL;
ALTER TABLE cycles ADD COLUMN pv_wh REAL;
ALTER TABLE cycles ADD COLUMN load_wh REAL;
ALTER TABLE samples ADD COLUMN is_metered INTEGER;
DROP VIEW readings;
CREATE VIEW readings AS
    SELECT cycle, time_s, n.word AS name, k.word AS kind, r.word AS reason, is_on,
        power_dw / 1e1 AS power_w, setpoint_dw / 1e1 AS setpoint_w, soc_bp / 1e4 AS soc,
        health_bp / 1e4 AS health, temperature_cc / 1e2 AS temperature_c, is_metered
    FROM cycles CROSS JOIN samples ON cycle = cycles.id
    CROSS JOIN words n ON n.id = samples.name CROSS JOIN words k ON k.id = samples.kind
    CROSS JOIN words r ON r.id = samples.reason;
CREATE TABLE reasons (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time_s REAL NOT NULL, name TEXT, reason TEXT, text TEXT
);
CREATE INDEX reasons_by_time ON reasons (time_s);
CREATE INDEX alarms_by_alarm ON alarms (alarm, id);
CREATE TABLE sessions (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time_s REAL NOT NULL,
    name TEXT, charger TEXT, driver TEXT, arrival_s REAL, energy_kwh REAL, cost REAL
);
CREATE INDEX sessions_by_time ON sessions (time_s);
CREATE TABLE totals (day TEXT PRIMARY KEY, json TEXT NOT NULL)
"""

MIGRATIONS = [_VERSION_1, _VERSION_2]
"""The one at index N takes a file from version N to N + 1. Version 0 is an empty file."""


def version_of(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA user_version").fetchone()[0])


def is_newer(connection: sqlite3.Connection) -> bool:
    return version_of(connection) > len(MIGRATIONS)


def columns_of(connection: sqlite3.Connection, table: str) -> set[str]:
    """None, if the file's version has no such table."""
    return {name for (name,) in connection.execute("SELECT name FROM pragma_table_info(?)", [table])}


def select_list(connection: sqlite3.Connection, table: str, columns: Iterable[str]) -> str:
    """For a file that is only read, and so may be of an older version. What it lacks is NULL."""
    known = columns_of(connection, table)
    return ", ".join(column if column in known else "NULL" for column in columns)


def migrate(connection: sqlite3.Connection) -> None:
    """Each step is one transaction, so a file that is cut off halfway stays at the version before."""
    for version in range(version_of(connection), len(MIGRATIONS)):
        connection.executescript(
            f"BEGIN IMMEDIATE; {MIGRATIONS[version]}; PRAGMA user_version = {version + 1}; COMMIT;"
        )
