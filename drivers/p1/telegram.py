"""The electrical values of a telegram. Their OBIS codes are the same in every country's dialect."""

from dataclasses import dataclass
from typing import Any

from dsmr_parser.parsers import CosemParser, TelegramParser, ValueParser

from drivers.abilities import signed
from drivers.units import Quantity, conversion
from ems.devices import DeviceError

NOMINAL_V, LOWEST_V = 230.0, 90.0
# The C field of the code 1-0:C.7.0. A phase's own code is 20, 40 or 60 higher.
IMPORT, EXPORT, CURRENT, VOLTAGE, NET = 1, 2, 11, 12, 16
TOTAL, PHASES = 0, (20, 40, 60)
QUANTITIES: dict[int, Quantity] = {
    **{place + code: "power" for place in (TOTAL, *PHASES) for code in (IMPORT, EXPORT, NET)},
    **{place + CURRENT: "current" for place in PHASES},
    **{place + VOLTAGE: "voltage" for place in PHASES},
}


def line_pattern(code: int | str) -> str:
    return rf"^1-[01]:{code}\.7\.0(?:\*255)?\(-?\d{{1,12}}(?:\.\d{{1,9}})?\*[A-Za-z]+\)\r\n"


def new_parser(encrypted: bool = False) -> TelegramParser:
    """It looks at these lines only, so that an odd line of a gas meter cannot spoil a telegram."""
    objects = [
        {
            "obis_reference": line_pattern(code),
            "value_parser": CosemParser(ValueParser(float)),
            "value_name": f"C{code}",
        }
        for code in QUANTITIES
    ]
    # A plain telegram's checksum is checked while its start is looked for.
    return TelegramParser(
        {"checksum_support": encrypted, "general_global_cipher": encrypted, "objects": objects}
    )


@dataclass(frozen=True)
class Telegram:
    parsed: Any

    def power_w(self) -> float:
        if (total_w := self._net_w(TOTAL)) is not None:
            return total_w
        if phases_w := [power_w for place in PHASES if (power_w := self._net_w(place)) is not None]:
            return sum(phases_w)
        raise DeviceError(
            "Its telegrams give no electrical power, as a heat meter's do not. "
            "Plug the cable into the electricity meter."
        )

    def currents_a(self, invert: bool = False) -> tuple[float, ...]:
        currents_a = [self._current_a(place, invert) for place in PHASES]
        while currents_a and currents_a[-1] is None:
            currents_a.pop()
        if not currents_a:
            raise DeviceError("This meter tells nothing of each phase. Write `currents = false`.")
        return tuple(current_a or 0.0 for current_a in currents_a)

    def _current_a(self, place: int, invert: bool) -> float | None:
        """Meters drop a current's sign, and Dutch ones its decimals too. The phase's power has both."""
        stated_a, power_w = self._value(place + CURRENT), self._net_w(place)
        if power_w is None:
            return signed(stated_a, invert) if stated_a and stated_a < 0 else stated_a
        voltage_v = self._value(place + VOLTAGE) or 0.0
        size_a = max(abs(stated_a or 0.0), abs(power_w) / (voltage_v if voltage_v > LOWEST_V else NOMINAL_V))
        return signed(size_a, signed(power_w, invert) < 0)

    def _net_w(self, place: int) -> float | None:
        if (net_w := self._value(place + NET)) is not None:
            return net_w
        import_w = self._value(place + IMPORT)
        return None if import_w is None else import_w - (self._value(place + EXPORT) or 0.0)

    def _value(self, code: int) -> float | None:
        line = getattr(self.parsed, f"C{code}", None)
        if line is None:
            return None
        return conversion(f"The meter's line {code}.7.0", line.unit, QUANTITIES[code]).to_ours(line.value)
