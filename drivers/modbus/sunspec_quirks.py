"""Where makers depart from SunSpec. A maker is known by the first word of `Mn` in model 1."""

from collections.abc import Sequence
from dataclasses import dataclass

FAULT = 7


@dataclass(frozen=True)
class Quirks:
    limit_is_write_only: bool = False
    """What it shows for the limit says nothing."""
    limit_exponent: int | None = None
    """The limit's scale factor, where that cannot be read."""
    enable_applies_limit: bool = False
    """A new limit counts only once it is enabled again."""
    enable_overrides_own_cap: bool = False
    """Even at 100 %, an enabled limit can take the place of its own export cap."""
    battery_is_last_modules: bool = False
    """In model 160, the last two modules are the battery's charge and discharge, named so or not."""
    advice: str | None = None


# From Victron's dbus-fronius, Fronius's Modbus manual and evcc's templates.
BY_MAKER = {
    "sma": Quirks(limit_is_write_only=True, limit_exponent=-2),
    "fronius": Quirks(
        enable_applies_limit=True,
        enable_overrides_own_cap=True,
        battery_is_last_modules=True,
        advice="On a Fronius, any Modbus request restarts the revert timer, so let no other client poll it. "
        "Give its own export limit a higher priority than Modbus.",
    ),
}


def quirks_of(maker: str) -> Quirks:
    return BY_MAKER.get(maker.partition(" ")[0].casefold(), Quirks())


def is_null_frame(measurements: Sequence[int], state: float | None) -> bool:
    """A Fronius data logger that has lost its inverter sends zeros, even for the energy counter."""
    return state == FAULT and not any(measurements)


def battery_direction(module_name: str) -> int:
    """1 for a module of model 160 that is a battery's charge, -1 for its discharge, and 0 for a string."""
    name = "".join(filter(str.isalpha, module_name)).casefold()
    if "discha" in name:
        return -1
    return int(name.startswith(("stcha", "charg", "bat", "stor")))
