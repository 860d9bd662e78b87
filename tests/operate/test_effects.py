"""Each command, sent through a real broker, and what it does to the simulated building."""

import pytest

from tests.operate.harness import FLEET, TARIFF, operated, until

BATTERY = '[[battery]]\nname = "bank"\ncapacity_wh = 10000\ncharge_w = 2000\ndischarge_w = 2000\nsoc = 0.3\n'
LOAD = '[[load]]\nname = "house"\ngenerated = { profile = "home", mean_w = 800 }\n'
both_versions = pytest.mark.parametrize("mqtt", ['version = "3.1.1"', 'version = "5"'])


@both_versions
async def test_safe_mode_turns_every_outlet_on_until_auto(tmp_path, broker, mqtt):
    async with operated(tmp_path, broker, mqtt=mqtt) as (building, operator):
        await building.run_for(24)
        assert not building.room.on.any()
        assert await operator.send("mode", mode="safe") == {"id": "c1", "ok": True}
        await building.run_for(30)
        assert building.room.on.all()
        await until(lambda: operator.json("state")["mode"] == "safe")
        await operator.send("mode", mode="auto")
        await building.run_for(6)
        assert not building.room.on.any()


@both_versions
async def test_a_forced_outlet_is_held_and_then_expires(tmp_path, broker, mqtt):
    async with operated(tmp_path, broker, mqtt=mqtt) as (building, operator):
        reply = await operator.send("force", target="pcs-02", state="on", until="10:30")
        assert reply["override"]["until"] == "2026-01-13T10:30:00+01:00"
        await building.run_for(24)
        assert building.room.on.tolist() == [False, True, False]
        await building.run_for(12)
        assert not building.room.on.any()
        assert (await operator.send("overrides"))["overrides"] == []


async def test_the_reserve_outranks_an_outlet_forced_off(tmp_path, broker):
    async with operated(tmp_path, broker, TARIFF + FLEET.replace("load_w = 10", "load_w = 40")) as (
        b,
        operator,
    ):
        await operator.send("force", target="pcs", state="off", for_="5h")
        lowest = []
        for _ in range(20):
            await b.run_for(6)
            lowest.append(b.room.soc.min())
        # 40 W would empty 51 Wh in 77 minutes.
        assert 0.18 < min(lowest) < 0.27
        assert b.truth.totals.unserved_wh == 0


async def test_a_fleet_is_charged_by_the_time_asked(tmp_path, broker):
    async with operated(tmp_path, broker) as (building, operator):
        assert (await operator.send("charge", soc=0.9, by="2026-01-13T11:30"))["ok"]
        await building.run_for(90)
        assert building.room.soc.min() >= 0.89


async def test_a_raised_reserve_shapes_the_very_next_plan(tmp_path, broker):
    async with operated(tmp_path, broker) as (building, operator):
        assert building.daemon.plan.assets["pcs"].soc.min() < 0.4
        await operator.send("reserve", target="pcs", soc=0.55)
        await building.settle()
        assert building.daemon.plan.assets["pcs"].soc.min() >= 0.54
        await building.run_for(90)
        assert building.room.soc.min() >= 0.54


async def test_a_battery_keeps_a_raised_reserve(tmp_path, broker):
    async with operated(tmp_path, broker, TARIFF + BATTERY + LOAD, at="2026-01-13T18:00") as (b, operator):
        await operator.send("reserve", soc=0.28)
        await b.run_for(60)
        assert b.truth.batteries["bank"].soc == pytest.approx(0.28, abs=0.01)


async def test_autonomy_stops_buying_cheap_power_to_store(tmp_path, broker):
    async with operated(
        tmp_path, broker, TARIFF + BATTERY.replace("0.3", "0.0") + LOAD, at="2026-01-13T22:00"
    ) as (
        building,
        operator,
    ):
        bank = building.truth.batteries["bank"]
        assert building.daemon.plan.assets["bank"].soc[9] > 0.05
        await operator.send("objective", objective="autonomy")
        await building.run_for(60)
        assert bank.soc < 0.005


async def test_import_is_limited_for_the_period_only(tmp_path, broker):
    async with operated(tmp_path, broker, TARIFF + FLEET.replace("0.6", "0.4")) as (building, operator):
        await operator.send("force", target="pcs", state="on")
        await operator.send("limit", import_w=100, from_="10:12", for_="12m")
        grid_w = []
        for _ in range(4):
            await building.run_for(6)
            grid_w.append(building.truth.grid_w)
        assert [power_w <= 100 for power_w in grid_w] == [False, True, True, False]


async def test_overrides_are_listed_and_cancelled(tmp_path, broker):
    async with operated(tmp_path, broker) as (building, operator):
        await operator.send("force", id="one", target="pcs-01", state="on")
        await operator.send("force", id="two", target="pcs-02", state="on")
        await operator.send("force", id="three", target="pcs-03", state="on")
        listed = (await operator.send("overrides"))["overrides"]
        assert [(each["id"], each["target"]) for each in listed][:2] == [("one", "pcs-01"), ("two", "pcs-02")]
        assert (await operator.send("cancel", override="one"))["cancelled"] == ["one"]
        assert (await operator.send("force", target="pcs-03", state="auto"))["cancelled"] == ["three"]
        await building.run_for(24)
        assert building.room.on.tolist() == [False, True, False]


async def test_replan_needs_no_id_and_plans_from_the_true_state(tmp_path, broker):
    async with operated(tmp_path, broker) as (building, operator):
        await until(lambda: operator.json("plan"))
        building.room.soc[:] = 0.65
        await building.run_for(6)
        assert operator.json("plan")["steps"][0]["start"] == "2026-01-13T10:00:00+01:00"
        assert await operator.send_raw(b'{"command": "replan"}') == {"id": None, "ok": True}
        await until(lambda: operator.json("plan")["steps"][0]["start"] == "2026-01-13T10:06:00+01:00")
        assert operator.json("plan")["steps"][0]["soc"]["pcs"] > 0.61


async def test_an_alarm_is_acknowledged_and_stays_until_its_cause_ends(tmp_path, broker):
    async with operated(tmp_path, broker) as (building, operator):
        building.driver.silent.add("grid")
        await building.run_for(36)
        (alarm,) = await until(lambda: operator.json("alarms")["alarms"])
        assert not alarm["acknowledged"]
        assert (await operator.send("acknowledge", alarm=alarm["id"]))["ok"]
        await until(lambda: operator.json("alarms")["alarms"][0]["acknowledged"])
        building.driver.silent.clear()
        await building.run_for(12)
        await until(lambda: not operator.json("alarms")["alarms"])


async def test_a_heater_and_an_appliance_can_be_forced(tmp_path, broker):
    text = """
    [[zone]]
    name = "tank"
    heat_w = 2000
    min_c = 42
    temperature_c = 50
    tank.volume_l = 250
    [[shiftable]]
    name = "pump"
    power_w = 900
    energy_wh = 900
    windows = [{ from = "09:00", to = "23:00" }]
    """
    async with operated(tmp_path, broker, TARIFF + text, at="2026-01-13T18:00") as (building, operator):
        await building.run_for(30)
        assert building.truth.grid_w == 0
        for target in ("tank", "pump"):
            await operator.send("force", target=target, state="on")
        await building.run_for(6)
        assert building.truth.grid_w == pytest.approx(2900)
