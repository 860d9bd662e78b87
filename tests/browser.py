"""Headless Chromium, for any test of a page."""

import shutil
from contextlib import asynccontextmanager

import pytest

DESKTOP, PHONE = {"width": 1280, "height": 900}, {"width": 375, "height": 740}


@asynccontextmanager
async def chromium():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not program:
        pytest.skip("needs chromium on PATH")
    api = pytest.importorskip("playwright.async_api")
    api.expect.set_options(timeout=60_000)
    async with api.async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program)
        try:
            yield browser
        finally:
            await browser.close()


@asynccontextmanager
async def page_in(browser, viewport=DESKTOP, **options):
    """Its `errors` are those of the console, and its `fetched` are the addresses that it asked for."""
    async with await browser.new_page(viewport=viewport, **options) as page:
        page.set_default_timeout(90_000)
        page.errors, page.fetched = [], []
        page.on("console", lambda entry: entry.type == "error" and page.errors.append(entry.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("request", lambda request: page.fetched.append(request.url))
        yield page


@asynccontextmanager
async def browser_page(viewport=DESKTOP, **options):
    async with chromium() as browser, page_in(browser, viewport, **options) as page:
        yield page


async def scrolls_sideways(page):
    return await page.evaluate("document.documentElement.scrollWidth > innerWidth")
