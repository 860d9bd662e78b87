"""Makers' quirks in SunSpec, on a pymodbus server whose registers are laid out from pysunspec2's models."""

import contextlib
import struct
from collections import Counter

import pytest
from pymodbus.constants import ExcCodes

from drivers.modbus import ModbusDriver
from ems.clock import ManualClock
from ems.devices import DeviceError
from tests.drivers.plant import layout, serving, sunspec, unit
from tests.drivers.wire import running
from tests.support import free_port

BASE = 40000
INVERTER = {
    103: {"W": 3000, "W_SF": 0, "St": 4},
    121: {"WMax": 5000, "WMax_SF": 0},
    123: {"WMaxLimPct": 10000, "WMaxLimPct_RvrtTms": 0, "WMaxLim_Ena": 0, "WMaxLimPct_SF": -2},
}
STORAGE = {124: {"WChaMax": 5000, "WChaMax_SF": 0, "InOutWRte_SF": -2, "ChaGriSet": 0, "StorCtl_Mod": 0}}


def text(name, size):
    return list(struct.unpack(f">{size}H", name.encode().ljust(2 * size, b"\0")))


class Device:
    """Its points go by name. `modules` are the names and watts in model 160."""

    def __init__(self, models, maker="", modules=()):
        self.registers, self.names, offset = sunspec(models), {}, 2
        self.registers[4:20] = text(maker, 16)
        for number in (1, *models):
            self.names |= {offset + at: name for name, (at, _) in layout(number).items()}
            offset += 2 + self.registers[offset + 1]
        if modules:
            block = [160, 8 + 20 * len(modules), 0, 0, 0, 0, 0, 0, len(modules), 0]
            for name, power_w in modules:
                block += [1, *text(name, 8), 0, 0, power_w, *[0] * 8]
            self.registers[-2:-2] = block
        self.values = {name: self.registers[at] for at, name in self.names.items()}
        self.writes = Counter()
        self.unreadable, self.write_only, self.fixed, self.single_only = set(), set(), set(), False

    async def access(self, code, start, address, count, registers, values):
        offsets = range(address - start, address - start + count)
        names = [self.names.get(offset) for offset in offsets]
        if values is None and code == 3:
            for offset, name in zip(offsets, names, strict=True):
                if name in self.write_only | self.fixed:
                    registers[offset] = 0xFFFF if name in self.write_only else self.values[name]
            return ExcCodes.ILLEGAL_ADDRESS if self.unreadable.intersection(names) else None
        if code == 16 and self.single_only:
            return ExcCodes.ILLEGAL_ADDRESS
        for name, value in zip(names, values or (), strict=False):
            self.writes[name] += 1
            if name not in self.fixed:
                self.values[name] = value
        return None

    @contextlib.asynccontextmanager
    async def served(self, profile="sunspec-inverter", **keys):
        self.port, self.clock = free_port(), ManualClock(0)
        async with (
            serving(self.port, unit(self.registers, BASE, action=self.access)),
            running(ModbusDriver, host="127.0.0.1", port=self.port, clock=self.clock) as self.link,
        ):
            yield self.link.device({"profile": profile, **keys})


@pytest.mark.parametrize("maker", ["SMA", ""])
@pytest.mark.parametrize("write_only", [(), ("WMaxLimPct", "WMaxLimPct_RvrtTms", "WMaxLim_Ena")])
async def test_a_day_of_ceilings_and_releases_spares_the_settings(maker, write_only):
    device = Device(INVERTER, maker)
    device.write_only = set(write_only)
    async with device.served() as inverter:
        for step in range(120):
            await (inverter.set_power_w(1000 + step) if step % 3 < 2 else inverter.release())
            await device.clock.advance(720)
    assert device.writes.pop("WMaxLimPct") == 120
    assert max(device.writes.values()) <= 20
    assert device.values["WMaxLimPct"] == 10000


async def test_writes_are_counted_by_setting():
    device = Device(INVERTER)
    async with device.served() as inverter:
        for power_w in (1000, 2000, 3000):
            await inverter.set_power_w(power_w)
        counted = {key.setting: count for key, count in device.link.write_counts().items()}
    assert counted == device.writes == {"WMaxLimPct": 3, "WMaxLimPct_RvrtTms": 1, "WMaxLim_Ena": 1}


async def test_a_setting_that_is_never_kept_is_not_written_at_each_retry():
    device = Device(INVERTER)
    device.fixed = {"WMaxLim_Ena"}
    async with device.served() as inverter:
        device.link.timeout_s = 0.3
        for _ in range(6):
            with pytest.raises(DeviceError):
                await inverter.set_power_w(1000)
    assert device.writes["WMaxLim_Ena"] <= 3


@pytest.mark.parametrize(
    ("maker", "unreadable"),
    [("", {"WMaxLimPct_WinTms"}), ("", {"WMaxLimPct", "WMaxLimPct_RvrtTms"}), ("SMA", {"WMaxLimPct_SF"})],
)
async def test_an_sma_with_unreadable_points_is_limited_to_20_percent(maker, unreadable):
    device = Device(INVERTER, maker)
    device.unreadable, device.write_only = unreadable, {"WMaxLimPct"}
    async with device.served() as inverter:
        await inverter.set_power_w(1000)
    assert (device.values["WMaxLimPct"], device.values["WMaxLim_Ena"]) == (2000, 1)


