import json
import os
import pty
import re
import subprocess
import tomllib

import pytest
import typer
from typer.testing import CliRunner

from ems.cli.init import init
from ems.errors import InputError
from ems.feeds.load import load_inputs
from ems.site import Site, load_site
from ems.site.validate import validate
from tests.feeds.live.services import at
from tests.support import EMS, run_ems


def invoke(*arguments):
    app = typer.Typer()
    app.command()(init)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_the_default_site_is_a_booked_classroom_on_live_feeds(tmp_path):
    assert run_ems("init", cwd=tmp_path, stdin=subprocess.DEVNULL).returncode == 0
    checked = run_ems("check", cwd=tmp_path)
    assert checked.returncode == 0, checked.stderr
    site = load_site(tmp_path / "site.toml")
    assert (site.prices.live, site.prices.zone, site.weather.source) == (
        ("energy-charts",),
        "FR",
        "open-meteo",
    )
    bookings = load_inputs(site, at("2026-03-23"), at("2026-03-30")).bookings["laptops"]
    assert sum(booking.start_s > at("2026-03-23") for booking in bookings) == 8


def test_flags_are_used_and_a_name_stays_text(tmp_path):
    name = 'Salle "B12" \\ $zone é 🏫 # x'
    flags = "--zone", "de", "--latitude", "52.5", "--longitude", "-0.25", "--pv-w", "4500", "--json"
    result = json.loads(invoke(tmp_path / "new/folder", "--name", name, *flags).stdout)
    site = load_site(result["path"])
    assert (site.name, site.prices.zone, site.site.timezone) == (name, "DE-LU", "Europe/Berlin")
    assert (site.site.latitude, site.site.longitude, site.pv[0].peak_w) == (52.5, -0.25, 4500)


def test_a_site_may_have_no_pv(tmp_path):
    result = invoke(tmp_path, "--pv-w", "0", "--timezone", "Europe/Madrid")
    site = load_site(tmp_path / "site.toml")
    assert not site.pv and site.prices.zone == "ES" and "assumed to be Grenoble" in result.stderr


@pytest.mark.parametrize(
    ("flag", "value", "said"),
    [
        ("--latitude", "95", "latitude"),
        ("--latitude", "nan", "latitude"),
        ("--pv-w", "-3", "peak_w"),
        ("--zone", "Mars", "not a bidding zone"),
        ("--timezone", "Europe/Pariss", "Did you mean"),
        ("--name", 'a"\n[web]', "line break"),
    ],
)
def test_a_bad_answer_writes_nothing(tmp_path, flag, value, said):
    with pytest.raises(InputError, match=said):
        invoke(tmp_path / "new", flag, value)
    assert not list(tmp_path.iterdir())


def test_only_force_replaces_a_site(tmp_path):
    (tmp_path / "site.toml").write_text("mine")
    with pytest.raises(InputError, match="--force"):
        invoke(tmp_path)
    assert (tmp_path / "site.toml").read_text() == "mine"
    invoke(tmp_path, "--force")
    assert load_site(tmp_path / "site.toml").name == "classroom"


def test_a_terminal_is_asked_for_what_no_flag_gives(tmp_path):
    keyboard, terminal = pty.openpty()
    try:
        os.write(keyboard, b"nowhere\nAT\n\n48.2\n16.4\n\n")
        command = [EMS, "init", tmp_path, "--name", "wien"]
        subprocess.run(command, stdin=terminal, stdout=terminal, stderr=terminal, timeout=120, check=True)
    finally:
        os.close(keyboard)
        os.close(terminal)
    site = load_site(tmp_path / "site.toml")
    assert (site.name, site.prices.zone, site.site.timezone) == ("wien", "AT", "Europe/Vienna")
    assert (site.site.latitude, site.pv[0].peak_w) == (48.2, 1000)


def test_each_commented_example_is_valid(tmp_path):
    invoke(tmp_path)
    text = (tmp_path / "site.toml").read_text()
    examples = list(re.finditer(r"(?m)^(# .*\n)?((?:#[a-z\[].*\n)+)", text))
    assert len(examples) > 12
    for example in examples:
        before, after = text[: example.start()], text[example.end() :]
        if replaced := re.search(r"in place of `(\w+)`", example[1] or ""):
            *_, line = re.finditer(rf"(?m)^{replaced[1]} = (\[\n[^\]]*\]|.*)\n", before)
            before = before[: line.start()] + before[line.end() :]
        validate(Site, tomllib.loads(before + re.sub(r"(?m)^#", "", example[2]) + after), "site", tmp_path)
