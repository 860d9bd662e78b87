"""What the devices of several drivers share: their abilities, limits and signs."""

from typing import Any

LOWEST_MAINS_V = 100


class Abilities:
    """A device with exactly the members that are not None, so that `isinstance` tells the truth about it."""

    def __init__(self, **members: Any) -> None:
        vars(self).update({name: member for name, member in members.items() if member is not None})


def limits(quantity: str, max_power_w: float) -> tuple[float, float]:
    """What a reading of "power", "current", "soc" or "temperature" can be. A gauge may overshoot a little."""
    if quantity == "current":
        return -max_power_w / LOWEST_MAINS_V, max_power_w / LOWEST_MAINS_V
    return {"power": (-max_power_w, max_power_w), "soc": (0, 1.02), "temperature": (-60, 150)}[quantity]


def signed(power_w: float, invert: bool) -> float:
    return 0.0 - power_w if invert else power_w
