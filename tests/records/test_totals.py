"""Totals and savings: they are metered, priced by the tariff, and kept for good."""

import asyncio
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from ems.series import DAY_S
from simulators.backtest import backtest
from simulators.faults import Fault
from simulators.terminals import offline_inputs
from tests.records.running import (
    EQUIPMENT,
    HALL,
    HOURLY,
    PLACE,
    TARIFF,
    at,
    exported,
    query,
    running,
    web_site,
)
from tests.support import until

MIDNIGHT_S = at("2025-03-10T00:00+01:00")
STEADY = '[[load]]\nname = "base"\ngenerated = { profile = "constant", mean_w = 2000 }'
FLAT = "[tariff]\nimport_fee_per_kwh = 0.2\n"
BANK = '[[battery]]\nname = "bank"\ncapacity_wh = 40000\nsoc = 0.9\ndischarge_w = 1500'


def building_of(run):
    (driver,) = run.daemon.plant.drivers.values()
    return driver.building


@pytest.mark.parametrize(
    ("midnight", "hours"), [("2025-03-30T00:00+01:00", 23), ("2025-10-26T00:00+02:00", 25)]
)
async def test_totals_follow_the_local_day(tmp_path, midnight, hours):
    async with running(web_site(tmp_path, STEADY, HOURLY, base=PLACE + FLAT), at(midnight) - 3600) as run:
        await run.steps(27)
        day = await run.get(f"history/{midnight[:10]}")
    totals = day["totals"]
    figures = [totals[key] for key in ("import_kwh", "bill", "saved", "peak_import_w", "metered_hours")]
    assert figures == pytest.approx([2 * hours, 0.4 * hours, 0, 2000, hours])
    assert day["cycles"]["grid_w"] == [2000] * hours


async def test_the_tariffs_allowance_and_demand_charge_are_billed_across_a_restart_and_a_gap(tmp_path):
    tariff = f"""{FLAT}
    periods = [
        {{ from = "00:00", to = "24:00", per_kwh = 0.1 }},
        {{ from = "00:00", to = "12:00", per_kwh = 0.0, allowance_kwh = 5 }},
    ]
    demand = [{{ per_kw = 7 }}]
    """
    site_file = web_site(tmp_path, STEADY, HOURLY, base=PLACE + tariff)
    for start_h in (0, 5):
        async with running(site_file, MIDNIGHT_S + 3600 * start_h) as run:
            await run.steps(2)
            month = (await run.get("status"))["totals"]["month"]
    # 8 kWh in 4 recorded hours: 5 at 0.20 and 3 at 0.30. The peak is 2 kW, and is charged once.
    assert [month[key] for key in ("hours", "cost", "demand_cost", "bill")] == pytest.approx(
        [4, 1.9, 14, 15.9]
    )
    (row,) = exported(site_file, "--table", "days")
    assert (row["day"], float(row["bill"])) == ("2025-03-10", 15.9)


async def test_a_battery_that_ignores_its_orders_is_shown_and_billed_as_the_meters_have_it(tmp_path):
    site_file = web_site(tmp_path, STEADY, BANK, base=PLACE + FLAT)
    async with running(site_file, MIDNIGHT_S) as run:
        await run.command("battery", action="hold")
        await until(lambda: building_of(run).true("bank") == 0)
        await run.steps(1)
        building_of(run).strike(Fault(kind="stuck", names=("bank",)))
        await run.command("battery", action="auto")
        await until(lambda: run.daemon.record.storage_w < 0)
        await run.steps(10)
        status, true_cost = await run.get("status"), building_of(run).totals.cost
    bank = next(asset for asset in status["assets"] if asset["name"] == "bank")
    assert (status["grid_w"], status["storage_w"], status["estimated"]) == (2000, 0, [])
    assert (bank["power_w"], bank["metered"], "Supplying" in bank["reason_text"]) == (0, True, False)
    assert status["totals"]["today"]["bill"] == pytest.approx(true_cost, rel=0.01)
    assert status["totals"]["today"]["saved"] == pytest.approx(0, abs=0.003)
    rows = exported(site_file)
    assert {row["grid_w"] for row in rows[-9:]} == {"2000.0"}
    assert "500.0" in {row["decided_grid_w"] for row in rows}


async def test_time_without_the_grid_meter_is_labelled_as_estimated(tmp_path):
    async with running(web_site(tmp_path, STEADY, base=PLACE + FLAT), MIDNIGHT_S) as run:
        await run.steps(5)
        building_of(run).strike(Fault(kind="silent", names=("grid",)))
        await run.steps(10)
        status = await run.get("status")
    today = status["totals"]["today"]
    assert "grid" in status["estimated"]
    assert (today["hours"], today["import_kwh"]) == pytest.approx((1.5, 3.0))
    assert 0.5 <= today["metered_hours"] < 1


