"""`ems history`."""

import csv
import io
import json
from itertools import pairwise

import pytest

from ems.errors import InputError
from tests.records.running import ODD_NAMES, at, exported, running, write_site
from tests.support import run_ems


async def test_it_exports_while_the_daemon_runs_and_names_stay_text(tmp_path):
    site_file = write_site(tmp_path)
    async with running(site_file) as run:
        await run.command("force", id="=2+2", target="=1+1", state="on")
        await run.steps(2)
        await run.history.writer.flush()
        done = run_ems("history", site_file, "--table", "decisions", "--from", "2025-03-10T06:12")
    rows = list(csv.DictReader(io.StringIO(done.stdout)))
    assert [row["name"] for row in rows] == ["room", ODD_NAMES[0], "'=1+1", *ODD_NAMES[2:]]
    assert (rows[2]["is_on"], rows[2]["reason"]) == ("1", "operator")
    (command,) = exported(site_file, "--table", "commands")
    assert (command["command_id"], command["origin"]) == ("'=2+2", "test")
    assert json.loads(command["command"])["target"] == "=1+1"


@pytest.mark.parametrize(
    ("day", "after", "hours", "twos"),
    [("2025-03-30", "2025-03-31", 23, []), ("2025-10-26", "2025-10-27", 25, ["+02:00", "+01:00"])],
)
async def test_a_day_with_a_clock_change_is_stored_whole(tmp_path, day, after, hours, twos):
    site_file = write_site(tmp_path, "[control]\nstep_minutes = 60\nfollow_seconds = 900")
    async with running(site_file, at(f"{day}T00:00{'+01:00' if hours == 23 else '+02:00'}") - 7200) as run:
        await run.steps(28)
    times = list(dict.fromkeys(row["time"] for row in exported(site_file, "--from", day, "--to", after)))
    assert len(times) == hours
    assert {at(later) - at(earlier) for earlier, later in pairwise(times)} == {3600}
    assert [time[-6:] for time in times if "T02:" in time] == twos
    steps = exported(site_file, "--table", "plans", "--to", day)
    assert {at(step["end"]) - at(step["start"]) for step in steps} == {3600}
    assert {step["start"][-6:] for step in steps} == {"+01:00", "+02:00"}


async def test_slips_are_explained_and_destroy_nothing(tmp_path):
    site_file = write_site(tmp_path)
    done = run_ems("history", site_file)
    assert (done.returncode, "no history yet" in done.stderr) == (2, True)
    async with running(site_file, dry_run=True) as run:
        pass
    before = run.file.read_bytes()
    for options, said in (
        ([], "Add --dry-run"),
        (["--dry-run", "--from", "soon"], "--from"),
        (["--dry-run", "--from", "2025-03-11", "--to", "2025-03-10"], "Give a later end"),
        (["--dry-run", "--output", str(run.file)], "the site's own file"),
        (["--dry-run", "--output", str(tmp_path / "missing/out.csv")], "out.csv"),
    ):
        with pytest.raises(InputError, match=said):
            exported(site_file, *options)
    assert run.file.read_bytes() == before
    assert len(exported(site_file, "--dry-run")) == run.daemon.cycles
