"""An entity's state, or one of its attributes, as a point."""

import math
from functools import partial
from typing import Any

from drivers.home_assistant.server import Server, State
from drivers.home_assistant.settings import NUMBERS, SELECTS, THERMOSTATS, EntitySettings, domain
from drivers.points.device import NoValueError
from drivers.points.point import Point, Sample, as_number, same
from drivers.points.settings import Value
from drivers.units import quantity_of
from ems.devices import DeviceError
from ems.errors import suggest


class Entity(Point):
    def __init__(self, server: Server, settings: EntitySettings) -> None:
        super().__init__(server, ".".join(filter(None, (settings.entity, settings.attribute))), settings)
        self._server, self._entity, self._attribute = server, settings.entity, settings.attribute
        self._domain = domain(settings.entity)

    async def sample(self) -> Sample:
        # A number or a select that was never set is "unknown", and can still be written.
        state = await self._server.state(self._entity, self._domain in (*NUMBERS, *SELECTS))
        if self._attribute:
            is_temperature = self._domain in THERMOSTATS and "temp" in self._attribute
            unit = self._server.temperature_unit if is_temperature else None
            return Sample(self._attribute_of(state, self._attribute), self._time_s(state, unit), unit)
        told = state.attributes
        unit = told.get("unit_of_measurement")
        lowest, highest = number_or(told.get("min"), -math.inf), number_or(told.get("max"), math.inf)
        step = number_or(told.get("step"), 0.0)
        return Sample(
            self._value(state), self._time_s(state, unit), unit and str(unit), lowest, highest, step
        )

    def _time_s(self, state: State, unit: object) -> float:
        """A meter's silence means "unchanged" only once it has had time to report.

        Dated now, a slow meter's old value would make the daemon correct the same error again.
        """
        now_s = self._server.clock.now()
        if quantity_of(self.settings.unit or str(unit)) not in ("power", "current"):
            return now_s
        return min(max(state.changed_s, now_s - self._server.settings.report_s), now_s)

    def _value(self, state: State) -> Value:
        """A thermostat is on in any mode but "off", unless the site names the modes."""
        own = self.settings
        if self._domain in THERMOSTATS and not (own.on or own.off or isinstance(own.value, str)):
            return state.value != "off"
        return state.value

    def _attribute_of(self, state: State, name: str) -> Value:
        if name not in state.attributes:
            raise DeviceError(f"{self._entity} has no attribute {name!r}. {suggest(name, state.attributes)}")
        if not isinstance(value := state.attributes[name], Value | int):
            raise NoValueError(f"{self.name} has no value. Check its device in Home Assistant.")
        return value

    async def put(self, value: Value, *, keep: bool, again: bool = False) -> None:
        state = await self._server.state(self._entity, may_be_unknown=True)
        if self._shows(value, state) and not again:
            return
        writes = self._server.writes
        if keep and state.value != "unknown":
            writes.keep(self._entity, "state", self._value(state))
        service, data = self._service(value, state)
        writes.count(self._entity, "state")
        await self._server.call(self._entity, service, data, partial(self._shows, value))

    async def hand_back(self) -> None:
        writes = self._server.writes
        if (original := writes.originals(self._entity).get("state")) is not None:
            await self.put(original, keep=False)
            writes.forget(self._entity, "state")

    def _shows(self, value: Value, state: State) -> bool:
        return same(self._value(state), value, within=number_or(state.attributes.get("step"), 0.0) / 2.01)

    def _service(self, value: Value, state: State) -> tuple[str, dict[str, Any]]:
        if self._domain in NUMBERS:
            return "set_value", {"value": value}
        if self._domain in SELECTS:
            return "select_option", {"option": self._option(value, state.attributes.get("options", []))}
        if same(value, True) or same(value, False):
            return "turn_on" if same(value, True) else "turn_off", {}
        if self._domain == "climate":
            return "set_hvac_mode", {"hvac_mode": self._option(value, state.attributes.get("hvac_modes", []))}
        raise DeviceError(f"{self._entity} is only on or off, and cannot be {value!r}. Check its keys.")

    def _option(self, value: Value, options: list[str]) -> str:
        for option in options:
            if same(option, value):
                return option
        raise DeviceError(f"{self._entity} has no option {value!r}. {suggest(str(value), options)}")


def number_or(value: object, default: float) -> float:
    number = as_number(value)
    return default if number is None else number
