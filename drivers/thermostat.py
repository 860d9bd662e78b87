"""A thermostat whose set-points are plain values, on a bus or a broker."""

import math
from abc import ABC, abstractmethod
from typing import Any, Self

from pydantic import model_validator

from drivers.link import Link, check_finite
from ems.devices import DeviceError, Reading, Setpoints
from ems.site.table import Celsius, NonNegative, Table


class SetpointRange(Table):
    """The set-points that a thermostat takes."""

    step_k: NonNegative = 0
    min_c: Celsius | None = None
    max_c: Celsius | None = None

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.min_c is not None and self.max_c is not None and self.min_c >= self.max_c:
            raise ValueError("`min_c` must be under `max_c`. Correct one of them")
        if self.step_k > 5:
            raise ValueError("`step_k` is in kelvin, and at most 5. It is usually 0.5 or 1")
        return self

    def nearest_c(self, wanted_c: float, heats: bool) -> float:
        """Halfway between two steps, it takes the more comfortable one."""
        if self.step_k:
            wanted_c = self.step_k * round(wanted_c / self.step_k + (1e-6 if heats else -1e-6))
        lowest_c = -math.inf if self.min_c is None else self.min_c
        highest_c = math.inf if self.max_c is None else self.max_c
        return round(min(max(wanted_c, lowest_c), highest_c), 3)


class StoredSetpoint(ABC):
    """The heating or the cooling set-point."""

    range: SetpointRange

    @property
    @abstractmethod
    def place(self) -> tuple[str, str]:
        """The device and the setting, under which its old value is kept."""

    @abstractmethod
    async def read_c(self) -> float | None:
        """None while the thermostat is switched off."""

    @abstractmethod
    async def write_c(self, value_c: float) -> None:
        """Only if it differs. The thermostat may round it, or take it later."""

    @abstractmethod
    async def restore_c(self, value_c: float) -> None:
        """Write it, and raise unless the thermostat then shows it."""

    def is_switched_off(self) -> bool:
        return False


class StoredThermostat:
    def __init__(self, link: Link, heating: StoredSetpoint | None, cooling: StoredSetpoint | None) -> None:
        self._link, self._heating, self._cooling = link, heating, cooling
        self._sides = [side for side in (heating, cooling) if side]

    def members(self) -> dict[str, Any]:
        return {"set_setpoints": self._set, "read_setpoints": self._read, "release": self._release}

    async def _read(self) -> Reading[Setpoints]:
        values_c = [await side.read_c() if side else None for side in (self._heating, self._cooling)]
        return Reading(Setpoints(*values_c), self._link.clock.now())

    async def _set(self, setpoints: Setpoints) -> None:
        self._link.check_writable()
        wanted_c = {}
        for side, value_c in ((self._heating, setpoints.heating_c), (self._cooling, setpoints.cooling_c)):
            if side and value_c is not None:
                check_finite(value_c)
                wanted_c[side] = side.range.nearest_c(value_c, heats=side is self._heating)
        if not wanted_c:
            has = "heating" if self._heating else "cooling"
            raise DeviceError(
                f"It has only a `{has}` set-point, which its zone does not use. Check its keys."
            )
        # Both are kept first, as a thermostat may move one to keep its distance from the other.
        for side in self._sides:
            if self._original_c(side) is None and (present_c := await side.read_c()) is not None:
                self._link.writes.keep(*side.place, present_c)
            if side.is_switched_off():
                raise DeviceError("It is switched off, and its mode is never changed. Switch it on.")
        for side in await self._in_order(wanted_c):
            await side.write_c(wanted_c[side])

    async def _release(self) -> None:
        """A write could switch it on, so one that is off keeps its old set-points for a later release."""
        self._link.check_writable()
        kept_c = {side: old_c for side in self._sides if (old_c := self._original_c(side)) is not None}
        problems = []
        for side in await self._in_order(kept_c):
            try:
                await side.restore_c(kept_c[side])
                if not side.is_switched_off():
                    self._link.writes.forget(*side.place)
            except DeviceError as error:
                problems.append(error)
        if problems:
            raise problems[0]

    def _original_c(self, side: StoredSetpoint) -> float | None:
        device, setting = side.place
        original = self._link.writes.originals(device).get(setting)
        return original if isinstance(original, int | float) and math.isfinite(original) else None

    async def _in_order(self, wanted_c: dict[StoredSetpoint, float]) -> list[StoredSetpoint]:
        """The one that moves away goes first: a thermostat may refuse set-points that cross."""
        sides = list(wanted_c)
        if len(sides) < 2:
            return sides
        try:
            heating_c = await sides[0].read_c()
        except DeviceError:  # the write meets the same fault, unless the thermostat is only quiet
            return sides
        return sides[::-1] if heating_c is not None and wanted_c[sides[0]] > heating_c else sides
