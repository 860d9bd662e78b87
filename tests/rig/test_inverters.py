"""Each hybrid's profile, and each SunSpec quirk, against its fake. Powers are the building's true ones."""

import asyncio
import math
from contextlib import asynccontextmanager

import pytest

from benchmarks.inverters import BASELINE, LIVE, WaitingClock, hybrid_site, run_day
from ems.alarms import Alarms
from ems.control.plant import Commands, StorageIntent
from ems.devices import DeviceError
from ems.service.hardware import DevicePlant
from ems.site import load_site
from simulators.rig.rig import Rig
from simulators.rig.scenario import Fault, Quirk, Scenario
from tests.rig.test_devices import MODBUS, NOON_S
from tests.support import free_port, make_site, run_ems

WITH_MODES = ["sma", "solaredge", "huawei", "sungrow", "goodwe", "victron"]
LOAD = '[[load]]\nname = "fan"\ngenerated = { profile = "constant", mean_w = 900 }\n'
BANK = '[[battery]]\nname = "bank"\ncapacity_wh = 100000\ncharge_w = 5000\ndischarge_w = 5000\nsoc = 0.62\n'
ROOF = '[weather]\nsource = "generated"\n[[pv]]\nname = "roof"\npeak_w = 5000\n'
NIGHT_S = NOON_S + 12 * 3600


def device(profile):
    return f'{{ link = "it", profile = "{profile}" }}\n'


def site_text(maker, battery_keys=""):
    return (
        f'[[link]]\nname = "it"\n{MODBUS.format(port=free_port())}\n[grid]\nmeter = {device(f"{maker}-grid")}'
        f"{LOAD}{ROOF}meter = {device(f'{maker}-pv')}"
        f"{BANK}control = {device(f'{maker}-battery')}{battery_keys}"
    )


class Bench:
    def __init__(self, site, at_s, quirks):
        self.clock = WaitingClock(at_s)
        self.clock.speed = 10.0
        self.rig = Rig(site, self.clock, Scenario(quirk=quirks))
        self.plant = DevicePlant(site, self.clock, Alarms(self.clock))
        self.true_w = self.rig.terminals.true_power_w

    @property
    def surplus_w(self):
        return self.true_w("bank") - self.true_w("grid")

    async def tell(self, name, power_w, for_s=10):
        """Returns what that asset truly does then."""
        for _ in range(0, for_s, 10):
            intents = {}
            if name == "bank":
                intents[name] = StorageIntent(self.surplus_w, (-5000, 5000), math.inf, False, True)
            await self.plant.act(Commands(power_w={name: power_w}, storage=intents))
            await self.clock.pass_time(10)
        assert [device.problem for device in self.plant.health() if device.problem] == []
        return self.true_w(name)

    def settings(self, maker):
        """Every register that has been written, but for the live ones."""
        link = self.rig.links["it"]
        return {
            (number, key): word
            for number, unit in link.units.items()
            for key, word in unit.cells.items()
            if key in unit._written and f"unit {number} {key[0]} {key[1]}" not in LIVE[maker]
        }


@asynccontextmanager
async def bench(site, at_s, *quirks):
    it = Bench(site, at_s, quirks)
    async with it.rig.serving():
        await it.plant.start()
        try:
            yield it
        finally:
            await it.plant.close()


@pytest.mark.parametrize("maker", ["fronius-gen24", "kostal", *WITH_MODES])
@pytest.mark.parametrize("at_s", [NOON_S, NIGHT_S])
async def test_a_hybrid_is_read_and_gives_each_power(tmp_path, maker, at_s):
    async with bench(make_site(site_text(maker), tmp_path), at_s) as it:
        assert (it.surplus_w > 500) == (at_s == NOON_S)
        for power_w in (it.surplus_w, 4500, -2000):
            assert await it.tell("bank", power_w) == pytest.approx(power_w, abs=25)
            seen = await it.plant.sense()
            read_w = [seen.grid_w, seen.assets["roof"].power_w, seen.assets["bank"].power_w]
            assert read_w == pytest.approx([it.true_w(name) for name in ("grid", "roof", "bank")], abs=3)
            assert seen.assets["bank"].soc == pytest.approx(0.62, abs=0.006)


@pytest.mark.parametrize("maker", WITH_MODES)
async def test_a_hold_outlasts_timers_and_a_restart_and_lets_pv_charge(tmp_path, maker):
    async with bench(make_site(site_text(maker), tmp_path), NIGHT_S) as it:
        for _ in range(4):
            assert await it.tell("bank", 0.0, for_s=100) == pytest.approx(0, abs=10)
        restart = Fault(kind="restart", link="it")
        await it.rig.strike(restart)
        await it.rig.lift(restart)
        it.rig.links["it"].follow()
        assert it.true_w("bank") < -800
        async with asyncio.timeout(30):
            while abs(it.true_w("bank")) > 10:
                await it.plant.act(Commands(power_w={"bank": 0.0}))
                await it.clock.pass_time(10)
                await asyncio.sleep(0.01)
        it.clock.jump(12 * 3600)
        await it.tell("bank", 0.0, for_s=0)
        await it.plant.endpoints[-1].device.set_mode("hold")
        it.rig.links["it"].follow()
        assert it.true_w("bank") == pytest.approx(it.surplus_w, abs=5)
        assert it.surplus_w > 500


