"""`ems check`, `plan` and `simulate`, as a user types them."""

import csv
import json
import sys
from pathlib import Path

import pytest
from pytest import approx

from ems.cli import main
from tests.support import ROOT, run_ems

SITE = """
[site]
name = "flat"
timezone = "Europe/Paris"

[control]
step_minutes = 60

[prices]
file = "prices.csv"

[[load]]
name = "fridge"
generated = { profile = "constant", mean_w = 1000 }

[[battery]]
name = "bank"
capacity_wh = 2000
charge_efficiency = 1.0
discharge_efficiency = 1.0
soc = 0.0
"""
# Three days at 0.10 until 06:00 and 0.30 after it: 6 EUR a day, less 0.40 with the battery.
PRICES = "time,price (EUR/kWh)\n" + "".join(
    f"2024-01-{day:02d} {hour:02d}:00,{0.1 if hour < 6 else 0.3}\n"
    for day in (8, 9, 10)
    for hour in range(24)
)
PERIOD = {"check": "", "plan": "--start 2024-01-08 --hours 24", "simulate": "--start 2024-01-08 --days 1"}
STEP_KEYS = {"start", "end", "import_price", "export_price", "pv_w", "load_w", "storage_w", "grid_w"}


@pytest.fixture
def ems(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, beside a site.toml. It returns the status and both outputs."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    Path("prices.csv").write_text(PRICES)

    def run(line, site=SITE):
        Path("site.toml").write_text(site, encoding="utf-8")
        monkeypatch.setattr(sys, "argv", ["ems", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


def result(ems, line, site=SITE):
    status, out, err = ems(f"{line} --json", site)
    assert status == 0, err
    return json.loads(out)


def refusal(ems, line, site=SITE):
    status, out, err = ems(line, site)
    assert (status, out) == (2, "")
    return err


@pytest.mark.parametrize("command", PERIOD)
@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("capacity_wh", "capacity_kwh", ["site.toml", "battery[bank].capacity_kwh", "mean 'capacity_wh'"]),
        ("soc = 0.0", "soc = 50", ["site.toml", "battery[bank].soc", "write 20 % as 0.2"]),
        ("step_minutes = 60", "horizon_hours = -5", ["site.toml", "control.horizon_hours", "equal to 1"]),
        ("prices.csv", "gone.csv", ["prices.file", "gone.csv", "Check the path"]),
    ],
)
def test_a_bad_site_exits_2_with_the_cause_and_the_fix(ems, command, old, new, words):
    message = refusal(ems, f"{command} {PERIOD[command]} --json", SITE.replace(old, new))
    assert [word for word in words if word not in message] == []


@pytest.mark.parametrize("command", PERIOD)
def test_a_missing_site_file(ems, command):
    assert "other.toml: no such file. Check the path" in refusal(ems, f"{command} other.toml")


@pytest.mark.parametrize("line", ["plan --hours 48", "simulate --days 2"])
def test_data_that_ends_too_soon(ems, line):
    message = refusal(ems, f"{line} --start 2024-01-10")
    assert "prices.csv: the data for prices does not cover the period" in message
    assert "nothing from 2024-01-11T00:00:00+01:00" in message
    assert "Choose a --start" in message


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plan --hours 0", "--hours 0 is out of range"),
        ("plan --hours nan", "--hours nan is out of range"),
        ("plan --hours 1e9", "Give a number from"),
        ("plan --start tomorrow", "'tomorrow' is not a time. Write 2023-01-09"),
        ("plan --start 2024-03-31T02:30", "the clocks skip 2024-03-31T02:30"),
        ("plan --forecast best", "--forecast"),
        ("simulate --days -1", "--days -1 is out of range"),
        ("simulate --start 09/01/2024", "is not a time"),
        ("simulate --trace nowhere/t.csv", "Name a file in a folder that exists"),
    ],
)
def test_odd_arguments(ems, line, message):
    assert message in refusal(ems, line)


