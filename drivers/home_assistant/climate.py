"""A climate or water heater entity, as a thermostat."""

import math
from typing import Any

from drivers.home_assistant.entity import number_or
from drivers.home_assistant.server import Server, State
from drivers.home_assistant.settings import domain
from drivers.link import check_finite
from drivers.points.point import Sample, as_number, same
from drivers.units import Conversion, conversion
from ems.devices import DeviceError, Reading, Setpoints

SINGLE, LOW, HIGH = "temperature", "target_temp_low", "target_temp_high"


class Climate:
    """It never changes the mode: a person who switched it off has a reason."""

    def __init__(self, server: Server, entity: str) -> None:
        self._server, self._entity = server, entity

    def members(self) -> dict[str, Any]:
        return {"set_setpoints": self._set, "read_setpoints": self._read, "release": self._release}

    @property
    def _unit(self) -> Conversion:
        return conversion(self._entity, self._server.temperature_unit, "temperature")

    def _attributes(self, state: State) -> tuple[str | None, str | None]:
        """Those that hold its heating and its cooling set-point, in its present mode."""
        mode, targets = state.value, _targets(state)
        if mode in ("off", "dry", "fan_only"):
            return None, None
        if LOW in targets and HIGH in targets and (SINGLE not in targets or mode in ("heat_cool", "auto")):
            return None if mode == "cool" else LOW, None if mode == "heat" else HIGH
        modes = [mode] if mode in ("heat", "cool") else state.attributes.get("hvac_modes", [])
        heats = "heat" in modes or domain(self._entity) == "water_heater"
        if SINGLE not in targets or (heats and "cool" in modes):
            return None, None
        return (None, SINGLE) if "cool" in modes else (SINGLE, None)

    async def _read(self) -> Reading[Setpoints]:
        state = await self._server.state(self._entity)
        targets = _targets(state)
        values_c = [self._unit.to_ours(targets[name]) if name else None for name in self._attributes(state)]
        return Reading(Setpoints(*values_c), self._server.clock.now())

    async def _set(self, setpoints: Setpoints) -> None:
        self._server.check_writable()
        state = await self._server.state(self._entity)
        names = self._attributes(state)
        if not any(names):
            raise DeviceError(
                f"{self._entity} has no set-point for heating or cooling in the mode {state.value[:40]!r}. "
                "Put it into the mode 'heat' or 'cool'."
            )
        wanted, scale = {}, self._scale(state)
        # Halfway between two steps, it takes the more comfortable one.
        sides = zip(names, (setpoints.heating_c, setpoints.cooling_c), (1e-6, -1e-6), strict=True)
        for name, wanted_c, nudge_k in sides:
            if name and wanted_c is not None:
                check_finite(wanted_c)
                wanted[name] = scale.nearest(self._unit.to_theirs(wanted_c + nudge_k))
        # With one end of a range given, the other stays, and may not be crossed.
        if wanted.keys() == {LOW}:
            wanted[LOW] = min(wanted[LOW], _targets(state)[HIGH])
        if wanted.keys() == {HIGH}:
            wanted[HIGH] = max(wanted[HIGH], _targets(state)[LOW])
        await self._write(state, wanted, keep=True)

    async def _release(self) -> None:
        """Each mode may have its own set-points, so those of another mode stay kept for a later release."""
        self._server.check_writable()
        writes = self._server.writes
        if not (kept := writes.originals(self._entity)):
            return
        state = await self._server.state(self._entity)
        for setting, original in kept.items():
            mode, _, name = setting.rpartition(" ")
            if name in _targets(state) and state.value in (mode, "off"):
                # Both ends of a range go together, or they might cross.
                pair = {end: kept[f"{mode} {end}"] for end in (LOW, HIGH) if f"{mode} {end}" in kept}
                await self._write(state, {name: original} if name == SINGLE else pair, keep=False)
                writes.forget(self._entity, setting)
                state = await self._server.state(self._entity)

    def _scale(self, state: State) -> Sample:
        told, usual_step = state.attributes, 1.0 if self._server.temperature_unit == "°F" else 0.5
        lowest, highest = (
            number_or(told.get("min_temp"), -math.inf),
            number_or(told.get("max_temp"), math.inf),
        )
        return Sample(0.0, 0.0, None, lowest, highest, number_or(told.get("target_temp_step"), usual_step))

    async def _write(self, state: State, wanted: dict[str, float], keep: bool) -> None:
        within = self._scale(state).step / 2.01

        def differing(state: State) -> list[str]:
            return [name for name in wanted if not same(_targets(state).get(name, ""), wanted[name], within)]

        present = _targets(state)
        if not (changed := differing(state)):
            return
        for name in changed:
            if keep:
                self._server.writes.keep(self._entity, f"{state.value} {name}", present[name])
            self._server.writes.count(self._entity, name)
        data = wanted if SINGLE in wanted else {LOW: present[LOW], HIGH: present[HIGH]} | wanted
        await self._server.call(self._entity, "set_temperature", data, lambda state: not differing(state))


def _targets(state: State) -> dict[str, float]:
    numbers = {name: as_number(state.attributes.get(name)) for name in (SINGLE, LOW, HIGH)}
    return {name: number for name, number in numbers.items() if number is not None}
