"""An object's present value, as a point."""

import asyncio
import math
from dataclasses import replace
from typing import Any

from bacpypes3.primitivedata import Null

from drivers.bacnet.network import Controller, Network
from drivers.bacnet.settings import ObjectSettings
from drivers.points.device import NoValueError
from drivers.points.point import Point, Sample, as_number, same
from drivers.points.settings import Value
from ems.devices import DeviceError

READ_BACKS = 3
# A controller may round what it is given: to half a degree, at room temperature.
ROUNDING = 0.025
FAULT, OVERRIDDEN, OUT_OF_SERVICE = 1, 2, 3
SYMBOLS = {
    "watts": "W",
    "kilowatts": "kW",
    "megawatts": "MW",
    "milliwatts": "mW",
    "amperes": "A",
    "milliamperes": "mA",
    "watt-hours": "Wh",
    "kilowatt-hours": "kWh",
    "megawatt-hours": "MWh",
    "degrees-celsius": "°C",
    "degrees-fahrenheit": "°F",
    "degrees-kelvin": "K",
    "percent": "%",
    "no-units": None,
}


def unit_symbol(units: object) -> str | None:
    return None if units is None else SYMBOLS.get(str(units), str(units))


class ObjectPoint(Point):
    def __init__(
        self, link: Network, controller: Controller, priority: int, settings: ObjectSettings
    ) -> None:
        super().__init__(link, f"{settings.object} on {controller}", settings)
        self._network, self._controller, self._priority = link, controller, priority
        self._object = settings.object
        self._is_analog = not settings.object.startswith(("binary", "multi-state"))
        self._takes_fractions = "analog" in settings.object
        self._described: Sample | None = None
        self._rounded: tuple[float, float] | None = None
        """The last value that was written, and what the controller made of it."""

    async def sample(self) -> Sample:
        try:
            value, flags = await self._present(), await self._optional("status-flags") or [0] * 4
            # A value object is often put out of service just so that it can be written.
            if flags[FAULT] or (flags[OUT_OF_SERVICE] and "value" not in self._object):
                state = "has a fault" if flags[FAULT] else "is out of service"
                raise NoValueError(f"{self.name} {state}. Check it in the controller.")
            self._described = self._described or await self._describe()
        except DeviceError:
            self._described = None  # it may come back with a new program
            raise
        return replace(self._described, value=value, time_s=self.link.clock.now())

    async def _describe(self) -> Sample:
        if not self._is_analog:
            return Sample(0.0, 0.0, step=1.0)
        unit = unit_symbol(await self._optional("units"))
        lowest, highest = await self._optional("min-pres-value"), await self._optional("max-pres-value")
        if lowest is None or highest is None or not lowest < highest:
            lowest, highest = 0.0 if "positive" in self._object else -math.inf, math.inf
        return Sample(0.0, 0.0, unit, float(lowest), float(highest), 0.0 if self._takes_fractions else 1.0)

    async def put(self, value: Value, *, keep: bool, again: bool = False) -> None:
        if (number := as_number(value)) is None:
            raise DeviceError(f"{self.name} takes numbers, and not {value!r}. Check its keys.")
        slot = await self._optional("priority-array", self._priority)
        held = await self._present() if slot is None else _slot_value(slot)
        if again or held is None or not (same(held, number) or self._rounded == (number, held)):
            if keep and slot is None:
                self.link.writes.keep(str(self._controller), self._object, held)
            coded = number if self._takes_fractions else round(number)
            await self._write(coded, None if slot is None else self._priority)
        await self._confirm(number, is_commandable=slot is not None)

    async def _confirm(self, wanted: float, is_commandable: bool) -> None:
        """A write under a higher priority succeeds, and changes nothing."""
        for attempt in range(READ_BACKS):
            await asyncio.sleep(attempt * self.link.timeout_s / 10)
            if same(present := await self._present(), wanted):
                break
            if is_commandable:
                await self._check_not_outranked(present)
            if self._takes_fractions and abs(present - wanted) <= ROUNDING * abs(wanted):
                self._rounded = (wanted, present)
                break
        else:
            raise DeviceError(
                f"{self.name} did not keep {wanted:g}, and is {present:g}. "
                "Check its limits, and that the controller's program does not set it."
            )
        flags = await self._optional("status-flags")
        if flags and flags[OVERRIDDEN]:
            raise DeviceError(f"{self.name} is overridden at the controller. Set its hand switch to Auto.")

    async def _check_not_outranked(self, present: float) -> None:
        for priority in range(1, self._priority):
            if _slot_value(await self._optional("priority-array", priority)) is not None:
                raise DeviceError(
                    f"{self.name} is held at {present:g} by priority {priority}, which outranks our "
                    f"{self._priority}. Release that override in the building's own system."
                )

    async def hand_back(self) -> None:
        """Whoever wrote at our priority, so that it also works after a crash."""
        slot, writes = await self._optional("priority-array", self._priority), self.link.writes
        if slot is not None:
            if _slot_value(slot) is not None:
                await self._write(Null(()), self._priority)
        elif (original := writes.originals(str(self._controller)).get(self._object)) is not None:
            await self.put(original, keep=False)
            writes.forget(str(self._controller), self._object)

    async def _write(self, value: object, priority: int | None) -> None:
        self.link.writes.count(str(self._controller), self._object)
        await self._network.write(self._controller, self._object, value, priority)

    async def _present(self) -> float:
        number = as_number(await self._network.read(self._controller, self._object, "present-value"))
        if number is None:
            raise NoValueError(f"{self.name} has no value. Check it in the controller.")
        return number

    async def _optional(self, name: str, index: int | None = None) -> Any:
        return await self._network.read_optional(self._controller, self._object, name, index)


def _slot_value(slot: Any) -> float | None:
    """None for an empty place in a priority array."""
    choices = (getattr(slot, kind, None) for kind in ("real", "double", "enumerated", "unsigned", "integer"))
    return next((float(choice) for choice in choices if choice is not None), None)