@pytest.mark.parametrize("maker", WITH_MODES)
@pytest.mark.parametrize("last_w", [0.0, 3000.0])
async def test_another_process_puts_back_every_setting(tmp_path, maker, last_w):
    site = make_site(site_text(maker), tmp_path)
    async with bench(site, NIGHT_S) as it:
        before = it.settings(maker)
        for power_w in (0.0, 3000.0, -2000.0, last_w):
            await it.plant.endpoints[-1].device.set_power_w(power_w)
        await it.plant.close()
        it.plant = DevicePlant(site, it.clock, Alarms(it.clock))
        await it.plant.start()
        assert await it.plant.make_safe() == []
        assert (it.settings(maker), list(site.state_dir.glob("restore-*"))) == (before, [])
        assert it.true_w("bank") == pytest.approx(-900, abs=25)


async def test_a_charge_that_is_rationed_away_is_not_expected_of_the_battery(tmp_path):
    async with bench(make_site(site_text("sungrow"), tmp_path), NIGHT_S) as it:
        for power_w in (3000.0, -3000.0) * 5:
            await it.tell("bank", power_w)
        assert await it.tell("bank", 3000.0) == 0
        assert (await it.plant.sense()).assets["bank"].expected_w == (0, math.inf)


async def test_a_sungrow_on_hold_is_released_even_if_the_record_is_lost(tmp_path):
    async with bench(make_site(site_text("sungrow"), tmp_path), NIGHT_S) as it:
        it.rig.links["it"].units[1].write("holding", 33047, [1])
        assert await it.plant.make_safe() == []
        assert it.true_w("bank") == pytest.approx(-900)


async def test_a_register_that_refuses_its_old_value_does_not_leave_a_hold(tmp_path):
    async with bench(make_site(site_text("huawei"), tmp_path), NIGHT_S) as it:
        battery = it.plant.endpoints[-1].device
        for power_w in (3000.0, 0.0):
            await battery.set_power_w(power_w)
        it.rig.links["it"].units[1].never_zero.add(47083)
        with pytest.raises(DeviceError, match="holding 47083"):
            await battery.release()
        assert it.true_w("bank") == pytest.approx(-900)


async def test_ems_release_forbids_grid_charging_again_after_a_crash(tmp_path):
    place = '[site]\nname = "test"\ntimezone = "UTC"\nlatitude = 45.2\nlongitude = 5.7\n'
    (tmp_path / "site.toml").write_text(place + site_text("fronius-gen24"))
    async with bench(load_site(tmp_path / "site.toml"), NIGHT_S) as it:
        unit, from_grid = it.rig.links["it"].units[1], ("holding", 40225)
        assert (await it.tell("bank", 2000.0), unit.cells[from_grid]) == (2000, 1)
        await it.plant.close()
        released = await asyncio.to_thread(run_ems, "release", tmp_path / "site.toml")
        assert (released.returncode, unit.cells[from_grid], it.true_w("bank")) == (0, 0, 0)


@pytest.mark.parametrize("keys", ["", "grid_charge = false"])
async def test_a_charge_from_pv_leaves_grid_charging_forbidden(tmp_path, keys):
    async with bench(make_site(site_text("fronius-gen24", keys), tmp_path), NOON_S) as it:
        assert await it.tell("bank", 500.0) == 500
        if keys:
            await it.plant.act(Commands(power_w={"bank": 600.0}))
            await it.clock.pass_time(10)
        assert it.rig.links["it"].units[1].cells["holding", 40225] == 0


@pytest.mark.parametrize("quirk", ["sma", "kostal", "fronius", "sunspec-700", "huawei", "hybrid"])
async def test_an_inverter_with_a_quirk_is_limited_and_released(tmp_path, quirk):
    link = f'[[link]]\nname = "it"\n{MODBUS.format(port=free_port())}\n'
    site = make_site(f"{link}{ROOF}curtailable = true\ncontrol = {device('sunspec-inverter')}", tmp_path)
    async with bench(site, NOON_S, Quirk(kind=quirk, names=("roof",))) as it:
        inverter, free_w = it.plant.endpoints[0].device, it.true_w("roof")
        await it.plant.sense()  # a Huawei's silence is found out
        for ceiling_w in (1000, 500):
            await inverter.set_power_w(ceiling_w)
            assert it.true_w("roof") == pytest.approx(ceiling_w)
        await inverter.release()
        assert it.true_w("roof") == free_w > 1000


@pytest.mark.parametrize(
    ("profile", "phases"), [("eastron-sdm630", 3), ("eastron-sdm120", 1), ("sunspec-meter", 3)]
)
async def test_an_export_gives_negative_currents(tmp_path, profile, phases):
    link = f'[[link]]\nname = "it"\n{MODBUS.format(port=free_port())}\n'
    async with bench(make_site(f"{link}[grid]\nmeter = {device(profile)}{ROOF}", tmp_path), NOON_S) as it:
        currents_a = (await it.plant.endpoints[0].device.read_currents_a()).value
        assert currents_a == pytest.approx([-it.true_w("roof") / 230 / phases] * phases, abs=0.01)


async def test_a_day_of_curtailing_an_sma_writes_no_setting_more_than_20_times(tmp_path):
    site = hybrid_site(BASELINE, tmp_path, curtailed=True)
    site = site.model_copy(update={"control": site.control.model_copy(update={"replan_minutes": 240})})
    day = await run_day(site, "2025-04-15", 360, Quirk(kind="sma", names=("roof",)))
    assert 0 < day.setting_writes(BASELINE) <= 20
    assert min(day.writes[name] for name in LIVE[BASELINE]) > 100