@pytest.mark.parametrize("enabled", [0, 1])
async def test_a_kostal_takes_function_6_and_is_released_at_100_percent(enabled):
    device = Device(INVERTER | {123: INVERTER[123] | {"WMaxLim_Ena": enabled}}, "KOSTAL")
    device.single_only = True
    async with device.served() as inverter:
        await inverter.set_power_w(1000)
        assert device.values["WMaxLimPct"] == 2000
        device.fixed = {"WMaxLim_Ena"}
        await inverter.release()
    assert device.values["WMaxLimPct"] == 10000


async def test_a_fronius_is_enabled_only_while_it_is_limited():
    device = Device(INVERTER, "Fronius")
    async with device.served() as inverter:
        for power_w in (1000, 1000, 2000):
            await inverter.set_power_w(power_w)
        assert (device.values["WMaxLim_Ena"], device.writes["WMaxLim_Ena"]) == (1, 2)
        await inverter.set_power_w(5000)
        assert device.values["WMaxLim_Ena"] == 0


async def test_a_frame_of_zeros_in_state_7_is_no_reading():
    dark, lost = (Device({103: {"St": state}}) for state in (4, 7))
    dark.registers[72:108] = lost.registers[72:108] = [0] * 36
    async with dark.served() as inverter:
        assert (await inverter.read_power_w()).value == 0
    async with lost.served() as inverter:
        with pytest.raises(DeviceError, match="only zeros"):
            await inverter.read_power_w()


NIGHT = INVERTER | {103: {"W": 800, "W_SF": 0, "St": 4}}


@pytest.mark.parametrize(
    ("models", "maker", "modules", "pv_w"),
    [
        (NIGHT | STORAGE, "Fronius", [("MPPT 1", 0), ("MPPT 2", 0), ("StCha 3", 0), ("StDisCha 4", 830)], 0),
        (NIGHT, "", [("MPPT 1", 70), ("MPPT 2", 30), ("MPPT 3", 5), ("STCHA", 0), ("STDISCHA", 730)], 105),
        (NIGHT | STORAGE, "Fronius", [("", 0), ("", 0), ("", 0), ("", 830)], 0),
        (NIGHT | {802: {}}, "KOSTAL", [("DC_STRING_1", 0), ("DC_STRING_2", 0xFFFF)], 0),
        (NIGHT | STORAGE, "SMA", [(f"String {n}", 100) for n in range(8)], 800),
        (NIGHT | STORAGE, "SMA", [("A", 0xFFFF), ("B", 0xFFFF)], 0),
        (NIGHT | {124: {}}, "SMA", [("A", 500), ("B", 330)], 800),
        (NIGHT, "", [("MPPT 1", 500), ("MPPT 2", 330)], 800),
    ],
)
async def test_a_hybrids_pv_is_the_dc_power_of_its_strings(models, maker, modules, pv_w):
    async with Device(models, maker, modules).served() as inverter:
        assert (await inverter.read_power_w()).value == pv_w


async def test_a_hybrids_ceiling_leaves_out_what_its_battery_takes():
    modules = [("MPPT 1", 3000), ("MPPT 2", 2000), ("StCha 3", 2000), ("StDisCha 4", 0)]
    device = Device(INVERTER | STORAGE, "Fronius", modules)
    async with device.served("fronius-gen24-pv") as inverter:
        await inverter.set_power_w(3000)
        assert (await device.link.device({"profile": "fronius-gen24-battery"}).read_power_w()).value == 2000
    assert device.values["WMaxLimPct"] == 2000


async def test_models_701_and_704_are_read_and_limited():
    models = {701: {"W": 4321, "W_SF": -1}, 702: {"WMaxRtg": 400, "W_SF": 1}, 704: {"WMaxLimPct_SF": -1}}
    device = Device(models)
    async with device.served() as inverter:
        assert (await inverter.read_power_w()).value == pytest.approx(432.1)
        await inverter.set_power_w(1000)
        assert (device.values["WMaxLimPct"], device.values["WMaxLimPctEna"]) == (250, 1)
        await inverter.release()
        assert (device.values["WMaxLimPct"], device.values["WMaxLimPctEna"]) == (1000, 0)


async def test_a_solaredge_meter_that_shows_an_export_reads_negative():
    phases = {"AphA": 30, "AphB": 20, "AphC": 5, "A_SF": -1, "WphA": 690, "WphB": 460, "WphC": -115}
    async with Device({203: {"W": 1035, "W_SF": 0, **phases}}).served("solaredge-meter") as meter:
        assert (await meter.read_power_w()).value == -1035
        assert (await meter.read_currents_a()).value == pytest.approx((-3, -2, 0.5))


async def test_grid_charging_is_allowed_only_while_it_is_used():
    device = Device(STORAGE)
    async with device.served("sunspec-storage") as storage:
        allowed = []
        for call in (storage.charge_from_pv_w, storage.set_power_w, storage.charge_from_pv_w):
            await call(1000)
            allowed.append(device.values["ChaGriSet"])
        for _ in range(30):
            await storage.set_power_w(1000)
            await storage.set_power_w(-1000)
        await storage.release()
    assert (allowed, device.values["ChaGriSet"]) == ([0, 1, 0], 0)
    assert device.writes["ChaGriSet"] <= 20