async def test_the_saving_is_the_backtests_with_every_kind_of_asset_and_a_restart(tmp_path):
    site_file = web_site(
        tmp_path, EQUIPMENT, HALL, "[control]\nstep_minutes = 30\nhorizon_hours = 12\nfollow_seconds = 120"
    )
    async with running(site_file, MIDNIGHT_S) as run:
        await run.steps(48)
        totals, true_cost = (await run.get("history/2025-03"))["totals"], building_of(run).totals.cost
        memory = run.history.accounts.memory()
    site, end_s = run.daemon.site, MIDNIGHT_S + DAY_S
    inputs = offline_inputs(site, MIDNIGHT_S, end_s + 2 * DAY_S)
    result = await asyncio.to_thread(
        backtest, site, inputs, MIDNIGHT_S, end_s, strategies=("uncontrolled",), bound=False
    )
    assert totals["saved"] == pytest.approx(result.summary("uncontrolled")["cost"] - true_cost, rel=0.05)
    assert totals["saved"] > 0.1 * totals["bill"]
    async with running(site_file, end_s) as run:
        assert run.history.accounts.memory() == memory


async def test_a_cold_room_and_a_load_that_takes_nothing_are_no_saving(tmp_path):
    pump = EQUIPMENT[EQUIPMENT.index("[[shiftable]]") :]
    async with running(web_site(tmp_path, HALL, pump, HOURLY, base=PLACE + TARIFF), MIDNIGHT_S) as run:
        for name in ("hall", "pump"):
            await run.command("force", target=name, state="off", **{"for": "3d"})
        await run.steps(48)
        second_day = (await run.get("history/2025-03-11"))["totals"]
    assert second_day["discomfort_kh"] > 50
    assert second_day["saved"] == pytest.approx(0, abs=0.01)


async def test_totals_outlast_the_detail(tmp_path):
    site_file = web_site(tmp_path, STEADY, HOURLY, "[history]\nkeep_days = 1", base=PLACE + FLAT)
    for start, steps in (("2025-12-29", 3), ("2025-12-31", 48)):
        async with running(site_file, at(f"{start}T00:00+01:00")) as run:
            await run.steps(steps)
            await run.history.writer.flush()
    async with running(site_file, at("2026-01-03T00:00+01:00")) as run:
        old, month, whole = [
            await run.get(f"history/{period}") for period in ("2025-12-29", "2025-12", "all")
        ]
    assert (old["totals"]["import_kwh"], old["cycles"]["start_s"]) == (6, [])
    assert [(part["period"][8:], part["import_kwh"]) for part in month["parts"]] == [("29", 6), ("31", 48)]
    assert [(part["period"], part["import_kwh"]) for part in whole["parts"]] == [("2025", 54), ("2026", 48)]
    assert whole["totals"]["bill"] == pytest.approx(102 * 0.2)


async def test_a_released_history_shows_whole_even_beyond_its_own_30_days_of_totals(tmp_path):
    site_file, file = web_site(tmp_path, EQUIPMENT, HOURLY), tmp_path / ".ems/test/history.sqlite"
    file.parent.mkdir(parents=True)
    with closing(sqlite3.connect(file)) as connection:
        connection.executescript(Path(__file__).with_name("version-1.sql").read_text(encoding="utf-8"))
    # An older day: 2 kW of load, of which a battery gives 0.5 kW, at 0.20 a kWh.
    for hour in range(25):
        row = (at("2024-12-24T00:00+01:00") + 3600 * hour, 0, 2000, -500, 1500, 0.2, 0)
        columns = "time_s, pv_w, load_w, storage_w, grid_w, import_price, export_price"
        query(file, f"INSERT INTO cycles ({columns}) VALUES (?, ?, ?, ?, ?, ?, ?)", *row)
    for _ in range(2):
        async with running(site_file, at("2025-03-12T12:00+01:00")) as run:
            older, newer = [await run.get(f"history/{day}") for day in ("2024-12-24", "2025-03-10")]
            alarms, commands = (await run.get("alarms"))["alarms"], (await run.get("commands"))["commands"]
        keys = ("import_kwh", "discharge_kwh", "bill", "saved", "peak_import_w", "battery_only_hours")
        assert [older["totals"][key] for key in keys] == pytest.approx([36, 12, 7.2, 2.4, 1500, 24])
        assert newer["totals"]["import_kwh"] == pytest.approx(1.839, abs=1e-3)
        assert len(newer["cycles"]["start_s"]) == 5
        assert 49.18 in newer["cycles"]["temperature_c"]["tank"]
        assert {"bank", "room", "tank"} <= {decision["name"] for decision in newer["decisions"]}
        assert (alarms[-1]["message"], len(commands)) == ("A made-up alarm.", 6)
