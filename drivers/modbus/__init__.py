"""Modbus TCP and RTU: PLC coils, SunSpec devices, and devices described by a register map."""

from collections.abc import Mapping
from typing import Any

from drivers.link import device_settings, link_settings
from drivers.modbus import sunspec
from drivers.modbus.bus import Bus, BusSettings, Unit
from drivers.modbus.mapped import MappedDevice
from drivers.modbus.profiles import read_map
from drivers.modbus.registers import RegisterMap, Relay
from drivers.modbus.settings import INLINE_REGISTERS, UnitSettings
from drivers.modbus.sunspec_inverter import Inverter
from drivers.modbus.sunspec_models import Chain
from ems.devices import DriverContext

SUNSPEC_DEVICES: dict[str, type[sunspec.SunSpecDevice]] = {
    "meter": sunspec.Meter,
    "inverter": Inverter,
    "storage": sunspec.Storage,
    "hybrid-storage": sunspec.HybridStorage,
    "battery": sunspec.Battery,
}


class ModbusDriver(Bus):
    def __init__(self, settings: Mapping[str, Any], context: DriverContext) -> None:
        super().__init__(link_settings(BusSettings, settings, context), context)
        self._chains: dict[int, Chain] = {}

    def device(self, settings: Mapping[str, Any]) -> object:
        own = device_settings(UnitSettings, settings, self.context)
        if own.coil is not None:
            relay = Relay(address=own.coil, table="coil", on=int(not own.invert), off=int(own.invert))
            return MappedDevice(Unit(self, own.unit), RegisterMap(switch=relay), own).abilities()
        if own.profile is None:
            inline = {key: settings[key] for key in INLINE_REGISTERS if key in settings}
            registers = device_settings(RegisterMap, inline, self.context)
        else:
            registers = read_map(own.profile, self.context.folder, self.context.name)
        unit = Unit(self, own.unit if "unit" in settings else registers.unit)
        own = own.model_copy(update={"invert": own.invert != registers.invert})
        self.pause_after_connecting(registers.connect_pause_s)
        if registers.sunspec:
            return SUNSPEC_DEVICES[registers.sunspec](self._chains.setdefault(unit.number, Chain(unit)), own)
        return MappedDevice(unit, registers, own).abilities()
