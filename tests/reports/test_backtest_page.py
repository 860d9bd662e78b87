"""`ems simulate --report`, read in a real browser with no network."""

import asyncio
import csv
import json
from datetime import datetime

import numpy as np
import pytest

from ems.forecast import make_forecaster
from ems.reports.backtest_page import write_report
from ems.reports.page import Page
from ems.reports.results import Backtest, Run
from ems.series import step_edges
from simulators.terminals import offline_inputs
from tests.browser import DESKTOP, PHONE, browser_page, scrolls_sideways
from tests.support import ROOT, call_ems, make_site

EVERY_SITE = {
    "Net load against its forecast",
    "Grid power against price",
    "Battery power against load",
    "The bill so far",
}
FLEET = {"Outlet power against PV", "Each laptop's charge: laptops"}
EQUIPMENT = {"Load against PV", "Shiftable loads against price"}
CHARTS = {
    "classroom": FLEET,
    "home": EQUIPMENT | {"Battery: battery", "Temperature: house", "Temperature: hot water"},
    "building": FLEET | EQUIPMENT | {"Battery: bank", "Temperature: labs"},
}
DRAWN = """() => Object.fromEntries([...document.querySelectorAll(".chart")].map((chart) => [
    chart.previousElementSibling.previousElementSibling.textContent,
    Object.fromEntries(chart.data.map((trace) => [trace.name, trace.y]))]))"""
NAMES = ["</script><script>alert(1)</script>", "<b>%{y}</b>"]


async def open_offline(page, report):
    await page.goto(report.as_uri())
    await page.wait_for_function(
        '[...document.querySelectorAll(".chart")].every((chart) => chart.querySelector(".js-line"))'
    )
    assert (page.errors, page.fetched) == ([], [report.as_uri()])
    assert not await scrolls_sideways(page)
    return await page.evaluate(DRAWN)


@pytest.mark.parametrize(
    ("example", "viewport"), [("classroom", DESKTOP), ("home", DESKTOP), ("building", PHONE)]
)
async def test_each_example_draws_what_its_trace_holds(tmp_path, example, viewport):
    report, trace = tmp_path / "report.html", tmp_path / "trace.csv"
    period = ("--start", "2025-10-21T07:00", "--days", 0.25)
    done = await asyncio.to_thread(
        call_ems,
        "simulate",
        ROOT / f"config/{example}.toml",
        *period,
        "--report",
        report,
        "--trace",
        trace,
        "--json",
    )
    assert done.returncode == 0, done.stderr
    rows = list(csv.DictReader(trace.read_text().splitlines()))

    def column(name):
        return np.array([float(row[name]) for row in rows])

    async with browser_page(viewport, offline=True) as page:
        charts = await open_offline(page, report)
        assert "generated, not real" in await page.locator(".note").inner_text()
        bills = await page.locator("tbody tr").first.locator("td").all_inner_texts()
    assert set(charts) == EVERY_SITE | CHARTS[example]
    costs = {name: result["cost"] for name, result in json.loads(done.stdout)["strategies"].items()}
    assert bills[1:] == [f"{cost:.2f}" for cost in costs.values()]
    assert {name: y[-1] for name, y in charts["The bill so far"].items()} == pytest.approx(costs, abs=1e-3)
    grid = charts["Grid power against price"]
    assert grid["Grid"][:-1] == pytest.approx(column("grid_w"), abs=0.1)
    assert grid["Import price"][:-1] == pytest.approx(column("import_price"), abs=1e-4)
    if example != "home":
        outlets = charts["Outlet power against PV"]
        assert outlets["Outlets"][:-1] == pytest.approx(column("laptops.power_w"), abs=0.1)
        assert outlets["PV"][:-1] == pytest.approx(column("pv_w"), abs=0.1)
        each = [y[1:] for name, y in charts["Each laptop's charge: laptops"].items() if "laptops-" in name]
        assert len(each) == 15
        assert np.mean(each, axis=0) == pytest.approx(100 * column("laptops.soc"), abs=0.1)


