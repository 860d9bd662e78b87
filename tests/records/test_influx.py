"""The copy, against real servers, and the Grafana dashboard's queries."""

import asyncio
import json
import math

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as Endpoint

from ems.errors import InputError
from ems.service.influx import copy
from ems.service.influx.lines import line
from tests.records.databases import InfluxDb, VictoriaMetrics
from tests.records.running import EQUIPMENT, MONDAY_S, ODD_NAMES, query, running, until, write_site
from tests.support import ROOT, make_site


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(copy, "RETRY_REAL_S", (0.02, 0.1))


def site_for(server, *tables):
    influx = f'[influx]\nurl = "{server.url}"\n{server.settings}'
    return write_site(server.folder, "[control]\nfollow_seconds = 180", influx, *tables)


async def caught_up(run):
    await run.history.writer.flush()
    behind = """SELECT name FROM sqlite_sequence LEFT JOIN copied ON source = name
        WHERE name IN ('cycles', 'alarms') AND seq IS NOT last_id"""
    async with asyncio.timeout(120):
        while query(run.file, behind):
            await asyncio.sleep(0.05)


@pytest.mark.parametrize("kind", [InfluxDb, VictoriaMetrics])
async def test_an_outage_of_a_day_and_a_restart_lose_no_point(tmp_path, kind):
    with kind(tmp_path) as server:
        site_file = site_for(server)
        async with running(site_file) as run:
            await run.steps(5)
            await caught_up(run)
            server.stop()
            await run.steps(120)
            await until(lambda: "influx" in run.alarms)
        async with running(site_file, MONDAY_S + 126 * 360) as run:
            await run.steps(120)
            await until(lambda: "influx" in run.alarms)
            server.start()
            await until(lambda: "influx" not in run.alarms)
            await caught_up(run)
        # A clock that stands still can have two cycles at one instant. The instant counts once.
        for measurement, field, table, name, count in (
            ("ems_site", "import_price", "cycles", "''", 247),
            ("ems_asset", "soc", "readings", "name", 5 * 247),
        ):
            rows = query(run.file, f"SELECT {name}, time_s * 1000, {field} FROM {table}")
            stored = {(name, round(time_ms)): value for name, time_ms, value in rows}
            assert len(stored) == count
            async with asyncio.timeout(60):  # VictoriaMetrics shows a new series only after a moment
                while len(copied := {p[:2]: p[2] for p in server.points(measurement, field)}) < count:
                    await asyncio.sleep(0.2)
            assert copied == pytest.approx(stored)
        assert {name for name, _ in copied} == {"room", *ODD_NAMES}


async def test_a_field_of_another_type_blocks_nothing_else(tmp_path):
    with InfluxDb(tmp_path) as server:
        server.query("CREATE DATABASE ems")
        server.ask("write", f'ems_site pv_w="text" {MONDAY_S:.0f}'.encode(), db="ems", precision="s")
        async with running(site_for(server)) as run:
            await run.steps(10)
            await caught_up(run)
            assert "field type conflict" in run.alarms["influx:refused"].message
            assert len(server.points("ems_asset", "soc")) == 5 * 11
            server.query("DROP MEASUREMENT ems_site")
            await run.steps(11)
            await until(lambda: "influx:refused" not in run.alarms)
            assert server.points("ems_site", "pv_w")[-1][1] > 1000 * (MONDAY_S + 10 * 360)


def test_every_number_is_a_float_and_what_is_missing_is_left_out():
    fields = {"w": 45, "on": True, "nan": math.nan, "none": None, "why": 'a "b"\\\nc'}
    assert (
        line("m", {"name": "desk 1,=x"}, fields, 1.5)
        == r'm,name=desk\ 1\,\=x w=45.0,on=1.0,why="a \"b\"\\ c" 1500'
    )


