"""The simulated building behind the device protocols. A device is `{ link = "...", name = "OWNER" }`.

An SG-Ready contact also has `contact = "block"` or `"boost"`.
"""

import random
from collections.abc import Mapping
from functools import cached_property
from typing import Any, TypeVar

from ems.devices import (
    BatteryReport,
    BatterySensor,
    ChargerStatus,
    CurrentControl,
    DeviceError,
    DriverContext,
    PowerControl,
    Reading,
    Setpoints,
    Switch,
    Thermometer,
    Thermostat,
)
from ems.errors import InputError, suggest
from ems.site import Site
from ems.site.asset import Traits
from ems.site.dimming import DIMMING
from ems.site.wiring import SG_READY_ROLES
from simulators.building import Building
from simulators.terminals import Terminals, contact_name

T = TypeVar("T")
NO_ANSWER = "No answer, as a fault is being simulated."


class SimulatedDriver:
    """Faults: those of the link are `silent`, `loss` and `down`. Those of devices strike the `building`."""

    def __init__(self, settings: Mapping[str, Any], context: DriverContext) -> None:
        if settings:
            raise InputError(
                f"link[{context.name}].{next(iter(settings))}: this driver takes no key. Remove it."
            )
        self.context = context
        site: Site = context.site
        self._devices: dict[str, type[_Meter]] = {node.name: _Meter for node in site.limit_tree().walk()}
        self._devices |= {DIMMING: _Plug} if site.dimming else {}
        for asset in site.assets:
            traits = asset.traits
            self._devices |= dict.fromkeys(traits.members or [asset.name], _device_class(traits))
        self.silent: set[str] = set()
        """Owners whose devices do not answer."""
        self.down = False
        """No device answers."""
        self.loss = 0.0
        """The share of calls that fail, drawn from the site's `simulation.seed`."""
        self._random = random.Random(site.simulation.seed)

    @cached_property
    def terminals(self) -> Terminals:
        return Terminals(self.context.site, self.context.clock)

    @property
    def building(self) -> Building:
        """It starts at the clock's time when it is first used."""
        return self.terminals.building

    def device(self, settings: Mapping[str, Any]) -> object:
        name = settings.get("name")
        if set(settings) - {"contact"} != {"name"} or not isinstance(name, str):
            raise InputError('a simulated device takes one key, its owner: name = "..."')
        if name not in self._devices:
            raise InputError(f"nothing is named '{name}'. {suggest(name, self._devices)}")
        if "contact" not in settings:
            return self._devices[name](self, name)
        contacts = [
            w.role for w in self.context.site.devices() if w.owner == name and w.role in SG_READY_ROLES
        ]
        if settings["contact"] not in contacts:
            raise InputError('`contact` is "block" or "boost", and only for a zone that has `sg_ready`.')
        return _Contact(self, name, settings["contact"])

    async def start(self) -> None:
        self.terminals.catch_up()

    async def close(self) -> None:
        """There is nothing to hang up on."""

    def reach(self, name: str) -> Terminals:
        if self.down or name in self.silent or (self.loss and self._random.random() < self.loss):
            raise DeviceError(NO_ANSWER)
        return self.terminals


class _Meter:
    def __init__(self, driver: SimulatedDriver, name: str) -> None:
        self._driver, self._name = driver, name

    def _reach(self) -> Terminals:
        return self._driver.reach(self._name)

    def _now(self, value: T | None) -> Reading[T]:
        if value is None:
            raise DeviceError(NO_ANSWER)
        return Reading(value, self._driver.context.clock.now())

    async def read_power_w(self) -> Reading[float]:
        return self._now(self._reach().power_w(self._name))


class _Plug(_Meter):
    async def switch(self, on: bool) -> None:
        self._reach().switch(self._name, on)

    async def read_switch(self) -> Reading[bool]:
        return self._now(self._reach().is_on(self._name))

    async def read_trip(self) -> Reading[str | None]:
        terminals = self._reach()
        terminals.catch_up()
        return Reading(
            "overpower" if self._name in terminals.building.tripped else None, terminals.clock.now()
        )


class _Contact:
    def __init__(self, driver: SimulatedDriver, zone: str, role: str) -> None:
        self._driver, self._zone, self._name = driver, zone, contact_name(zone, role)

    async def switch(self, on: bool) -> None:
        self._driver.reach(self._zone).switch(self._name, on)

    async def read_switch(self) -> Reading[bool]:
        terminals = self._driver.reach(self._zone)
        return Reading(terminals.is_on(self._name), terminals.clock.now())


class _Controlled(_Meter):
    async def set_power_w(self, power_w: float) -> None:
        self._reach().set_power_w(self._name, power_w)

    async def release(self) -> None:
        terminals = self._reach()
        terminals.set_power_w(self._name, None)
        if self._name in terminals.building.rooms:
            terminals.set_thermostat(self._name, None)


class _Thermostat(_Meter):
    async def set_setpoints(self, setpoints: Setpoints) -> None:
        self._reach().set_thermostat(self._name, setpoints)

    async def read_setpoints(self) -> Reading[Setpoints]:
        return self._now(self._reach().setpoints(self._name))


class _Battery(_Meter):
    async def read_battery(self) -> Reading[BatteryReport]:
        report = self._reach().battery(self._name)
        if report is None:
            raise DeviceError("No report. It is asleep.")
        return self._now(report)


class _Thermometer(_Meter):
    async def read_temperature_c(self) -> Reading[float]:
        return self._now(self._reach().temperature_c(self._name))


class _Charger(_Meter):
    async def read_charger(self) -> Reading[ChargerStatus]:
        return self._now(self._reach().charger(self._name))

    async def read_currents_a(self) -> Reading[tuple[float, ...]]:
        terminals = self._reach()
        terminals.catch_up()
        bank, row = terminals.building.bays[self._name]
        return self._now(tuple(bank.own_currents_a[row].tolist()))

    async def set_current_a(self, current_a: float) -> None:
        terminals = self._reach()
        terminals.catch_up(exactly=True)
        terminals.building.set_current_a(self._name, current_a)


_OFFERED_BY: dict[type, type[_Meter]] = {
    Switch: _Plug,
    PowerControl: _Controlled,
    CurrentControl: _Charger,
    BatterySensor: _Battery,
    Thermometer: _Thermometer,
    Thermostat: _Thermostat,
}


def _device_class(traits: Traits) -> type[_Meter]:
    """One device fills all of an asset's roles."""
    abilities = [able for protocol, able in _OFFERED_BY.items() if protocol in traits.roles.values()]
    return type("_Device", (*abilities, _Meter), {})
