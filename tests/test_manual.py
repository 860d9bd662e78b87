"""The manual's links, and the Python names that it promises."""

import re
from importlib import import_module

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_promised_names_exist():
    page = (ROOT / "docs/architecture.md").read_text()
    section = page.partition("## What stays stable")[2].partition("\n## ")[0]
    rows = [re.findall(r"`(.*?)`", row) for row in section.splitlines() if row.startswith("| `")]
    assert len(rows) >= 7
    for module, *names in rows:
        assert not [name for name in names if not hasattr(import_module(module), name)], module
