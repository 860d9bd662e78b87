"""What a user sees: the terminal's tables, the JSON and the page."""

import json
import re

from ems.sizing import equipment, study
from ems.sizing.report import page
from ems.sizing.run import run_study
from ems.sizing.tables import front_tables, terminal_tables
from tests.browser import PHONE, browser_page, scrolls_sideways
from tests.sizing.studies import SHIPPED, solve
from tests.support import ROOT, call_ems

DINH = SHIPPED / "dinh.toml"


def test_the_command_needs_nothing_beside_its_study(tmp_path):
    (tmp_path / "dinh.toml").write_bytes(DINH.read_bytes())
    result = json.loads(call_ems("size", "dinh.toml", "--json", cwd=tmp_path).stdout)
    assert [design["front"] for design in result["designs"]] == ["weighted"] * 11
    assert list(result["designs"][0]["sizes"]) == ["pv", "heating", "cooling", "battery", "subscription"]
    assert "zone[house].outdoor_c" in result["generated"]


def test_a_narrow_terminal_gets_every_column_and_the_evenest_design():
    result = run_study(DINH)
    (whole,) = front_tables(result)
    parts = [table for table in terminal_tables(result, 80) if table.header[0] == "#"]
    assert [name for part in parts for name in part.header[1:]] == whole.header[1:]
    assert all(len("   ".join(part.header)) < 80 for part in parts)
    assert result.design.weights == {"cost": 0.5, "discomfort": 0.5}


async def test_the_page_draws_offline_and_keeps_names_as_text(tmp_path):
    name = "<b>sun</b> %{x}"
    result = solve(tmp_path, DINH.read_text(encoding="utf-8").replace('"pv"', f'"{name}"'))
    page(result).write(path := tmp_path / "study.html")
    async with browser_page(PHONE) as tab:
        await tab.goto(path.as_uri())
        titles = await tab.locator("h3").all_text_contents()
        await tab.locator(".chart .legend").nth(len(titles) - 1).wait_for()
        assert {"Front: discomfort against cost", "Sizes in kWh", "Cost split"} < set(titles)
        assert {"Winter day: house", "Summer day: electricity"} < set(titles)
        assert name in await tab.locator(".legendtext").all_text_contents()
        assert (tab.errors, tab.fetched) == ([], [path.as_uri()])
        assert not await scrolls_sideways(tab)


def test_the_manual_names_every_key():
    manual = (ROOT / "docs" / "sizing.md").read_text(encoding="utf-8")
    schema = study.Study.model_json_schema()
    ours = [
        table
        for name, table in schema["$defs"].items()
        if name != "RcModel" and (hasattr(study, name) or hasattr(equipment, name))
    ]
    keys = {key for table in (schema, *ours) for key in table["properties"]}
    assert {"typical_days", "cut_in"} < keys
    assert {key for key in keys if not re.search(rf"`\[*{key}\b", manual)} == set()
