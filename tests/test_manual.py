"""The manual's links, length and task pages, and the Python names that it promises."""

import re
import shlex
import shutil
import tomllib
from importlib import import_module

import pytest

from ems.cli import main
from ems.clock import ManualClock
from ems.service.hardware.wiring import Wiring
from ems.site import Site
from ems.site.validate import validate
from tests.drivers.test_manual import blocks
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


def test_the_readme_and_the_manual_stay_short():
    """Words are counted as `wc -w` does, so code and the bars of tables count too."""
    words = {page.name: len(page.read_text().split()) for page in PAGES if page.name != "site-reference.md"}
    assert words.pop("README.md") < 900
    assert sum(words.values()) < 28_000


def test_the_readme_leads_to_every_page():
    readme, *others = PAGES
    assert [page.name for page in others if f"(docs/{page.name}" not in readme.read_text()] == []


@pytest.mark.parametrize(("page", "devices"), [("connect-a-home.md", 5), ("connect-a-school.md", 6)])
def test_a_task_pages_site_is_whole_and_each_device_suits_its_role(page, devices, tmp_path):
    tables = tomllib.loads("".join(blocks((ROOT / "docs" / page).read_text(), "toml")))
    site = validate(Site, tables, page, tmp_path)
    assert len(Wiring(site, ManualClock(0), read_only=True).endpoints) == devices


def test_the_example_export_leads_to_the_backtest_that_the_manual_shows(tmp_path, monkeypatch, capsys):
    script = "".join(blocks((ROOT / "docs/getting-started.md").read_text(), "sh"))
    init, _, simulate, *_ = re.findall(r"(?m)^ems .*", script)
    shutil.copy(ROOT / "config/meter.csv", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", shlex.split(init))
    with pytest.raises(SystemExit, match="0"):
        main()
    assert simulate in capsys.readouterr().out


def test_the_promised_names_exist():
    page = (ROOT / "docs/architecture.md").read_text()
    section = page.partition("## What stays stable")[2].partition("\n## ")[0]
    rows = [re.findall(r"`(.*?)`", row) for row in section.splitlines() if row.startswith("| `")]
    assert len(rows) >= 7
    for module, *names in rows:
        assert not [name for name in names if not hasattr(import_module(module), name)], module