def made_up_report(folder, start, end):
    """A load that is 100 W and 300 W in turn, step by step. Weeks of real control would take minutes."""
    site = make_site(f"""
        prices.source = "generated"
        [[fleet]]
        name = "{NAMES[0]}"
        count = 15
        calendar.weekly = [{{ from = "08:00", to = "12:00" }}]
        [[shiftable]]
        name = "{NAMES[1]}"
        power_w = 300
        energy_wh = 300
        windows = [{{ from = "08:00", to = "12:00" }}]
    """)
    start_s, end_s = (datetime.fromisoformat(day).replace(tzinfo=site.tz).timestamp() for day in (start, end))
    edges_s = step_edges(start_s, end_s, site.step_s)
    inputs = offline_inputs(site, start_s, end_s + 86400)
    truth = make_forecaster(site, inputs, "perfect").forecast(start_s, edges_s)
    load_w, none_w = np.resize([100.0, 300.0], truth.steps), np.zeros(truth.steps)
    socs = 0.6 + 0.3 * np.sin(np.arange(truth.steps)[:, None] / 40 + np.arange(15))
    states = dict.fromkeys(NAMES, load_w), {NAMES[0]: socs.mean(axis=1)}, {NAMES[0]: socs}, {}
    run = Run(none_w, load_w, none_w, *states, 0.3, 0, 0.0, 0.0, 0.0, {NAMES[0]: 0.0}, 0.0, [0.1])
    runs = dict.fromkeys(("mpc", "rule", "uncontrolled"), run)
    write_report(Backtest(site, "perfect", truth, runs, 0.0, ()), folder / "report.html")
    return folder / "report.html"


async def periods_shown(page):
    """The first and last time on each chart's axis."""
    ends = (
        "(all) => all.map((c) => c.layout.xaxis.range.map((at) => c.data[0].x[Math.round(at)]).join(' to '))"
    )
    return set(await page.locator(".chart").evaluate_all(ends))


async def test_56_days_open_on_a_week_and_all_charts_move_together(tmp_path):
    report = made_up_report(tmp_path, "2025-01-06", "2025-03-03")
    assert report.stat().st_size < 8e6
    async with browser_page(offline=True) as page:
        charts = await open_offline(page, report)
        assert set(charts["Grid power against price"]["Grid"]) == {200}  # means, and not every other step
        assert "Each point stands for 12 minutes" in await page.locator("body").inner_text()
        assert await page.locator("#period").inner_text() == "7 of 56 days"
        for button, first, last in (
            (None, "Mon 06 Jan", "Mon 13 Jan"),
            ("Later", "Mon 13 Jan", "Mon 20 Jan"),
            ("Day", "Mon 13 Jan", "Tue 14 Jan"),
            ("All", "Mon 06 Jan", "Mon 03 Mar"),
        ):
            if button:
                await page.get_by_role("button", name=button).click()
            assert await periods_shown(page) == {f"{first} 2025 00:00 +0100 to {last} 2025 00:00 +0100"}
        assert page.errors == []


@pytest.mark.parametrize(
    ("day", "after", "hours", "offsets"),
    [("2025-03-30", "2025-03-31", 23, []), ("2025-10-26", "2025-10-27", 25, ["+0200", "+0100"])],
)
async def test_a_clock_change_is_drawn_in_order_and_names_stay_text(tmp_path, day, after, hours, offsets):
    async with browser_page(offline=True, timezone_id="America/Lima") as page:
        charts = await open_offline(page, made_up_report(tmp_path, day, after))
        times = await page.locator(".chart").first.evaluate("(chart) => chart.data[0].x")
        assert len(set(times)) == 10 * hours + 1
        assert [time[-5:] for time in times if " 02:30 " in time] == offsets
        assert f"Each laptop's charge: {NAMES[0]}" in charts
        assert NAMES[1] in await page.locator(".legendtext").all_text_contents()


async def test_a_page_without_a_time_axis_draws_too(tmp_path):
    made = Page(NAMES[0])
    made.chart(
        "Fit", [{"name": "fitted", "x": np.arange(4), "y": np.array([1, 2, np.nan, 4]), "mode": "lines"}]
    )
    made.write(tmp_path / "fit.html")
    async with browser_page(PHONE, offline=True) as page:
        assert await open_offline(page, tmp_path / "fit.html") == {"Fit": {"fitted": [1, 2, None, 4]}}
        assert await page.title() == NAMES[0]
