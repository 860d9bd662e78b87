"""SunSpec devices on a pymodbus server, with pysunspec2 as the second reader."""

import asyncio
import contextlib
import itertools

import pytest
from pymodbus.constants import ExcCodes
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from drivers.modbus import ModbusDriver
from drivers.modbus.sunspec_models import POINTS
from ems.devices import BatteryReport, DeviceError
from tests.drivers.plant import layout, serving, sunspec, unit
from tests.drivers.wire import build, eventually, failure, offers, running
from tests.support import free_port

INVERTER = {
    103: {"W": 12345, "W_SF": -1, "St": 4},
    121: {"WMax": 1500, "WMax_SF": 1},
    123: {"WMaxLimPct_SF": -2},
}
STORAGE = {
    124: {
        "WChaMax": 500,
        "WChaMax_SF": 1,
        "ChaState": 555,
        "ChaState_SF": -1,
        "InOutWRte_SF": -2,
        "ChaGriSet": 0,
    }
}


@contextlib.asynccontextmanager
async def device(profile, models, base=40000, action=None, read_only=False, **keys):
    port = free_port()

    def scan():
        peer = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr="127.0.0.1", ipport=port, timeout=20)
        peer.scan()
        peer.close()
        return peer

    async def peer_reads(number, *names):
        model = (await asyncio.to_thread(scan)).models[number][0]
        return [getattr(model, name).cvalue for name in names]

    async with (
        serving(port, unit(sunspec(models), base, action=action)),
        running(ModbusDriver, host="127.0.0.1", port=port, read_only=read_only) as link,
    ):
        yield link.device({"profile": f"sunspec-{profile}", **keys}), peer_reads


@pytest.mark.parametrize("number", POINTS)
def test_points_are_where_pysunspec2_has_them(number):
    theirs = layout(number)
    for name, ours in POINTS[number].items():
        offset, point = theirs[name]
        kind = {"enum16": "uint16", "bitfield16": "uint16"}.get(point["type"], point["type"])
        factor_offset = theirs[point["sf"]][0] if "sf" in point else None
        assert (ours.offset, ours.type, ours.factor_offset) == (offset, kind, factor_offset)


@pytest.mark.parametrize(
    ("profile", "number", "values", "base"),
    [
        ("inverter", 103, {"W": 12345, "W_SF": -1}, 40000),
        ("inverter", 111, {"W": 1234.5}, 0),
        ("meter", 203, {"W": -250, "W_SF": 1}, 50000),
        ("meter", 201, {"W": 0, "W_SF": 0}, 40000),
        ("meter", 213, {"W": -20.25}, 40000),
    ],
)
async def test_power_is_what_pysunspec2_reads(profile, number, values, base):
    async with device(profile, {120: {}, number: values}, base) as (meter, peer_reads):
        assert [(await meter.read_power_w()).value] == pytest.approx(await peer_reads(number, "W"))


@pytest.mark.parametrize(
    ("models", "words"),
    [
        ({203: {"W_SF": 0}}, "not available"),
        ({203: {"W": 5}}, "not available"),
        ({213: {}}, "not available"),
        ({203: {"W": 500, "W_SF": 6}}, "not plausible"),
        ({103: {}}, "has the SunSpec models 1, 103, and none of 201"),
    ],
)
async def test_what_is_not_a_reading(models, words):
    async with device("meter", models) as (meter, _):
        with pytest.raises(DeviceError, match=words):
            await meter.read_power_w()


async def test_a_device_without_sunspec_is_named():
    async with device("meter", {}, base=40001) as (meter, _):
        with pytest.raises(DeviceError, match="no SunSpec marker"):
            await meter.read_power_w()


async def test_discovery_ends_on_a_line_that_fails_every_third_request():
    requests = itertools.count(1)

    async def fail(*_):
        return None if next(requests) % 3 else ExcCodes.DEVICE_BUSY

    async with device("inverter", INVERTER, action=fail) as (inverter, _):
        readings_w = []
        for _ in range(6):
            with contextlib.suppress(DeviceError):
                readings_w.append((await inverter.read_power_w()).value)
    assert readings_w[:1] == [1234.5]


