"""The live page in a real browser."""

import re
from urllib.parse import quote

import pytest

from tests.browser import DESKTOP, PHONE, browser_page, scrolls_sideways
from tests.records.running import EQUIPMENT, ODD_NAMES, PLACE, TARIFF, at, running, web_site

expect = pytest.importorskip("playwright.async_api").expect

SOLAR = """
[weather]
source = "generated"

[[pv]]
name = "<img src=x>"
peak_w = 1000
"""


async def shows_no_broken_figure(page):
    markup = await page.locator("header").inner_html() + await page.locator("main").inner_html()
    return not re.search(r"NaN|undefined|Infinity|\bnull\b", markup)


async def test_every_kind_of_asset_shows_at_both_widths_and_names_stay_text(tmp_path):
    async with running(web_site(tmp_path, EQUIPMENT, SOLAR)) as run, browser_page() as page:
        await run.command("force", target="=1+1", state="on", **{"for": "9h"})
        await run.steps(25)
        run.daemon.alarms.set("example", "<b>bold</b>")
        state = {view["name"]: view for view in run.daemon.record.to_json(run.daemon.site.tz)["assets"]}
        for viewport in (DESKTOP, PHONE):
            await page.set_viewport_size(viewport)
            await page.goto(run.web.url)
            names = ".pair.name > :first-child"
            await expect(page.locator(f".laptop {names}")).to_have_text(ODD_NAMES)
            await expect(page.locator(f".asset {names}")).to_have_text(
                ["bank", "tank", "pump", "offices", "<img src=x>"]
            )
            laptops = state["room"]["laptops"]
            await expect(page.locator(".laptop .reason")).to_have_text(
                [each["reason_text"] for each in laptops]
            )
            await expect(page.locator(".laptop").nth(1)).to_contain_text("Held by an operator")
            await expect(page.locator(".asset").nth(1)).to_contain_text(
                f"{state['tank']['temperature_c']:.1f} °C"
            )
            await expect(page.locator(".asset .spark")).to_have_count(5)
            await expect(page.locator("#flows")).to_contain_text("Buying costs 0.300 EUR/kWh")
            await expect(page.locator("#alarms")).to_contain_text("<b>bold</b>")
            await expect(page.locator("header")).to_contain_text("generated weather")
            await expect(page.locator("main img, main b, main script, [data-command]")).to_have_count(0)
            assert await shows_no_broken_figure(page)
            assert not await scrolls_sideways(page)
        assert page.errors == []
        assert all(address.startswith(run.web.url) for address in page.fetched)


async def test_an_operator_unlocks_it_and_commands_from_a_phone(tmp_path):
    async def press(name, within="body"):
        await page.locator(within).get_by_role("button", name=name, exact=True).click()

    async with browser_page(PHONE) as page:
        async with running(web_site(tmp_path)) as run:
            run.daemon.alarms.set("example", "A meter is silent.")
            await page.goto(run.web.url)
            await press("Unlock controls")
            for token, shown in (("wrong", "not the right one"), (run.web.token, "Replan")):
                await page.get_by_label("Token").fill(token)
                await press("Unlock")
                await expect(page.locator("#toast, header").filter(has_text=shown)).to_have_count(1)
            await press("On 1 h", ".laptop:has-text('a/#')")
            await expect(page.locator(".laptop:has-text('a/#')")).to_contain_text("Held by an operator")
            (driver,) = run.daemon.plant.drivers.values()
            assert driver.building.classrooms["room"].on[2]
            await press("Cancel")
            await expect(page.locator("#overrides")).to_contain_text("None is in force")
            await page.get_by_label("To, W").fill("150")
            await press("Apply")
            await expect(page.locator("#overrides")).to_contain_text(
                "limited to 150 W until Mon 10 Mar 07:00"
            )
            await press("Acknowledge", "#alarms .row:has-text('A meter')")
            await expect(page.locator("#alarms")).to_contain_text("Acknowledged")
            await press("Safe")
            await expect(page.locator(".status")).to_have_text("Safe mode: control is off")
            await press("Lock")
            await expect(page.locator("[data-command]")).to_have_count(0)
            await page.goto(f"{run.web.url}#token={quote(run.web.token, safe='')}")
            await expect(page.get_by_text("Replan")).to_be_visible()
            assert run.web.token not in page.url
            assert page.errors == []
        await expect(page.locator("#lost")).to_contain_text("The daemon does not answer")


async def test_clock_changes_are_drawn_in_the_sites_time_wherever_the_browser_is(tmp_path):
    async with browser_page(timezone_id="America/Lima") as page:
        for midnight, hours_to_six, now, after_150_minutes in (
            ("2025-03-30T00:00+01:00", 5, "09:00 CEST", "03:[23]. CEST"),
            ("2025-10-26T00:00+02:00", 7, "07:00 CET", "02:[23]. CEST"),
        ):
            (folder := tmp_path / midnight[:10]).mkdir()
            site_file = web_site(folder, "[control]\nstep_minutes = 60\nhorizon_hours = 20")
            async with running(site_file, at(midnight) - 3600) as run:
                await run.steps(9)
                await page.goto(run.web.url)
                await expect(page.locator("header")).to_contain_text(now)
                marks = page.locator(".chart > text[text-anchor]")
                await expect(marks.first).to_contain_text("Sun")
                x = dict(
                    await marks.evaluate_all(
                        "all => all.map(m => [m.textContent, +m.getAttribute('x')]).reverse()"
                    )
                )
                hour, sunday_x = (x["12:00"] - x["06:00"]) / 6, min(x.values())
                assert (x["06:00"] - sunday_x) / hour == pytest.approx(hours_to_six, abs=0.05)
                await page.locator(".chart").hover(position={"x": sunday_x + 2.5 * hour, "y": 60})
                await expect(page.locator(".readout")).to_contain_text(re.compile(after_150_minutes))
                assert page.errors == []
                await page.goto("about:blank")


async def test_a_bare_site_and_one_whose_devices_are_all_silent(tmp_path):
    async with browser_page() as page:
        for name, base in (("bare", {"base": PLACE + TARIFF}), ("silent", {})):
            (folder := tmp_path / name).mkdir()
            async with running(web_site(folder, *([] if base else [EQUIPMENT]), **base)) as run:
                (driver,) = run.daemon.plant.drivers.values()
                driver.down = not base
                await run.steps(8)
                await page.goto(run.web.url)
                await expect(page.locator("#devices")).to_contain_text("1 of 1 answer" if base else "failing")
                await expect(page.locator(".laptop:has-text('No answer')")).to_have_count(0 if base else 4)
                assert await shows_no_broken_figure(page)
                assert page.errors == []
                await page.goto("about:blank")
