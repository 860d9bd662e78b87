"""Restarts, kills and failing disks."""

import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing

import pytest

from ems.service.history import writer
from ems.service.history.database import open_to_read
from tests.records.running import EQUIPMENT, MONDAY_S, put_together, query, running, until, write_site
from tests.support import ROOT


async def test_mode_unexpired_overrides_and_meters_survive_a_restart(tmp_path):
    site_file = write_site(tmp_path)
    async with running(site_file) as run:
        await run.command("force", id="short", target="room", state="on", **{"for": "4h"})
        await run.command("force", id="long", target="a/#", state="off", **{"for": "2d"})
        await run.steps(30)
        await run.command("mode", mode="safe")
    meters = run.history.meters()
    assert meters["import_kwh"] > 0
    async with running(site_file, MONDAY_S + 5 * 3600) as run:
        assert run.daemon.record.mode == "safe"
        assert [override.id for override in run.daemon.orders.overrides] == ["long"]
        assert run.history.meters() == meters
        await run.command("mode", mode="auto")
        await run.steps(1)
        record = run.daemon.record.to_json(run.daemon.site.tz)
        laptop = record["assets"][0]["laptops"][2]
        assert (laptop["name"], laptop["on"], laptop["reason"]) == ("a/#", False, "operator")


async def test_an_asset_renamed_while_held_raises_an_alarm_that_names_it(tmp_path):
    def site_with(name):
        return write_site(tmp_path, EQUIPMENT.replace('name = "tank"', f'name = "{name}"'))

    async with running(site_with("tank")) as run:
        await run.command("force", id="repair", target="tank", state="off", **{"for": "2d"})
    for _ in range(2):
        async with running(site_with("boiler")) as run:
            assert "tank is held off" in run.alarms["override:tank"].message
            assert run.daemon.orders.overrides == ()
    async with running(site_with("tank")) as run:
        assert [override.id for override in run.daemon.orders.overrides] == ["repair"]
        assert "override:tank" not in run.alarms
    async with running(site_with("boiler")) as run:
        await run.command("acknowledge", alarm="override:tank")
        await run.steps(1)
        assert "override:tank" not in run.alarms
    assert put_together(site_with("tank")).daemon.orders.overrides == ()


async def test_a_dry_run_leaves_the_real_orders_alone(tmp_path):
    site_file = write_site(tmp_path)
    async with running(site_file, dry_run=True) as run:
        await run.command("mode", mode="safe")
    assert put_together(site_file).daemon.orders.mode == "auto"
    assert put_together(site_file, dry_run=True).daemon.orders.mode == "safe"


def one_life(parent, life, chance):
    """All that a daemon says before it is killed. Some die as they start, the others amid commands."""
    print(life, file=parent.stdin, flush=True)
    said = [json.loads(parent.stdout.readline())]
    replies = 0 if life % 5 == 0 else chance.randrange(1, 12)
    while sum("reply" in news for news in said) < replies:
        said.append(json.loads(parent.stdout.readline()))
        assert "crashed" not in said[-1], said[-1]
    time.sleep(chance.uniform(0, 0.02 if replies else 0.3))
    os.kill(said[0]["pid"], signal.SIGKILL)
    while "ended" not in said[-1]:
        said.append(json.loads(parent.stdout.readline()))
    assert said[-1]["ended"] == -signal.SIGKILL, said[-2:]
    return said


def test_fifty_kills_lose_no_acknowledged_order(tmp_path):
    site_file = write_site(tmp_path, "[history]\nkeep_days = 0.2")  # so that some die while deleting
    file, chance = tmp_path / ".ems/test/history.sqlite", random.Random(4)
    command = [sys.executable, "-m", "tests.records.victim", site_file]
    # The orders last acknowledged, and perhaps those of one command that got no reply.
    possible, acknowledged = [["auto", {}]], 0
    with subprocess.Popen(
        command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as parent:
        for life in range(50):
            for news in one_life(parent, life, chance):
                if "found" in news:
                    assert news["found"] in possible
                    assert news["alarms"] == []
                    possible = [news["found"]]
                elif "asking" in news:
                    possible.append(news["asking"])
                elif "reply" in news:
                    assert news["reply"]["ok"]
                    assert "not survive" not in news["reply"].get("warning", "")
                    possible, acknowledged = possible[-1:], acknowledged + 1
            if acknowledged:
                # Read-only, so that recovering the log is left to the next daemon.
                with closing(open_to_read(file)) as connection:
                    assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    orders = put_together(site_file).daemon.orders
    assert [orders.mode, {override.id: override.limit_w for override in orders.overrides}] in possible
    assert acknowledged >= 40
    assert not list(file.parent.glob("*damaged*"))


def test_a_full_or_read_only_disk_raises_an_alarm_and_loses_nothing(tmp_path):
    private = ["unshare", "--map-root-user", "--mount"]
    trial = [*private, "mount", "-t", "tmpfs", "tmpfs", tmp_path]
    if not shutil.which("unshare") or subprocess.run(trial, capture_output=True, check=False).returncode:
        pytest.skip("needs a private mount namespace")
    command = [*private, sys.executable, "-m", "tests.records.bad_disk", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    full, read_only = done.stdout.splitlines()
    assert "disk is full" in full
    assert "cannot be written" in read_only


async def test_a_long_failure_keeps_the_newest_records_and_the_orders(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "MOST_WEIGHT", 500)
    (obstacle := tmp_path / ".ems").write_text("A file stands where the state folder should be.")
    site_file = write_site(tmp_path)
    async with running(site_file) as run:
        assert (
            "not survive" in (await run.command("limit", id="kept", import_w=900, **{"for": "2d"}))["warning"]
        )
        await run.steps(100)
        await run.history.writer.flush()
        assert run.daemon.record.following == "plan"
        assert "oldest unsaved records are being lost" in run.alarms["history"].message
        obstacle.unlink()
        await until(lambda: "history" not in run.alarms)
    ((count, last_s),) = query(run.file, "SELECT count(*), max(time_s) FROM cycles")
    assert count < 100
    assert last_s == MONDAY_S + 100 * 360
    assert [override.id for override in put_together(site_file).daemon.orders.overrides] == ["kept"]
