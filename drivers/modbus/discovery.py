"""The SunSpec models of one unit, and the profiles that can read it."""

import struct
from typing import Any

from drivers.discovery import address_keys
from drivers.link import device_settings
from drivers.modbus import ModbusDriver
from drivers.modbus.bus import Unit
from drivers.modbus.settings import UnitSettings
from drivers.modbus.sunspec_models import Chain
from ems.devices import BatterySensor, DeviceError, PowerMeter
from ems.service.discovery import Found, Query

COMMON_MODEL, NAME_WORDS = 1, 16
# For each profile: the role that reads, and the models that let it be controlled.
PROFILES = {
    "sunspec-meter": ("meter", ()),
    "sunspec-inverter": ("meter", (123, 704)),
    "sunspec-storage": ("sensor", (124,)),
    "sunspec-battery": ("sensor", ()),
}


async def discover(bus: ModbusDriver, query: Query) -> list[Found]:
    keys = {"unit": 1} | address_keys(query, "unit")
    unit = Unit(bus, device_settings(UnitSettings, keys | {"coil": 0}, bus.context).unit)
    models = await Chain(unit).walk()
    name = await _name(unit, models[COMMON_MODEL]) if COMMON_MODEL in models else "It"
    found = [Found(f"{name} has the SunSpec models {', '.join(map(str, models))}")]
    for profile, (role, controls) in PROFILES.items():
        address: dict[str, Any] = keys | {"profile": profile}
        try:
            reading = await _reading(bus.device(address), role)
        except DeviceError as error:
            # An inverter that sleeps has its models, and no values.
            if "none of" in str(error):
                continue
            reading = str(error)
        roles = [role, "control"] if models.keys() & controls else [role]
        found.append(Found(f"{profile}: {reading}", dict.fromkeys(roles, address)))
    return found


async def _name(unit: Unit, address: int) -> str:
    """Its maker and its model."""
    text = struct.pack(f">{2 * NAME_WORDS}H", *await unit.read("holding", address + 2, 2 * NAME_WORDS))
    parts = (text[: 2 * NAME_WORDS], text[2 * NAME_WORDS :])
    return " ".join(part.partition(b"\0")[0].decode("utf-8", "replace") for part in parts).strip() or "It"


async def _reading(device: object, role: str) -> str:
    if role == "sensor" and isinstance(device, BatterySensor):
        return f"{100 * (await device.read_battery()).value.soc:.0f} %"
    assert isinstance(device, PowerMeter)
    return f"{(await device.read_power_w()).value:.0f} W"
