"""Modbus TCP and RTU: PLC coils, SunSpec devices, and devices described by a register map."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from drivers.link import device_settings, link_settings
from drivers.modbus import sunspec
from drivers.modbus.bus import Bus, BusSettings, Unit
from drivers.modbus.mapped import MappedDevice
from drivers.modbus.registers import RegisterMap, Relay
from drivers.modbus.settings import UnitSettings
from drivers.modbus.sunspec_models import Chain
from ems.devices import DriverContext
from ems.errors import InputError, suggest
from ems.site.validate import read_toml, validate

MAPS = Path(__file__).with_name("maps")


class ModbusDriver(Bus):
    def __init__(self, settings: Mapping[str, Any], context: DriverContext) -> None:
        super().__init__(link_settings(BusSettings, settings, context), context)
        self._chains: dict[int, Chain] = {}

    def device(self, settings: Mapping[str, Any]) -> object:
        own = device_settings(UnitSettings, settings, self.context)
        unit = Unit(self, own.unit)
        if own.profile in sunspec.PROFILES:
            return sunspec.PROFILES[own.profile](self._chains.setdefault(own.unit, Chain(unit)), own)
        if own.coil is None:
            return MappedDevice(unit, self._read_map(str(own.profile)), own).abilities()
        relay = Relay(address=own.coil, table="coil", on=int(not own.invert), off=int(own.invert))
        return MappedDevice(unit, RegisterMap(switch=relay), own).abilities()

    def _read_map(self, profile: str) -> RegisterMap:
        built_in = {path.stem: path for path in MAPS.glob("*.toml")}
        if profile not in built_in and not profile.lower().endswith(".toml"):
            raise InputError(
                f"link '{self.context.name}': the profile {profile!r} is not known. "
                f"{suggest(profile, [*built_in, *sunspec.PROFILES])} The name of your own map ends in .toml."
            )
        path = built_in.get(profile) or self.context.folder / profile
        return validate(RegisterMap, read_toml(path), str(path), path.parent)
