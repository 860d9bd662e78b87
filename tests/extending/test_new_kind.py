"""A kind of asset from outside the packages works in every layer, with no edit to shared code."""

from pathlib import Path

import pytest

from ems.feeds.load import load_inputs
from ems.reports.backtest_page import write_report
from ems.series import DAY_S, parse_time
from ems.site import load_site
from simulators.backtest import backtest
from tests.browser import browser_page
from tests.extending import fountain
from tests.records.running import exported, running
from tests.support import ROOT, free_port

SITE = """
[site]
name = "park"
timezone = "UTC"

[tariff]
periods = [{ from = "00:00", to = "24:00", per_kwh = 0.4 }, { from = "10:00", to = "14:00", per_kwh = 0.1 }]

[[fountain]]
name = "jet"
power_w = 500
value_per_kwh = 0.2
"""


@pytest.fixture
def site_file(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text(f"{SITE}\n[web]\nport = {free_port()}\n")
    with fountain.registered():
        yield path


def test_it_is_planned_simulated_and_reported(site_file, tmp_path):
    site = load_site(site_file)
    start_s = parse_time("2025-06-02", site.tz)
    result = backtest(site, load_inputs(site, start_s, start_s + 3 * DAY_S), start_s, start_s + DAY_S)
    assert result.summary("mpc")["cost"] == pytest.approx(0.5 * 4 * 0.1)
    assert result.summary("uncontrolled")["cost"] == pytest.approx(0.5 * (4 * 0.1 + 20 * 0.4))
    write_report(result, tmp_path / "report.html")
    assert '"jet"' in (tmp_path / "report.html").read_text()


async def test_it_is_controlled_shed_held_recorded_and_shown(site_file):
    expect = pytest.importorskip("playwright.async_api").expect
    async with running(site_file, parse_time("2025-06-02T10:00", load_site(site_file).tz)) as run:
        (driver,) = run.daemon.plant.drivers.values()

        async def after(command=None, **fields):
            if command:
                await run.command(command, **fields)
            await run.steps(2)
            return driver.building.true("jet"), run.daemon.record.assets[0].reason.key

        assert await after() == (500, "plan_on")
        await after("force", target="jet", state="on")
        assert await after("limit", import_w=200) == (pytest.approx(200), "shed")
        assert await after("force", target="jet", state="off") == (0, "operator")
        async with browser_page() as page:
            await page.goto(f"{run.web.url}#equipment")
            for text in ("jet", "Fountain", "Held by an operator"):
                await expect(page.locator(".asset")).to_contain_text(text)
    assert 500 in [float(row["power_w"]) for row in exported(site_file, "--table", "readings")]


def test_few_source_files_name_a_kind():
    sources = (
        path
        for folder in ("ems", "drivers", "simulators", "benchmarks")
        for path in Path(ROOT, folder).rglob("*.*")
        if path.is_file() and path.suffix != ".pyc"
    )
    naming = [path for path in sources if b"shiftable" in path.read_bytes().lower()]
    assert 3 <= len(naming) <= 12, naming
