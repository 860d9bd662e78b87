"""Units in headers and settings, and their conversion to W, price per kWh, g/kWh, W/m² and °C."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ems.errors import InputError
from ems.feeds.files.contents import setting
from ems.feeds.files.text import fold, plain, quoted
from ems.series import HOUR_S, Floats

Quantity = Literal["price", "power", "co2", "irradiance", "temperature"]


@dataclass(frozen=True)
class Unit:
    quantity: Quantity
    target: str
    factor: float = 1.0
    shift: float = 0.0
    per_interval: bool = False
    """An energy over the row's interval, which becomes a mean power."""

    def convert(self, values: Floats, length_s: Floats) -> Floats:
        # Rounding takes off the binary noise, so that 46.27 per MWh is 0.04627 per kWh.
        scaled = values if self.factor == 1 else np.round(values * self.factor, 12)
        return scaled * (HOUR_S / length_s) if self.per_interval else scaled + self.shift


_PREFIX = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_CODES = "eur|usd|gbp|chf|sek|nok|dkk|pln|czk|huf|ron|bgn|aud|nzd|cad|jpy|inr|brl|zar"
_SYMBOLS = {"€": "EUR", "euro": "EUR", "euros": "EUR", "£": "GBP"}
_CENTS = r"(?:eur|euro|€)?(?:c|ct|cts|cents?)|c€|¢|p|pence|ore|øre|rp"
_MONEY = re.compile(rf"(?:({_CENTS})|({_CODES}|euros?|kr|[€£$])?)/([km]?)wh(?:el?)?")
_TEMPERATURES = {
    r"(°|o|deg(rees?)?)?c(elsius)?": Unit("temperature", "°C"),
    r"(°|deg(rees?)?)f|fahrenheit": Unit("temperature", "°C", 5 / 9, -160 / 9),
    r"°?k|kelvin": Unit("temperature", "°C", 1.0, -273.15),
}


def parse_unit(text: str) -> Unit | None:
    """Letter case is ignored, except that "mW" and "mWh" are milli."""
    bare = re.sub(r"[\s_^]", "", re.sub(r"(?:^|[\s_])(?:per|pro|par)[\s_]", "/", fold(text)))
    bare = re.sub(r"^(?:(k)ilo|(m)ega)?watts?(?:-?(h)(?:ours?|eures?))?$", r"\1\2w\3", bare)
    if match := re.fullmatch(r"([kmg]?)w[.·*]?(h?)", bare):
        factor = 1e-3 if text.strip() in ("mW", "mWh") else _PREFIX[match[1]]
        return Unit("power", "W", factor, per_interval=bool(match[2]))
    if match := re.fullmatch(r"([km]?)(w|wh|j)(?:/m2|\.?m-?2)", bare):
        factor = _PREFIX[match[1]] / (HOUR_S if match[2] == "j" else 1)
        return Unit("irradiance", "W/m²", factor, per_interval=match[2] != "w")
    if match := re.fullmatch(r"(g|kg|t)(?:eq)?(?:co2)?-?(?:eq?)?/([km])wh", bare):
        return Unit("co2", "g/kWh", {"g": 1e3, "kg": 1e6, "t": 1e9}[match[1]] / _PREFIX[match[2]])
    if match := _MONEY.fullmatch(bare):
        currency = _SYMBOLS.get(match[2], (match[2] or "").upper())
        return Unit("price", f"{currency}/kWh", (10 if match[1] else 1e3) / _PREFIX[match[3]])
    return next((unit for pattern, unit in _TEMPERATURES.items() if re.fullmatch(pattern, bare)), None)


def given_unit(text: str) -> Unit:
    if unit := parse_unit(text):
        return unit
    raise InputError(
        f"{quoted(text)} is not a known unit. "
        f"Set {setting('unit')} to one such as W, kW, kWh, EUR/MWh, EUR/kWh, ct/kWh or g/kWh."
    )


def unit_in(header: str) -> str:
    """The unit of a header such as "Price [EUR/MWh]", "Load in kW" or "price_eur_mwh"; else empty."""
    header = plain(header[:200])
    for inside in re.findall(r"[(\[{]([^()\[\]{}]+)[)\]}]", header):
        if parse_unit(inside):
            return inside.strip()
    if spelt := re.search(r"\b(kilo|mega)?watt[- ]?hours?\b", header, re.I):
        return spelt[0]
    parts = re.split(r"[\s_,()\[\]]+", header.strip(" )]"))
    for count in (3, 2, 1):
        tail = parts[-count:]
        for candidate in (" ".join(tail), "/".join(tail)):
            # A lone letter is more often a phase or a label than kelvin or Celsius.
            if len(tail) == count and candidate.lower() not in ("c", "k") and parse_unit(candidate):
                return candidate
    parts = [piece for part in parts for piece in part.split(".")]
    return next((part for part in parts if len(part) > 1 and "w" in part.lower() and parse_unit(part)), "")
