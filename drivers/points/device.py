"""The device protocols, on top of points."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Sequence
from functools import partial
from typing import Any, Generic

from drivers.abilities import limits, signed
from drivers.link import Link, check_finite
from drivers.points.point import Point
from drivers.points.settings import DeviceSettings, ModeSettings, P, Value
from drivers.units import Quantity
from ems.devices import BatteryMode, BatteryReport, ChargerStatus, DeviceError, Reading, Setpoints

RECHECK_S = 60.0


class NoValueError(DeviceError):
    """The point is there, and has nothing to tell for now."""


class PointDevice(Generic[P]):
    def __init__(
        self, link: Link, settings: DeviceSettings[P], point: Callable[[P], Point], restores: bool
    ) -> None:
        """With `restores`, a release undoes every write. A thermostat's and those in `before` always are."""
        self._link, self._settings, self._point = link, settings, point
        self._restores = restores

    def members(self) -> dict[str, Any]:
        has = self._settings
        is_thermostat, is_set = has.heating or has.cooling, has.setpoint or has.current_limit or has.modes
        releases = has.release or has.modes or has.before or is_thermostat or (is_set and self._restores)
        state = has.state or has.switch
        return {
            "read_power_w": self._read_power_w if has.power else None,
            "read_currents_a": self._read_currents_a if has.currents else None,
            "read_battery": has.soc and partial(self._read_battery, has.soc),
            "read_temperature_c": has.temperature and partial(self._read, "temperature", has.temperature),
            "switch": has.switch and partial(self._switch, has.switch),
            "relinquish": self.release if has.written and self._restores else None,
            "read_switch": state and partial(self._read_switch, state),
            "set_power_w": has.setpoint and partial(self._set_power_w, has.setpoint),
            "set_current_a": has.current_limit and partial(self._set_limit, "current", has.current_limit),
            "read_charger": has.plugged and partial(self._read_charger, has.plugged),
            "set_setpoints": is_thermostat and self._set_setpoints,
            "read_setpoints": is_thermostat and self._read_setpoints,
            "revert_s": has.revert_s if is_set and has.revert_s else None,
            "recheck_s": is_set and RECHECK_S,
            "release": self.release if releases else None,
            "check": self._check if has.written else None,
            **(self._mode_members(has.modes) if has.modes else {}),
        }

    def _mode_members(self, modes: ModeSettings[P]) -> dict[str, Any]:
        writes = {
            "self-use": modes.self_use,
            "hold": modes.hold,
            "charge": modes.charge,
            "discharge": modes.discharge,
        }
        setpoint = self._settings.setpoint

        async def set_mode(mode: BatteryMode, power_w: float = 0.0, from_grid: bool = False) -> None:
            if setpoint and mode in ("charge", "discharge"):
                keys = self._settings.discharge if mode == "discharge" else None
                await self._set_limit("power", keys or setpoint, power_w)
            for keys in writes[mode]:
                await self._put(keys, _given(keys), again=bool(self._settings.revert_s))

        async def set_power_w(power_w: float) -> None:
            discharge: BatteryMode = "discharge" if modes.discharge else "self-use"
            await set_mode("charge" if power_w > 0 else discharge if power_w else "hold", abs(power_w))

        offered = frozenset(mode for mode, points in writes.items() if points)
        return {
            "set_mode": set_mode,
            "set_power_w": set_power_w,
            "modes": offered,
            "modes_take_watts": bool(setpoint),
            "modes_wear": True,  # what is behind the point is not known
        }

    async def _read(self, quantity: Quantity, keys: P) -> Reading[float]:
        point = self._point(keys)
        reading = await point.read(quantity)
        if quantity in ("power", "soc", "temperature"):
            lowest, highest = limits(quantity, self._settings.max_power_w)
            if not lowest <= reading.value <= highest:
                raise DeviceError(
                    f"{point.name}: a {quantity} of {reading.value:g} is not from {lowest:g} to {highest:g}. "
                    "Check its `unit` and `scale`."
                )
        return reading

    async def _read_all(self, quantity: Quantity, points: Sequence[P]) -> Reading[list[float]]:
        """As new as the newest: a part that stays at 0 is not sent again."""
        readings = await _all(self._read(quantity, keys) for keys in points)
        return Reading([reading.value for reading in readings], max(reading.time_s for reading in readings))

    async def _read_power_w(self) -> Reading[float]:
        own = self._settings
        parts = await self._read_all("power", (*own.power, *own.minus))
        net_w = sum(parts.value[: len(own.power)]) - sum(parts.value[len(own.power) :])
        return Reading(signed(net_w, own.invert), parts.time_s)

    async def _read_currents_a(self) -> Reading[tuple[float, ...]]:
        """Most meters give a current no sign, so `invert` leaves it alone."""
        phases = await self._read_all("current", self._settings.currents)
        return Reading(tuple(phases.value), phases.time_s)

    async def _read_battery(self, keys: P) -> Reading[BatteryReport]:
        soc = await self._read("soc", keys)
        return Reading(BatteryReport(min(soc.value, 1.0)), soc.time_s)

    async def _read_switch(self, keys: P) -> Reading[bool]:
        return Reading(await self._point(keys).read_flag(), self._link.clock.now())

    async def _read_charger(self, plugged: P) -> Reading[ChargerStatus]:
        own, session_kwh, driver = self._settings, None, None
        if is_plugged := await self._point(plugged).read_flag():
            if own.session_energy and (energy := await _if_any(self._read("energy", own.session_energy))):
                session_kwh = energy.value
            if own.driver_id and (card := await _if_any(self._point(own.driver_id).sample())):
                driver = str(card.value).strip() or None
        return Reading(ChargerStatus(is_plugged, session_kwh, driver), self._link.clock.now())

    async def _switch(self, keys: P, on: bool) -> None:
        await self._put(keys, self._point(keys).flag(on))

    async def _put(self, keys: P, value: Value, again: bool = False) -> None:
        self._link.check_writable()
        await self._point(keys).put(value, keep=self._is_restored(keys), again=again)

    @property
    def _on_release(self) -> tuple[P, ...]:
        """A battery goes back to self-use, unless it gets back whatever it had."""
        own = self._settings
        return own.release or (own.modes.self_use if own.modes and not self._restores else ())

    def _is_restored(self, keys: P) -> bool:
        own = self._settings
        if any(self._point(keys).name == self._point(given).name for given in self._on_release):
            return False
        return self._restores or keys in (own.heating, own.cooling, *own.before)

    async def _set_power_w(self, setpoint: P, power_w: float) -> None:
        check_finite(power_w)
        if (discharge := self._settings.discharge) is None:
            return await self._set_limit("power", setpoint, power_w)
        idle, working = (setpoint, discharge) if power_w < 0 else (discharge, setpoint)
        await self._put(idle, await self._within("power", idle, 0.0))
        return await self._set_limit("power", working, abs(power_w))

    async def _set_limit(self, quantity: Quantity, keys: P, wanted: float) -> None:
        own = self._settings
        if own.enable and (
            not wanted or await self._point(keys).limit(wanted, quantity, own.rated_w) is None
        ):
            return await self._switch(own.enable, False)
        value = await self._within(quantity, keys, wanted)
        for first in own.before:
            await self._put(first, _given(first))
        await self._put(keys, value, again=bool(own.revert_s))
        if own.enable:
            await self._switch(own.enable, True)
        return None

    async def _within(self, quantity: Quantity, keys: P, wanted: float) -> Value:
        point = self._point(keys)
        value = await point.limit(wanted, quantity, self._settings.rated_w)
        if value is None:
            if (zero := await point.limit(0.0, quantity, self._settings.rated_w)) is not None:
                await self._put(keys, zero)
            fix = "a `discharge` point" if wanted < 0 else "an `enable` switch, which can stop it"
            unit = "A" if quantity == "current" else "W"
            raise DeviceError(
                f"{point.name} cannot be set as low as {wanted:g} {unit}. Give the device {fix}."
            )
        return value

    async def _read_setpoints(self) -> Reading[Setpoints]:
        heating_c, cooling_c = [
            (await self._read("temperature", keys)).value if keys else None
            for keys in (self._settings.heating, self._settings.cooling)
        ]
        return Reading(Setpoints(heating_c, cooling_c), self._link.clock.now())

    async def _set_setpoints(self, wanted: Setpoints) -> None:
        own = self._settings
        changes = [(own.heating, wanted.heating_c), (own.cooling, wanted.cooling_c)]
        if own.heating and own.cooling and wanted.heating_c is not None:
            # The one that moves away goes first: a controller may refuse set-points that cross.
            is_rising = wanted.heating_c > (await self._read("temperature", own.heating)).value
            changes = changes[::-1] if is_rising else changes
        for keys, wanted_c in changes:
            if keys and wanted_c is not None:
                check_finite(wanted_c)
                point = self._point(keys)
                sample = await point.sample()
                await self._put(
                    keys, sample.nearest(point.conversion(sample, "temperature").to_theirs(wanted_c))
                )

    async def release(self) -> None:
        """Each point is tried, whichever fails."""
        self._link.check_writable()
        own = self._settings
        steps: list[Callable[[], Awaitable[None]]] = [
            *(partial(self._point(keys).put, _given(keys), keep=False) for keys in self._on_release),
            *(self._point(keys).hand_back for keys in own.written),
        ]
        problems = []
        for step in steps:
            try:
                await step()
            except DeviceError as error:
                problems.append(error)
        if problems:
            raise problems[0]

    async def _check(self) -> None:
        own = self._settings
        await _all(self._point(keys).sample() for keys in (*own.written, *own.release))
        parts: list[tuple[P | None, Quantity]] = [
            (own.setpoint, "power"),
            (own.discharge, "power"),
            (own.current_limit, "current"),
            (own.heating, "temperature"),
            (own.cooling, "temperature"),
        ]
        # A point that was named alone stands for several parts, and needs the unit of one of them.
        problems: dict[str, DeviceError] = {}
        usable = set()
        for keys, quantity in parts:
            if keys:
                point = self._point(keys)
                try:
                    await point.limit(0.0, quantity, own.rated_w)
                    usable.add(point.name)
                except DeviceError as error:
                    problems.setdefault(point.name, error)
        for name in problems.keys() - usable:
            raise problems[name]


def _given(keys: P) -> Value:
    assert keys.value is not None
    return keys.value


async def _all(calls: Iterable[Awaitable[Any]]) -> list[Any]:
    """None is left running when one fails."""
    results = await asyncio.gather(*calls, return_exceptions=True)
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return results


async def _if_any(call: Awaitable[Any]) -> Any:
    try:
        return await call
    except NoValueError:
        return None
