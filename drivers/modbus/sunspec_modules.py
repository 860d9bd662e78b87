"""Model 160: the DC side of an inverter, which alone tells a hybrid's PV from its battery."""

from dataclasses import dataclass

from drivers.modbus.sunspec_models import Chain, text
from drivers.modbus.sunspec_quirks import battery_direction, quirks_of
from ems.devices import DeviceError

FIRST_MODULE, MODULE_LENGTH, MOST_MODULES = 10, 20, 48
NAME, POWER = slice(1, 9), 11
NOT_IMPLEMENTED = 0xFFFF


@dataclass(frozen=True)
class DcPowers:
    pv_w: float | None
    battery_w: float | None
    """Positive as it charges. None if no module is the battery's."""
    has_battery: bool


async def read_dc_powers(chain: Chain) -> DcPowers:
    count = min((chain.length(160) + 2 - FIRST_MODULE) // MODULE_LENGTH, MOST_MODULES)
    words = (await chain.read(160, length=FIRST_MODULE + MODULE_LENGTH * max(count, 0))).words
    modules = [words[at : at + MODULE_LENGTH] for at in range(FIRST_MODULE, len(words), MODULE_LENGTH)]
    names = [text(module[NAME]) for module in modules]
    directions = [battery_direction(name) for name in names]
    if chain.has(124) and count >= 4 and not any(directions):
        maker = await chain.maker()
        if quirks_of(maker).battery_is_last_modules or not (maker or any(names)):
            directions[-2:] = 1, -1
    exponent = (words[4] ^ 0x8000) - 0x8000
    if abs(exponent) > 10:
        return DcPowers(None, None, any(directions))
    known = [
        (direction, module[POWER] * 10.0**exponent)
        for direction, module in zip(directions, modules, strict=True)
        if module[POWER] != NOT_IMPLEMENTED
    ]
    strings_w = [power_w for direction, power_w in known if not direction]
    # Strings in the dark, and the side of the battery that rests, may read as not implemented.
    battery_w = sum(direction * power_w for direction, power_w in known) if -1 in directions else None
    return DcPowers(sum(strings_w), battery_w, any(directions))


async def read_battery_w(chain: Chain) -> float:
    await chain.locate(160)
    if (power_w := (await read_dc_powers(chain)).battery_w) is None:
        raise DeviceError(f"{chain.unit}: model 160 has no module for a battery. Check that it has one.")
    return power_w