def test_the_installed_command_exits_2_with_no_traceback(tmp_path):
    (tmp_path / "site.toml").write_text(SITE.replace("timezone", "timezon"))
    done = run_ems("check", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == "Error: site.toml: site.timezon: unknown key. Did you mean 'timezone'?\n"


def test_check_says_what_the_data_covers_and_writes_nothing(ems, tmp_path):
    found = result(ems, "check")
    assert (found["ok"], found["warnings"]) == (True, [])
    assert (found["inputs"][0]["from"], found["inputs"][0]["to"]) == (
        "2024-01-08T00:00:00+01:00",
        "2024-01-11T00:00:00+01:00",
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["prices.csv", "site.toml"]


@pytest.mark.parametrize(
    ("window", "power_w", "warning"),
    [
        ('from = "08:30", to = "09:45"', 1000, "too few whole control steps"),
        ('from = "08:00", to = "09:00"', 4000, "draws more than grid.import_limit_w"),
    ],
)
def test_check_warns_of_a_load_that_cannot_run(ems, window, power_w, warning):
    site = SITE.partition("[[battery]]")[0] + "[grid]\nimport_limit_w = 3000\n[[shiftable]]\nname = 'pump'\n"
    site += f"power_w = {power_w}\nrun_minutes = 60\nwindows = [{{ {window} }}]"
    (found,) = result(ems, "check", site)["warnings"]
    assert warning in found


@pytest.mark.parametrize("name", ["home", "building"])
def test_the_example_sites_check_cleanly(ems, name):
    assert result(ems, "check", (ROOT / f"config/{name}.toml").read_text())["warnings"] == []


def test_a_plans_fields(ems):
    plan = result(ems, f"plan {PERIOD['plan']} --forecast perfect")
    assert (plan["status"], plan["breaches"], plan["wear_cost"]) == ("optimal", [], 0)
    assert plan["cost"] == approx(5.6)
    assert plan["solve_s"] > 0
    steps = plan["steps"]
    assert (steps[0]["start"], steps[-1]["end"]) == ("2024-01-08T00:00:00+01:00", "2024-01-09T00:00:00+01:00")
    assert [steps[hour]["soc"]["bank"] for hour in (5, 23)] == approx([1, 0])
    for step in steps:
        assert set(step) > STEP_KEYS
        assert step["grid_w"] == approx(step["load_w"] + step["storage_w"] - step["pv_w"])


@pytest.mark.parametrize(
    ("start", "starts"),
    [
        ("2024-03-31T01:00", ["01:00:00+01:00", "03:00:00+02:00"]),
        ("2024-10-27T02:30", ["02:30:00+02:00", "02:30:00+01:00"]),
        ("2024-10-27T01:00Z", ["02:00:00+01:00", "03:00:00+01:00"]),
    ],
)
def test_a_plan_across_a_clock_change(ems, start, starts):
    site = SITE.replace('file = "prices.csv"', 'source = "generated"')
    steps = result(ems, f"plan --start {start} --hours 2", site)["steps"]
    assert [step["start"][11:] for step in steps] == starts


def test_a_simulations_fields_and_trace(ems):
    found = result(ems, f"simulate {PERIOD['simulate']} --forecast perfect --trace t.csv")
    strategies = found["strategies"]
    costs = {name: run["cost"] for name, run in strategies.items()}
    assert costs == approx({"mpc": 5.6, "rule": 6, "uncontrolled": 6})
    assert found["bound"]["cost"] == approx(5.6)
    zeros = "wear_cost export_kwh pv_kwh stored_change_kwh self_consumption autonomy unserved_kwh min_soc"
    expected = dict.fromkeys(zeros.split(), 0) | {"import_kwh": 24, "load_kwh": 24, "switchings": 0}
    for name, run in strategies.items():
        assert {key: run[key] for key in expected} == approx(expected, abs=1e-6)
        assert run["peak_import_w"] == approx(2000 if name == "mpc" else 1000)
    assert strategies["mpc"]["plans"] >= 24
    assert strategies["mpc"]["median_solve_s"] > 0
    rows = list(csv.DictReader(Path("t.csv").read_text().splitlines()))
    assert len(rows) == 24
    assert set(rows[0]) >= STEP_KEYS | {"bank.soc"}


@pytest.mark.parametrize("command", PERIOD)
def test_tables_show_a_name_as_it_is(ems, command):
    status, out, _ = ems(
        f"{command} {PERIOD[command]}", SITE.replace('"bank"', '"[/b]"').replace("flat", "[/b]")
    )
    assert status == 0
    assert "[/b]" in out
