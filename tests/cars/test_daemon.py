"""A car park under the daemon: its commands, state and export of sessions, and the commands on files."""

import csv
import io
import json
import sys

import pytest
from pytest import approx

from ems.cli import main
from ems.service.commands import CommandDesk, orders_from_json, orders_to_json
from ems.service.commands.views import state_json
from ems.service.history.export import reading_history, write_csv
from ems.service.mqtt.home_assistant import HomeAssistant
from tests.cars.park import FLAT
from tests.operate.harness import running

SESSIONS = "arrival,departure,energy_kwh,driver\n2026-01-13 10:00,2026-01-13 10:40,30,=1+1\n"
PARK = f"{FLAT}[grid]\nlimit_a = 32\n[[car_park]]\nname = 'yard'\ncount = 2\nsessions.file = 'sessions.csv'\n"


class Forgetful:
    async def commit(self, *_):
        return True

    def reply_to(self, _):
        return None


async def test_an_order_the_expected_finish_and_the_export(tmp_path):
    (tmp_path / "sessions.csv").write_text(SESSIONS)
    async with running(tmp_path, f"[control]\nhorizon_hours = 3\nfollow_seconds = 60\n{PARK}") as building:
        daemon = building.daemon
        desk, order = (
            CommandDesk(daemon, Forgetful()),
            {"command": "charge", "target": "yard-01", "by": "12:00"},
        )
        assert "'soc' is not a field" in (await desk.handle(order | {"soc": 0.8}, "test"))["error"]
        reply = await desk.handle(order | {"energy_kwh": 11}, "test")
        assert reply["override"]["text"] == "yard-01 is to give 11 kWh by Tue 13 Jan 12:00"
        assert orders_from_json(json.loads(json.dumps(orders_to_json(daemon.orders)))) == daemon.orders
        await building.run_for(12)
        taken, free = state_json(daemon)["assets"][0]["chargers"]
        assert (taken["state"], taken["phases"], free["state"]) == ("charging", 3, "free")
        assert "2026-01-13T10:59" < taken["expected_finish"] < "2026-01-13T11:08"
        shown = HomeAssistant(daemon, "homeassistant", dict)
        values = {topic: json.loads(text) for topic, text in shown.values(daemon.record).items()}
        sensors = [
            c
            for c in map(json.loads, shown.configs.values())
            if "yard-01" in c["name"] and "state_topic" in c
        ]
        assert len(sensors) == 4
        assert all(values[c["state_topic"]][c["value_template"].strip("{ }").split(".")[1]] for c in sensors)
        await building.run_for(36)
        delivered_kwh = building.truth.charging["yard"].total_kwh[0]
    with reading_history(daemon.site) as history:
        write_csv(history, "sessions", 0, 2e9, daemon.site.tz, text := io.StringIO())
    (row,) = csv.DictReader(io.StringIO(text.getvalue()))
    assert (row["charger"], row["driver"]) == ("yard-01", "'=1+1")
    assert 6.5 < delivered_kwh <= 11.04 * 40 / 60
    assert (float(row["energy_kwh"]), float(row["cost"])) == approx(
        (delivered_kwh, 0.2 * delivered_kwh), rel=0.03
    )


def test_simulate_and_plan(tmp_path, monkeypatch, capsys):
    def ems(line):
        monkeypatch.setattr(sys, "argv", ["ems", *line.split(), "--start", "2026-01-13T09:00", "--json"])
        with pytest.raises(SystemExit, match="0"):
            main()
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    (tmp_path / "sessions.csv").write_text(SESSIONS)
    (tmp_path / "site.toml").write_text(
        f"site = {{ name = 's', timezone = 'UTC' }}\ncontrol.step_minutes = 10\n{PARK}"
    )
    simulated = ems("simulate --days 0.125")
    for summary in simulated["strategies"].values():
        assert summary["cars"] == {
            "sessions": 1,
            "turned_away": 0,
            "wanted_kwh": 30,
            "delivered_kwh": approx(7.36, abs=0.15),
        }
        assert simulated["bound"]["cost"] <= summary["cost"] + 1e-6
    assert ems("plan --forecast perfect")["cost"] == approx(7.36 * 0.2)
