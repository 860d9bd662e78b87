"""Version 1 of the API, and the reasons that it gives."""

import re

import pytest

from ems.service.web import extensions
from tests.records.running import EQUIPMENT, HOURLY, PLACE, ROOM, at, exported, running, web_site
from tests.support import ROOT

EVENING_PEAK = """
[tariff]
periods = [
    { from = "00:00", to = "24:00", per_kwh = 0.2 },
    { from = "03:00", to = "05:00", per_kwh = 0.11 },
    { from = "19:00", to = "20:00", per_kwh = 0.29 },
]
"""
MIDNIGHT_S = at("2025-03-10T00:00+01:00")


async def test_past_decisions_keep_their_figures_and_none_claims_sun_on_a_site_with_none(tmp_path):
    # The battery covers less than the offices use, so it has nothing to spare for the pump.
    equipment = EQUIPMENT.replace("discharge_w = 1000", "discharge_w = 150")
    site_file = web_site(tmp_path, equipment, HOURLY, base=PLACE + EVENING_PEAK + ROOM)
    async with running(site_file, MIDNIGHT_S) as run:
        await run.steps(24)
    async with running(site_file, MIDNIGHT_S + 3 * 86400) as run:
        decisions = (await run.get("history/2025-03-10"))["decisions"]
    said = {(each["name"], each["time"][11:16]): each["text"] for each in decisions}
    assert "Charging at 0.11 to avoid 0.29 at 19:00" in (
        said.get(("bank", "03:00")),
        said.get(("bank", "04:00")),
    )
    assert said["bank", "19:00"] == "Supplying the building, to avoid buying at 0.29"
    assert (
        said["pump", "19:00"] == "Waiting until 20:00, when power costs 0.20 and not 0.29. It is due by 23:00"
    )
    assert not [text for text in said.values() if re.search("solar|sun", text)]
    assert "surplus" not in {row["reason"] for row in exported(site_file, "--table", "decisions")}
    assert said["bank", "19:00"] in {row["text"] for row in exported(site_file, "--table", "reasons")}


async def test_slots_of_any_length_add_up_to_the_plan(tmp_path):
    async with running(web_site(tmp_path, EQUIPMENT, HOURLY, base=PLACE + EVENING_PEAK), MIDNIGHT_S) as run:
        for minutes, count in ((60, 20), (15, 80), (420, 3)):
            slots = (await run.get(f"plan?slot_minutes={minutes}"))["slots"]
            assert len(slots) == count
            assert sum(slot["cost"] for slot in slots) == pytest.approx(run.daemon.plan.cost, abs=1e-3)
        slots = (await run.get("plan"))["slots"]
    assert [slot["import_price"] for slot in slots[2:6]] == [0.2, 0.11, 0.11, 0.2]
    actions = [{(action["name"], action["action"]) for action in slot["actions"]} for slot in slots]
    assert ("bank", "charge") in actions[3] | actions[4]
    assert ("bank", "discharge") in actions[19]


async def test_past_alarms_come_in_pages_with_how_each_ended(tmp_path):
    async with running(web_site(tmp_path, HOURLY)) as run:
        for number in range(60):
            run.daemon.alarms.set(f"alarm-{number}", f"Number {number}.")
        await run.command("acknowledge", alarm="alarm-58", user="caretaker")
        await run.steps(1)
        run.daemon.alarms.set("alarm-58", None)
        newest = await run.get("alarms")
        older = await run.get(f"alarms?before={newest['older']}")
        (command,) = (await run.get("commands?period=2025-03-10"))["commands"]
        assert (await run.get("alarms?period=2025-03-11"))["alarms"] == []
        assert (await run.get("status"))["totals"]["today"]["alarms"] == 60
    assert [each["id"] for each in newest["alarms"] + older["alarms"]] == [
        f"alarm-{59 - n}" for n in range(60)
    ]
    assert [(each["active"], each["cleared"]) for each in newest["alarms"][:2]] == [
        (True, None),
        (False, "2025-03-10T07:00:00+01:00"),
    ]
    assert (older["older"], command["user"], command["text"]) == (None, "caretaker", "Acknowledged: alarm-58")


async def test_bad_requests_say_what_to_write_and_each_documented_route_answers(tmp_path):
    async with running(web_site(tmp_path, HOURLY)) as run:
        for path, status, said in (
            ("history/2025-02-30", 400, "not a period"),
            ("history/yesterday", 400, "Write 2025-03-10"),
            ("alarms?period=0000", 400, "not a period"),
            ("alarms?before=-1", 400, "whole number"),
            ("plan?slot_minutes=0", 400, "from 5 to 1440"),
            ("nothing", 404, "status, plan"),
        ):
            assert said in (await run.get(path, status))["error"]
        routes = re.findall(r"^\| `GET /api/v1/(\S+?)`", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
        assert len(routes) >= 5
        for route in routes:
            if route not in extensions.ROUTES:
                assert await run.get(route.replace("PERIOD", "2025-03-10"))
