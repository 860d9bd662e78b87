"""The live page in a real browser, which all these tests share."""

import re
from urllib.parse import quote

import pytest
import pytest_asyncio

from ems.service.commands import overrides_json
from ems.service.web import extensions
from tests.browser import DESKTOP, PHONE, chromium, page_in, scrolls_sideways
from tests.records.running import EQUIPMENT, HALL, HOURLY, ODD_NAMES, PLACE, TARIFF, at, running, web_site
from tests.support import until

expect = pytest.importorskip("playwright.async_api").expect
pytestmark = pytest.mark.asyncio(loop_scope="module")

SOLAR = '[[pv]]\nname = "<img src=x>"\npeak_w = 1000'
VIEWS = ("Now", "Plan", "History", "Equipment", "Log")


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    async with chromium() as launched:
        yield launched


async def is_sound(page):
    await expect(page.get_by_text("Loading…")).to_have_count(0)
    markup = await page.locator("header").inner_html() + await page.locator("main").inner_html()
    assert not re.search(r"NaN|undefined|Infinity|\bnull\b|\[object", markup)
    assert not await scrolls_sideways(page)
    await expect(page.locator("main img, main b, main script, #alarms b")).to_have_count(0)
    assert page.errors == []


async def open_view(page, name):
    await page.get_by_role("link", name=name, exact=True).click()
    await expect(page.locator("[aria-current]")).to_have_text(name)
    await is_sound(page)


async def press(page, name, within="body"):
    await page.locator(within).get_by_role("button", name=name, exact=True).click()


async def test_each_view_shows_every_kind_of_asset_at_both_widths_and_names_stay_text(
    browser, tmp_path, monkeypatch
):
    def band(daemon, plan):
        return [extensions.Band("Likely use", "load", 0.5 * plan.load_w, 1.5 * plan.load_w)]

    monkeypatch.setattr(extensions, "PLAN_BANDS", [band])
    monkeypatch.setattr(extensions, "ASSET_FACTS", [lambda daemon, asset: {"Called": asset.name}])
    async with running(
        web_site(tmp_path, EQUIPMENT, HALL, SOLAR, HOURLY), at("2025-03-09T21:00+01:00")
    ) as run:
        await run.command("force", target="=1+1", state="on", **{"for": "19h"})
        await run.steps(12)
        run.daemon.alarms.set("example", "<b>bold</b>")
        status, plan = await run.get("status"), await run.get("plan")
        assets, today = {asset["name"]: asset for asset in status["assets"]}, status["totals"]["today"]
        for viewport, scheme, ground in ((DESKTOP, "light", "243, 245, 244"), (PHONE, "dark", "16, 23, 26")):
            async with page_in(browser, viewport, color_scheme=scheme) as page:
                await page.goto(run.web.url)
                await expect(page.locator("body")).to_have_css("background-color", f"rgb({ground})")
                await expect(page.locator("#alarms")).to_contain_text("<b>bold</b>")
                await expect(page.locator("header")).to_contain_text("generated weather")
                await expect(page.locator("#flows")).to_contain_text("Buying costs 0.300 EUR/kWh")
                await expect(page.locator(".doing:has-text('bank')")).to_contain_text(
                    assets["bank"]["reason_text"]
                )
                for first_screen in (".status.bad", "#alarms", "#flows", ".doing >> nth=2"):
                    await expect(page.locator(first_screen)).to_be_in_viewport(ratio=1)
                await expect(page.locator("#savings")).to_contain_text(f"{today['bill']:.2f} EUR")
                await page.get_by_text("How the saving is worked out").click()
                await expect(page.get_by_text("Batteries stay idle.")).to_be_visible()
                await is_sound(page)

                await open_view(page, "Plan")
                await expect(page.locator("#slots tbody tr")).to_have_count(len(plan["slots"]))
                await expect(page.locator("#slots")).to_contain_text("pump: running 500 W")
                await expect(page.locator(".ribbon")).to_have_count(1)
                await press(page, "15 min")
                await expect(page.locator("#slots tbody tr")).to_have_count(4 * len(plan["slots"]))

                await open_view(page, "History")
                for span, parts in (
                    ("Year", ["Mar"]),
                    ("All", ["2025"]),
                    ("Month", [r"Mon 10|10 Mon", r"Sun 9|9 Sun"]),
                ):
                    await press(page, span)
                    await expect(page.locator("#parts a")).to_have_text(list(map(re.compile, parts)))
                    await is_sound(page)
                await page.locator("#parts a").first.click()
                await expect(page.locator("#totals")).to_contain_text(f"{today['bill']:.2f} EUR")
                await press(page, "bank", "#why")
                await expect(page.locator("#why")).to_contain_text("Charging at 0.10 to avoid 0.30")
                await is_sound(page)
                await press(page, "Earlier")
                await expect(page.locator("#command-log")).to_contain_text("=1+1 is held on")
                await page.get_by_label("Go to a day").fill("2025-03-10")
                await expect(page.locator("#totals h2")).to_contain_text("10 Mar 2025")

                await open_view(page, "Equipment")
                names = ".pair.name > :first-child"
                await expect(page.locator(f".laptop {names}")).to_have_text(ODD_NAMES)
                await expect(page.locator(f".asset {names}")).to_have_text(
                    ["bank", "tank", "hall", "pump", "offices", "<img src=x>"]
                )
                await expect(page.locator(".laptop .reason")).to_have_text(
                    [each["reason_text"] for each in assets["room"]["laptops"]]
                )
                await expect(page.locator(".asset").nth(1)).to_contain_text(
                    f"{assets['tank']['temperature_c']:.1f} °C"
                )
                await expect(page.locator(".asset .spark")).to_have_count(6)
                await expect(page.locator(".fact").first).to_have_text("Called: bank")
                await expect(page.locator("[data-command], [data-ask]")).to_have_count(0)

                await open_view(page, "Log")
                await expect(page.locator("#alarm-log .row:has-text('bold')")).to_contain_text("still active")
                assert all(address.startswith(run.web.url) for address in page.fetched)


