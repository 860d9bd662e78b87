"""The units that devices state, and their conversion to ours."""

from dataclasses import dataclass
from typing import Literal

from ems.devices import DeviceError

Quantity = Literal["power", "current", "voltage", "energy", "temperature", "soc"]


@dataclass(frozen=True)
class Conversion:
    factor: float
    offset: float = 0.0

    def to_ours(self, value: float) -> float:
        return value * self.factor + self.offset

    def to_theirs(self, value: float) -> float:
        return (value - self.offset) / self.factor


# Ours are W, A, V, kWh, °C, and a fraction.
UNITS: dict[Quantity, dict[str, Conversion]] = {
    "power": {"W": Conversion(1), "kW": Conversion(1e3), "MW": Conversion(1e6), "mW": Conversion(1e-3)},
    "current": {"A": Conversion(1), "mA": Conversion(1e-3)},
    "voltage": {"V": Conversion(1)},
    "energy": {"kWh": Conversion(1), "Wh": Conversion(1e-3), "MWh": Conversion(1e3)},
    "temperature": {"°C": Conversion(1), "°F": Conversion(5 / 9, -160 / 9), "K": Conversion(1, -273.15)},
    "soc": {"%": Conversion(0.01)},
}
_SPELLINGS = {
    **dict.fromkeys(("w", "watt", "watts"), "W"),
    **dict.fromkeys(("a", "amp", "amps"), "A"),
    **dict.fromkeys(("c", "°c", "ºc", "℃"), "°C"),
    **dict.fromkeys(("f", "°f", "ºf", "℉"), "°F"),
    "kw": "kW",
    "kwh": "kWh",
    "wh": "Wh",
}


def symbol(unit: str) -> str:
    return _SPELLINGS.get(unit.strip().lower(), unit.strip())


def quantity_of(unit: str | None) -> Quantity | None:
    return next((quantity for quantity, known in UNITS.items() if symbol(unit or "") in known), None)


def conversion(source: str, unit: str | None, quantity: Quantity) -> Conversion:
    known = UNITS[quantity]
    if found := known.get(symbol(unit or "")):
        return found
    cause = f"is in {unit[:40]!r}, which cannot be converted to" if unit else "has no unit, and is wanted as"
    name = "state of charge" if quantity == "soc" else quantity
    raise DeviceError(
        f"{source} {cause} {name}. Choose one in {' or '.join(known)}, or give its true `unit`."
    )
