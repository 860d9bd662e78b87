"""The stored format: old files, newer files, damaged files, and retention."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from ems.control.orders import ChargeBy, ForceOutlet, LimitImport, SetObjective, SetReserve
from ems.errors import InputError
from ems.service.history import schema
from ems.service.history.database import Database, prune
from tests.records.running import (
    EQUIPMENT,
    MONDAY_S,
    at,
    exported,
    put_together,
    query,
    running,
    until,
    write_site,
)

HOURLY = "[control]\nstep_minutes = 60\nhorizon_hours = 4\nfollow_seconds = 900"
NOON_S = at("2025-03-10T12:00+01:00")


@pytest.fixture
def site_file(tmp_path):
    return write_site(tmp_path, EQUIPMENT, HOURLY)


@pytest.fixture
def file(tmp_path):
    """A history of version 1."""
    path = tmp_path / ".ems/test/history.sqlite"
    path.parent.mkdir(parents=True)
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(Path(__file__).with_name("version-1.sql").read_text(encoding="utf-8"))
    return path


async def test_a_version_1_file_is_restored_continued_and_exported(site_file, file, caplog):
    period = {"from_s": at("2025-03-10T09:00+01:00"), "until_s": at("2025-03-13T09:00+01:00")}
    async with running(site_file, NOON_S) as run:
        assert run.daemon.orders.mode == "safe"
        assert run.daemon.orders.overrides == (
            ForceOutlet(id="a", target="a/#", on=True, **period),
            ChargeBy(id="b", target="room", soc=0.9, **period | {"until_s": at("2025-03-12T09:00+01:00")}),
            SetReserve(id="c", target="bank", soc_min=0.4, **period),
            SetObjective(id="d", objective="autonomy", **period),
            LimitImport(id="e", limit_w=3000, **period),
        )
        assert run.history.meters()["import_kwh"] == pytest.approx(1.839, abs=1e-3)
        assert (await run.command("mode", id="f", mode="auto"))["repeated"]
    assert "saved" not in caplog.text
    assert query(file, "PRAGMA user_version") == [(len(schema.MIGRATIONS),)]
    rows = exported(site_file)
    assert [rows[2][key] for key in ("time", "grid_w")] == ["2025-03-10T07:00:00+01:00", "1571.4"]
    assert rows[-1]["time"] == "2025-03-10T12:00:00+01:00"
    eight = ("--from", "2025-03-10T08:00", "--to", "2025-03-10T09:00")
    readings = {row["name"]: row for row in exported(site_file, "--table", "readings", *eight)}
    assert (readings["bank"]["power_w"], readings["bank"]["soc"]) == ("957.7", "0.9549")
    assert readings["tank"]["temperature_c"] == "49.18"
    steps = exported(site_file, "--table", "plans", *eight)
    assert [(step["start"][11:16], step["import_price"]) for step in steps] == [
        (start, "0.3") for start in ("08:00", "09:00", "10:00", "11:00")
    ]
    assert [row["command_id"] for row in exported(site_file, "--table", "commands")] == list("abcdef")
    assert exported(site_file, "--table", "alarms")[0]["message"] == "A made-up alarm."


def test_a_migration_that_fails_leaves_the_version_before(file, monkeypatch):
    version, step = len(schema.MIGRATIONS), "ALTER TABLE cycles ADD COLUMN co2 REAL"
    monkeypatch.setattr(schema, "MIGRATIONS", [*schema.MIGRATIONS, f"{step}; DROP TABLE missing"])
    database = Database(file)
    with pytest.raises(sqlite3.OperationalError):
        database.use(schema.version_of)
    assert query(file, "PRAGMA user_version") == [(version,)]
    schema.MIGRATIONS[-1] = step
    assert database.use(schema.version_of) == version + 1
    assert query(file, "SELECT count(*), count(co2) FROM cycles") == [(5, 0)]
    database.close()


async def test_a_newer_file_is_refused_and_left_as_it_is(site_file, file):
    query(file, "PRAGMA user_version = 99")
    before = file.read_bytes()
    with pytest.raises(InputError, match="from a newer release"):
        exported(site_file)
    async with running(site_file, NOON_S) as run:
        await until(lambda: "history:file" in run.alarms)
        assert "from a newer release" in run.alarms["history:file"].message
        assert (run.daemon.orders.mode, len(run.daemon.orders.overrides)) == ("safe", 5)
        assert "warning" not in await run.command("mode", mode="auto")
    orders = put_together(site_file, NOON_S).daemon.orders
    assert (orders.mode, len(orders.overrides)) == ("auto", 5)
    assert exported(site_file)[0]["time"] == "2025-03-10T12:00:00+01:00"
    assert file.read_bytes() == before


@pytest.mark.parametrize("saved", ['{"version": 99, "mode": "auto"}', "{cut of"])
async def test_orders_that_are_not_understood_mean_safe_mode_and_are_kept(site_file, file, saved):
    query(file, "UPDATE state SET json = ? WHERE key = 'orders'", saved)
    async with running(site_file, NOON_S) as run:
        assert run.daemon.record.mode == "safe"
        assert "Set them again" in run.alarms["history:orders"].message
        await run.command("mode", mode="auto")
        assert "history:orders" not in run.alarms
    ((kept,),) = query(file, "SELECT json FROM state WHERE key = 'orders.unread'")
    assert saved.replace(" ", "") in kept.replace(" ", "")


@pytest.mark.parametrize("damage", [lambda data: b"x" * 200 + data[200:], lambda data: data[:6000]])
async def test_a_damaged_file_is_set_aside_and_control_goes_on(site_file, file, damage):
    file.write_bytes(damaged := damage(file.read_bytes()))
    (earlier := Path(f"{file}.damaged-1")).write_text("from last time")
    with pytest.raises(InputError, match="cannot be read"):
        exported(site_file)
    async with running(site_file, NOON_S) as run:
        await run.steps(2)
        await until(lambda: "history:file" in run.alarms)
        assert "history.sqlite.damaged-2" in run.alarms["history:file"].message
        assert "mode and overrides are lost" in run.alarms["history:orders"].message
        assert run.daemon.record.mode == "safe"
    assert put_together(site_file, NOON_S).daemon.orders.mode == "safe"
    assert Path(f"{file}.damaged-2").read_bytes() == damaged
    assert earlier.read_text() == "from last time"
    assert query(file, "SELECT count(*) FROM cycles") == [(run.daemon.cycles,)]


async def test_orders_outlive_damage_to_the_rest_of_the_file(site_file, file):
    ((page, size),) = query(
        file, "SELECT rootpage, page_size FROM sqlite_master, pragma_page_size WHERE name = 'cycles'"
    )
    with file.open("r+b") as stream:
        stream.seek((page - 1) * size)
        stream.write(b"\xff" * size)
    async with running(site_file, NOON_S) as run:
        await until(lambda: "history:file" in run.alarms)
    assert Path(f"{file}.damaged-1").exists()
    orders = put_together(site_file, NOON_S).daemon.orders
    assert (orders.mode, len(orders.overrides)) == ("safe", 5)


async def test_retention_bounds_the_file_and_a_shorter_one_shrinks_it(tmp_path):
    async def run_for(days, from_day, keep_days):
        site_file = write_site(tmp_path, HOURLY, f"[history]\nkeep_days = {keep_days}")
        async with running(site_file, MONDAY_S + from_day * 86400) as run:
            for step in range(24 * days):
                run.daemon.alarms.set("flapping", "x" * 2000 if step % 2 else None)
                await run.steps(1)
                await run.history.writer.flush()
        ((learnt,),) = query(run.file, "SELECT length(json) FROM state WHERE key = 'forecaster'")
        kept_days = [
            query(run.file, f"SELECT (max(time_s) - min(time_s)) / 86400 FROM {table}")[0][0]
            for table in ("cycles", "plans", "alarms")
        ]
        assert kept_days == pytest.approx([keep_days] * 3, abs=0.3)
        assert query(run.file, "SELECT count(*) FROM samples") == query(
            run.file, "SELECT 5 * count(*) FROM cycles"
        )
        return sum(path.stat().st_size for path in run.file.parent.glob("history*")) - learnt

    full = await run_for(4, from_day=0, keep_days=3)
    # Without retention, it would more than double.
    assert await run_for(8, from_day=4, keep_days=3) < 1.15 * full
    assert await run_for(1, from_day=12, keep_days=1) < 0.6 * full


def test_one_wrong_reading_of_the_clock_deletes_nothing(site_file, file):
    site, wrong_s = put_together(site_file).daemon.site, at("2099-01-01T00:00Z")
    query(file, "INSERT INTO cycles (time_s) VALUES (?)", wrong_s)
    with closing(sqlite3.connect(file)) as connection, connection:
        schema.migrate(connection)
        prune(connection, site, wrong_s)
    assert query(file, "SELECT count(*) FROM cycles") == [(6,)]