@pytest.mark.parametrize("viewport", [DESKTOP, PHONE], ids=["desktop", "phone"])
async def test_each_control_makes_its_override_and_what_stops_things_asks_first(browser, tmp_path, viewport):
    def texts():
        return [override["text"] for override in overrides_json(run.daemon)]

    async with (
        running(web_site(tmp_path, EQUIPMENT, HALL, HOURLY)) as run,
        page_in(browser, viewport) as page,
    ):
        await page.goto(f"{run.web.url}#token={quote(run.web.token, safe='')}")
        await expect(page.get_by_text("Replan")).to_be_visible()
        assert run.web.token not in page.url
        for view, within, button, answers, confirm, text in (
            ("Now", "main", "Warmer", {}, None, "hall is kept at 21 °C"),
            ("Now", "main", "Cooler", {}, None, "hall is kept at 20 °C"),
            ("Now", "main", "Charge now", {}, None, "bank charges until Mon 10 Mar 08:00"),
            ("Now", "main", "Hold", {}, None, "bank holds its charge"),
            ("Now", "main", "A later deadline for pump", {}, "Move the deadline", "done by Tue 11 Mar 01:00"),
            (
                "Now",
                "main",
                "Away…",
                {"Back on": "2025-04-20T17:00"},
                "Set away",
                "12 °C until Sun 20 Apr 17:00",
            ),
            ("Now", "main", "Limit import…", {"To, kW": "4.5"}, "Apply", "limited to 4500 W"),
            ("Now", "main", "Aim…", {}, "Apply", "The objective is cost"),
            (
                "Now",
                "main",
                "Charge room by a time",
                {"To, %": "90"},
                "Apply",
                "reach 90% by Mon 10 Mar 08:00",
            ),
            ("Equipment", "main", "Change the reserve of bank", {"Reserve, %": "40"}, "Apply", "bank is 40%"),
            ("Equipment", ".laptop:has-text('a/#')", "On 1 h", {}, None, "a/# is held on"),
            (
                "Equipment",
                ".asset:has-text('tank')",
                "Off…",
                {"For, hours": "3"},
                "Switch off",
                "tank is held off",
            ),
        ):
            await page.evaluate("view => (location.hash = view)", view.lower())
            await press(page, button, within)
            for label, answer in answers.items():
                await page.get_by_label(label).fill(answer)
            if confirm:
                assert text not in str(texts())
                await press(page, confirm, "dialog")
            await expect(page.locator("#toast")).to_contain_text(text)
            await expect(page.locator("dialog")).to_be_hidden()
            assert text in str(texts())
        await expect(page.locator(".laptop:has-text('a/#')")).to_contain_text("Held by an operator")

        await open_view(page, "Now")
        await press(page, "A later deadline for pump")
        await page.get_by_label("Done by", exact=True).fill("2025-03-12T12:00")
        await press(page, "Move the deadline")
        await expect(page.locator("dialog")).to_contain_text("the next window of pump opens")
        await press(page, "Cancel", "dialog")
        await page.get_by_role("button", name="Cancel: Away").click()
        await until(lambda: "Away" not in str(texts()))
        await press(page, "Safe mode…")
        await press(page, "Cancel", "dialog")
        assert run.daemon.orders.mode == "auto"
        await press(page, "Safe mode…")
        await press(page, "Go to safe mode")
        await expect(page.locator(".status")).to_contain_text(re.compile("safe mode", re.IGNORECASE))
        await press(page, "Resume control")
        await press(page, "Replan")
        await open_view(page, "Log")
        await expect(page.locator("#command-log .row")).to_have_count(16)
        assert run.daemon.orders.mode == "auto"