async def test_a_wrong_password_holds_the_copy_back_and_is_not_shown(tmp_path, monkeypatch, caplog):
    server = InfluxDb(tmp_path)
    server.login, server.settings = (
        {"u": "ems", "p": "right one"},
        'username = "ems"\npassword.env = "SECRET"',
    )
    with server:
        server.ask("query", b"", q="CREATE USER ems WITH PASSWORD 'right one' WITH ALL PRIVILEGES")
        monkeypatch.setenv("SECRET", "wrong one")
        async with running(site_for(server)) as run:
            await run.steps(3)
            await until(lambda: "influx" in run.alarms)
        assert "HTTP 401" in caplog.text
        assert "wrong one" not in caplog.text
        monkeypatch.setenv("SECRET", "right one")
        async with running(site_for(server), MONDAY_S + 4 * 360) as run:
            await caught_up(run)
        assert len(server.points("ems_site", "grid_w")) == 5


async def test_the_v2_call_carries_its_token_and_is_retried(tmp_path, monkeypatch):
    calls, statuses = [], [429, 503]

    async def write(request):
        calls.append((dict(request.query), request.headers["Authorization"], await request.text()))
        return web.Response(status=statuses.pop() if statuses else 204)

    application = web.Application()
    application.router.add_post("/api/v2/write", write)
    monkeypatch.setenv("SECRET", "t0ken")
    async with Endpoint(application) as endpoint:
        table = f'[influx]\nurl = "{endpoint.make_url("")}"\nbucket = "b"\norg = "o"\ntoken.env = "SECRET"'
        async with running(write_site(tmp_path, table)) as run:
            await caught_up(run)
    assert calls[0][:2] == ({"org": "o", "bucket": "b", "precision": "ms"}, "Token t0ken")
    assert calls[0][2].splitlines()[0] == calls[2][2].splitlines()[0]


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ('[influx]\nurl = "localhost:8086"', "not a server's address"),
        ('[influx]\nurl = "http://me:secret@localhost"', "give only the server"),
        ('[influx]\nurl = "http://localhost"\nbucket = "b"\ndatabase = "d"', "belongs to the other API"),
        ('[influx]\nurl = "http://localhost"\nusername = "me"', "go together"),
        ('[web]\nhost = "0.0.0.0"', "needs a token"),
        ("[history]\nkeep_days = 0", "keep_days"),
    ],
)
def test_bad_settings_are_explained(table, said):
    with pytest.raises(InputError, match=said) as refusal:
        make_site(table)
    assert "secret@" not in str(refusal.value)


async def test_every_query_of_the_dashboard_finds_data(tmp_path):
    dashboard = json.loads((ROOT / "config/grafana/predis-ems.json").read_text())
    variables = {
        "${site:regex}": "test",
        "$timeFilter": f"time >= {MONDAY_S:.0f}s AND time <= {MONDAY_S + 3600:.0f}s",
        "$__interval": "6m",
    }
    found = {}
    with InfluxDb(tmp_path) as server:
        async with running(site_for(server, EQUIPMENT)) as run:
            run.daemon.alarms.set("example", 'Line "one"\nand \\ two.')
            await run.steps(10)
            await caught_up(run)
        assert server.query(dashboard["templating"]["list"][1]["query"])[0]["values"] == [["site", "test"]]
        for panel in dashboard["panels"]:
            (text,) = (target["query"] for target in panel["targets"])
            for variable, value in variables.items():
                text = text.replace(variable, value)
            found[panel["title"]] = server.query(text)
    for title, all_series in found.items():
        assert all_series, title
        for series in all_series:
            assert all(set(column) != {None} for column in zip(*series["values"], strict=True)), title
    assert {series["tags"]["name"] for series in found["Each laptop's charge"]} == set(ODD_NAMES)
    assert {series["tags"]["name"] for series in found["Charge of batteries and fleets"]} == {"bank", "room"}
    assert found["Price per kWh"][0]["values"][0][1] == pytest.approx(0.1)
    assert ["example", "raised", 'Line "one" and \\ two.'] in [
        row[1:] for row in found["Alarms"][0]["values"]
    ]