async def test_an_inverter_that_says_it_sleeps_makes_nothing():
    async with device("inverter", {103: {"St": 2}}) as (inverter, _):
        assert (await inverter.read_power_w()).value == 0


async def test_a_ceiling_is_scaled_and_released():
    names = ("WMaxLimPct", "WMaxLimPct_RvrtTms", "WMaxLim_Ena")
    async with device("inverter", INVERTER, revert_s=60) as (inverter, peer_reads):
        for power_w, percent in [(3750, 25), (99_000, 100), (-5, 0)]:
            await inverter.set_power_w(power_w)
            assert await peer_reads(123, *names) == [percent, 60, 1]
        await inverter.release()
        assert await peer_reads(123, "WMaxLim_Ena") == [0]


async def test_storage_charges_holds_discharges_and_is_handed_back_as_it_was():
    names = ("InWRte", "OutWRte", "StorCtl_Mod", "InOutWRte_RvrtTms", "ChaGriSet")
    async with device("storage", STORAGE) as (storage, peer_reads):
        assert (await storage.read_battery()).value.soc == pytest.approx(0.555)
        for power_w, percent, from_grid in [(-1234, -24.68, 0), (0, 0, 0), (2500, 50, 1), (9000, 100, 1)]:
            await storage.set_power_w(power_w)
            assert await peer_reads(124, *names) == pytest.approx([percent, -percent, 3, 300, from_grid])
        await storage.release()
        assert await peer_reads(124, *names) == [100, 100, 0, 300, 0]
        with pytest.raises(DeviceError, match="nan"):
            await storage.set_power_w(float("nan"))


async def test_a_battery_model_gives_charge_and_power():
    values = {"SoC": 0, "SoC_SF": 0, "W": 150, "W_SF": 1, "V": 48, "V_SF": 0}
    async with device("battery", {802: values, **STORAGE}) as (battery, _):
        assert (await battery.read_battery()).value == BatteryReport(0, power_w=-1500, voltage_v=48)
    async with device("battery", {802: values}, invert=True) as (battery, _):
        assert (await battery.read_power_w()).value == 1500


@pytest.mark.parametrize(
    ("point", "words"), [("StorCtl_Mod", "Allow control"), ("InOutWRte_RvrtTms", "revert_s = 0")]
)
async def test_a_setting_that_is_ignored_is_noticed(point, words):
    async def forget(_code, _start, _address, _count, registers, _values):
        registers[2 + 68 + layout(124)[point][0]] = 0

    async with device("storage", STORAGE, action=forget) as (storage, _):
        with pytest.raises(DeviceError, match=f"did not keep {point}.*{words}"):
            await storage.set_power_w(100)


async def test_a_dry_run_writes_nothing():
    async with device("storage", STORAGE, read_only=True) as (storage, peer_reads):
        for call in (storage.set_power_w(100), storage.release()):
            with pytest.raises(DeviceError, match="dry run"):
                await call
        assert await peer_reads(124, "StorCtl_Mod", "InOutWRte_RvrtTms") == [None, None]


async def test_an_inverter_that_is_away_at_the_start_and_comes_back_changed():
    port = free_port()
    async with running(ModbusDriver, host="127.0.0.1", port=port, timeout_s=0.5) as link:
        inverter = link.device({"profile": "sunspec-inverter"})
        for models in (INVERTER, {120: {}, **INVERTER}):
            await failure(inverter.read_power_w, "cannot be reached")
            async with serving(port, unit(sunspec(models), 40000)):
                assert (await eventually(inverter.read_power_w)).value == pytest.approx(1234.5)


@pytest.mark.parametrize(
    ("profile", "expected"),
    [
        ("meter", "PowerMeter"),
        ("inverter", "PowerMeter PowerControl Reverting Releasable"),
        ("storage", "BatterySensor PowerControl Reverting Releasable"),
        ("battery", "BatterySensor PowerMeter"),
    ],
)
def test_each_offers_what_it_can(profile, expected):
    link = build(ModbusDriver, host="127.0.0.1")
    assert offers(link.device({"profile": f"sunspec-{profile}"})) == set(expected.split())