async def test_by_keyboard_alone_and_never_green_while_an_alarm_stands(browser, tmp_path):
    async def reach(locator):
        for _ in range(40):
            if await locator.evaluate("element => element === document.activeElement"):
                return
            await page.keyboard.press("Tab")
        pytest.fail(f"Tab never reaches {locator}")

    async def enter(name, role="button"):
        await reach(page.get_by_role(role, name=name, exact=True))
        await page.keyboard.press("Enter")

    async with page_in(browser, PHONE) as page:
        async with running(web_site(tmp_path, HOURLY)) as run:
            await page.goto(run.web.url)
            await expect(page.locator(".status.good")).to_have_text("All is well")
            run.daemon.alarms.set("example", "A meter is silent.")
            await enter("Unlock controls")
            for token, shown in (("wrong", "not the right one"), (run.web.token, "Lock")):
                await page.keyboard.type(f"{token}\n")
                await expect(page.locator("#toast, header").filter(has_text=re.compile(shown))).to_have_count(
                    1
                )
            await expect(page.locator(".status.bad")).to_have_text("1 alarm")
            await enter("Acknowledge")
            await expect(page.locator(".status.warn")).to_have_text("1 alarm, acknowledged")
            await enter("Safe mode…")
            await page.keyboard.press("Escape")
            await expect(page.get_by_role("button", name="Safe mode…")).to_be_focused()
            await enter("Plan", "link")
            await reach(page.locator(".timeline"))
            await page.keyboard.press("ArrowRight")
            await expect(page.locator(".readout")).to_contain_text("Mon 10 Mar")
            await enter("Lock")
            await expect(page.locator("[data-command]")).to_have_count(0)
            assert run.daemon.orders.mode == "auto"
            await is_sound(page)
        await expect(page.locator("#lost")).to_contain_text("The daemon does not answer")
        await expect(page.locator(".status.bad")).to_have_text("No contact")


async def test_clock_changes_are_drawn_in_the_sites_time_wherever_the_browser_is(browser, tmp_path):
    async with page_in(browser, timezone_id="America/Lima") as page:
        for midnight, hours_to_six, now, after_150_minutes in (
            ("2025-03-30T00:00+01:00", 5, "09:00 CEST", "03:[23]. CEST"),
            ("2025-10-26T00:00+02:00", 7, "07:00 CET", "02:[23]. CEST"),
        ):
            (folder := tmp_path / midnight[:10]).mkdir()
            async with running(web_site(folder, HOURLY), at(midnight) - 3600) as run:
                await run.steps(9)
                await page.goto(f"{run.web.url}#plan")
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


async def test_a_bare_site_and_one_whose_devices_are_all_silent(browser, tmp_path):
    async with page_in(browser) as page:
        for name, base in (("bare", {"base": PLACE + TARIFF}), ("silent", {})):
            (folder := tmp_path / name).mkdir()
            async with running(
                web_site(folder, "[control]\nfollow_seconds = 60", *([] if base else [EQUIPMENT]), **base)
            ) as run:
                (driver,) = run.daemon.plant.drivers.values()
                driver.down = not base
                await run.steps(0 if base else 8)
                await page.goto(run.web.url)
                for view in VIEWS:
                    await open_view(page, view)
                await open_view(page, "Equipment")
                await expect(page.locator("#devices")).to_contain_text("1 of 1 answer" if base else "failing")
                await expect(page.locator(".laptop:has-text('No answer')")).to_have_count(0 if base else 4)
                await expect(page.locator(".status.good")).to_have_count(1 if base else 0)
                await page.goto("about:blank")


async def test_a_car_parks_card_takes_a_drivers_wishes_at_both_widths(browser, tmp_path):
    (tmp_path / "cars.csv").write_text("arrival,departure,energy_kwh\n2025-03-10 08:30,2025-03-11 07:00,30\n")
    park = "[[car_park]]\nname = 'yard'\ncount = 2\nsessions.file = 'cars.csv'"
    async with running(
        web_site(tmp_path, park, HOURLY, base=PLACE + TARIFF), at("2025-03-10T08:00+01:00")
    ) as run:
        await run.steps(1)
        for viewport, charger in ((PHONE, "yard-02"), (DESKTOP, "yard-01")):
            async with page_in(browser, viewport) as page:
                await page.goto(f"{run.web.url}#token={quote(run.web.token, safe='')}")
                if viewport == DESKTOP:
                    await expect(page.locator(".coming")).to_contain_text("yard: charging")
                else:
                    await expect(page.locator(".doing")).to_contain_text("Charging 1 car at 0.30")
                await open_view(page, "Equipment")
                await expect(page.locator(".charger")).to_contain_text(["Charging", "Free"])
                await press(page, f"Charge at {charger} by a time")
                await page.get_by_label("Energy, kWh").fill("12")
                await press(page, "Apply", "dialog")
                await expect(page.locator("#toast")).to_contain_text(f"{charger} is to give 12 kWh")
                await press(page, f"Charge now at {charger}")
                await expect(page.locator("#toast")).to_contain_text(f"{charger} is held on")
                await is_sound(page)
                if charger == "yard-01":
                    await expect(page.locator(".charger").first).to_contain_text("Expected to finish")
        assert len(run.daemon.orders.overrides) == 4
