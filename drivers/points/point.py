"""One value that can be read, and perhaps written, in our units."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from drivers.link import Link, check_finite
from drivers.points.settings import PointSettings, Value
from drivers.units import Conversion, Quantity, conversion, symbol
from ems.devices import DeviceError, Reading

ON_WORDS, OFF_WORDS = ("on", "true", "1"), ("off", "false", "0")


@dataclass(frozen=True)
class Sample:
    """A point's value and what it takes, all in its own unit."""

    value: Value
    time_s: float
    unit: str | None = None
    lowest: float = -math.inf
    highest: float = math.inf
    step: float = 0.0

    def nearest(self, value: float) -> float:
        stepped = round(value / self.step) * self.step if self.step else value
        return round(min(max(stepped, self.lowest), self.highest), 6)

    def toward_zero(self, value: float) -> float | None:
        """A limit is never rounded up. None if all that the point takes is more."""
        if value < 0 <= self.lowest or value > 0 >= self.highest:
            return None
        value = min(value, self.highest) if value > 0 else max(value, self.lowest)
        if self.step:
            origin = self.lowest if self.lowest > 0 else 0.0
            steps = round((value - origin) / self.step, 6)
            value = origin + self.step * (math.floor(steps) if value > 0 else math.ceil(steps))
        return round(value, 6) + 0.0 if self.lowest <= round(value, 6) <= self.highest else None


class Point(ABC):
    def __init__(self, link: Link, name: str, settings: PointSettings) -> None:
        self.link, self.name, self.settings = link, name, settings

    @abstractmethod
    async def sample(self) -> Sample: ...

    @abstractmethod
    async def put(self, value: Value, *, keep: bool, again: bool = False) -> None:
        """Write it if it differs, or `again`, and see that it took. With `keep`, `hand_back` undoes it."""

    @abstractmethod
    async def hand_back(self) -> None: ...

    async def read(self, quantity: Quantity) -> Reading[float]:
        sample = await self.sample()
        factor = self.conversion(sample, quantity)
        if (number := as_number(sample.value)) is None:
            raise DeviceError(f"{self.name} is {str(sample.value)[:40]!r}, not a number. Choose another.")
        return Reading(factor.to_ours(number) + 0.0, sample.time_s)

    async def read_flag(self) -> bool:
        value, own = (await self.sample()).value, self.settings
        is_on = any(same(value, word) for word in own.on or ON_WORDS)
        is_off = any(same(value, word) for word in own.off or OFF_WORDS)
        # Where only one of the two is listed, all else is the other.
        if bool(own.on) != bool(own.off):
            return is_on if own.on else not is_off
        if is_on == is_off:
            raise DeviceError(f"{self.name} is {str(value)[:40]!r}, neither on nor off. Give `on` and `off`.")
        return is_on

    def flag(self, on: bool) -> Value:
        words = self.settings.on if on else self.settings.off
        return words[0] if words else on

    def conversion(self, sample: Sample, quantity: Quantity, rated: float | None = None) -> Conversion:
        unit = self.settings.unit or sample.unit
        if quantity == "power" and symbol(unit or "") == "%":
            if not rated:
                raise DeviceError(f"{self.name} is in %, not W or kW. For a set-point, give `rated_w`.")
            return Conversion(self.settings.scale * rated / 100)
        plain = conversion(self.name, unit, quantity)
        return Conversion(plain.factor * self.settings.scale, plain.offset)

    async def limit(self, wanted: float, quantity: Quantity, rated: float | None = None) -> Value | None:
        """The most that it takes of `wanted`, as it would be written. None if it cannot go that low."""
        check_finite(wanted)
        sample, steps = await self.sample(), self.settings.steps
        if steps:
            within = [option for option, size in steps.items() if min(wanted, 0) <= size <= max(wanted, 0)]
            return max(within, key=lambda option: abs(steps[option]), default=None)
        return sample.toward_zero(self.conversion(sample, quantity, rated).to_theirs(wanted))


def as_number(value: object) -> float | None:
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def same(first: Value, second: Value, within: float = 1e-9) -> bool:
    """A 32-bit float keeps about seven digits, and a state is text even when it is a number."""
    numbers = as_number(first), as_number(second)
    if numbers[0] is not None and numbers[1] is not None:
        return math.isclose(numbers[0], numbers[1], rel_tol=1e-6, abs_tol=within)
    words = [
        ("on" if value else "off") if isinstance(value, bool) else str(value) for value in (first, second)
    ]
    return words[0].casefold() == words[1].casefold()
