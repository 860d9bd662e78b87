import json

import pytest

from tests.support import call_ems


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "meter.csv"
    path.write_text(
        "time;a;b\n01/02/2024 01:00;1,5;0\n01/02/2024 02:00;;0\n01/02/2024 03:00;2;0\n01/02/2024 04:00;3;0\n"
    )
    return path


def test_json_holds_the_rows_in_the_window_and_warnings_go_to_standard_error(path):
    flags = "--column a --unit kW --timezone Europe/Paris --stamp end --day-first --json"
    done = call_ems("read", path, *flags.split(), "--from", "2024-02-01", "--to", "2024-02-01T03:00")
    result = json.loads(done.stdout)
    assert (result["kind"], result["unit"]) == ("series", "W")
    assert result["rows"] == [
        {"start": "2024-02-01T00:00:00+01:00", "end": "2024-02-01T01:00:00+01:00", "value": 1500},
        {"start": "2024-02-01T02:00:00+01:00", "end": "2024-02-01T03:00:00+01:00", "value": 2000},
    ]
    assert "Gaps" in done.stderr


def test_the_summary_says_what_was_assumed(path):
    shown = call_ems("read", path, "--column", "a", "--month-first").stdout
    for part in ("Rows: 3", "semicolons", "decimal comma", "taken as UTC", "2024-01-02T02:00:00+00:00 to"):
        assert part in shown


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--day-first"),
        ("--day-first", "--column"),
        ("--day-first --column a --unit horses", "--unit"),
        ("--timezone Europe/Pariss", "Europe/Paris'"),
        ("--from 2024-02-02 --to 2024-02-01", "--to"),
    ],
)
def test_bad_input_exits_2_with_the_setting_to_change(path, flags, message):
    done = call_ems("read", path, *flags.split())
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr and "Traceback" not in done.stderr
