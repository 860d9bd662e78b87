import re

from ems.site import Site
from ems.site.reference import site_reference
from tests.support import ROOT


def test_the_page_is_up_to_date():
    page = (ROOT / "docs/site-reference.md").read_text(encoding="utf-8")
    assert page == site_reference(), "run: python -m ems.site.reference > docs/site-reference.md"


def test_every_key_is_explained():
    schema = Site.model_json_schema()
    keys = [item for table in (schema, *schema["$defs"].values()) for item in table["properties"].items()]
    assert [name for name, key in keys if not key.get("description")] == []


def test_every_link_has_its_heading():
    page = site_reference()
    anchors = {re.sub(r"\W", "", heading).lower() for heading in re.findall(r"^#+ (.*)", page, re.MULTILINE)}
    assert {"fleetbattery", "secret"} < set(re.findall(r"\]\(#(.*?)\)", page)) <= anchors


def test_a_row_gives_the_range_and_the_default():
    assert "| `horizon_hours` | number, ≥ 1, ≤ 168 | `24.0` |" in site_reference()
