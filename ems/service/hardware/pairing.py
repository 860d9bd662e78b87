"""Finds which wattmeter and laptop each outlet feeds, by switching one outlet at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

from ems.clock import Clock
from ems.control.plant import DeviceHealth
from ems.devices import BatteryReport, Switch
from ems.service.hardware.contact import pause
from ems.service.hardware.gauge import Gauge, refresh
from ems.service.hardware.outlet import Outlet
from ems.service.hardware.plant import DevicePlant
from ems.service.hardware.probe import hear_from_all
from ems.service.hardware.station import Station
from ems.site import Site
from ems.site.power import Grid
from ems.site.storage import LAPTOP_STANDBY_W
from ems.site.toml_text import inline

# A laptop that reports once a minute is heard within these.
SENDS, LOOKS, LOOK_S = 4, 22, 1.0


@dataclass(frozen=True)
class Pairing:
    """Each device goes by the name of the laptop that the site file gives it to. None: nothing reacted."""

    outlet: str
    meter: str | None
    sensor: str | None
    problem: str | None


def laptops_only(site: Site) -> Site:
    """Pairing leaves the rest of the building alone, and ends with each laptop's outlet on."""
    fleets = tuple(fleet.model_copy(update={"safe_state": "on"}) for fleet in site.fleet)
    return site.only(fleets).model_copy(update={"grid": Grid()})


class Pairer:
    def __init__(self, plant: DevicePlant, clock: Clock) -> None:
        self._plant, self._clock = plant, clock
        self._laptops = [laptop for fleet in plant.fleets.values() for laptop in fleet]
        self._meters: list[Gauge[Any]] = [laptop.meter for laptop in self._laptops if laptop.meter]
        self._sensors: list[Gauge[Any]] = [laptop.battery for laptop in self._laptops if laptop.battery]
        self._unclaimed = {*self._meters, *self._sensors}
        self.unsafe: list[DeviceHealth] = []

    async def pair_all(self, tell: Callable[[Pairing], None]) -> list[Pairing]:
        """However it ends, it turns every outlet on. `unsafe` then has those that it could not."""
        found = []
        try:
            await hear_from_all(list(self._unclaimed), self._clock.speed)
            if not all(self._powered(gauge) for gauge in self._sensors or self._meters):
                await self._plant.make_safe()
            for laptop in self._laptops:
                if laptop.outlet:
                    found.append(await self._pair(laptop, laptop.outlet))
                    tell(found[-1])
        finally:
            self.unsafe = await self._plant.make_safe()
        return found

    async def _pair(self, laptop: Station, outlet: Outlet) -> Pairing:
        await refresh(self._unclaimed, self._clock)
        watched = {gauge for gauge in self._unclaimed if self._powered(gauge)}
        kinds = [kind for kind in (watched & {*self._meters}, watched & {*self._sensors}) if kind]

        def dropped() -> set[Gauge[Any]]:
            return {gauge for gauge in watched if self._powered(gauge) is False}

        outlet.wanted = False  # so that a release starts with this one
        await self._switch_until(outlet, False, lambda: all(kind & dropped() for kind in kinds))
        reacted, problem = dropped(), outlet.contact.problem
        # What is not as the site file says must also come back, as a charger may have just finished.
        doubtful = reacted - {laptop.meter, laptop.battery}
        await self._switch_until(outlet, True, lambda: all(map(self._powered, doubtful)))
        outlet.wanted = True
        reacted -= {gauge for gauge in doubtful if not self._powered(gauge)}
        meters, sensors = (
            [g.contact.endpoint.owner for g in k if g in reacted] for k in (self._meters, self._sensors)
        )
        if len(meters) > 1 or len(sensors) > 1:
            problem = (
                f"It feeds {' and '.join(sensors if len(sensors) > 1 else meters)}. Give each its own outlet."
            )
            return Pairing(laptop.name, None, None, problem)
        self._unclaimed -= reacted
        if not problem and laptop.battery and not sensors:
            problem = "No laptop lost its mains. Wake the laptop, and check the outlet's address."
        if not problem and laptop.meter and not meters:
            problem = (
                "No wattmeter fell. Wake the laptop so that it draws power, and check the outlet's address."
            )
        return Pairing(laptop.name, next(iter(meters), None), next(iter(sensors), None), problem)

    async def _switch_until(self, outlet: Outlet, on: bool, done: Callable[[], bool]) -> None:
        for _ in range(SENDS):
            if not await outlet.contact.attempt(partial(cast(Switch, outlet.endpoint.device).switch, on)):
                continue
            for _ in range(LOOKS):
                await refresh(self._unclaimed, self._clock)
                if done():
                    return
                await pause(self._clock, LOOK_S)

    def _powered(self, gauge: Gauge[Any]) -> bool | None:
        value = gauge.value(self._clock.now())
        if isinstance(value, BatteryReport):
            return value.on_mains
        return None if value is None else abs(value) > LAPTOP_STANDBY_W


def as_toml(site: Site, pairings: list[Pairing]) -> str:
    """The `[[fleet.laptop]]` tables. A name stays with its battery report; what was not found stays put."""
    laptops = {laptop.name: laptop for fleet in site.fleet for laptop in fleet.laptop}
    meter_of = _completed({p.outlet: p.meter for p in pairings if p.meter}, list(laptops))
    laptop_of = _completed({p.outlet: p.sensor for p in pairings if p.sensor}, list(laptops))
    outlet_of = {laptop: outlet for outlet, laptop in laptop_of.items()}
    lines = []
    for fleet in site.fleet:
        lines += [f"# The laptops of {inline(fleet.name)}"] if fleet.laptop else []
        for laptop in fleet.laptop:
            outlet = outlet_of[laptop.name]
            devices = {
                "outlet": laptops[outlet].outlet,
                "meter": laptops[meter_of[outlet]].meter,
                "sensor": laptop.sensor,
            }
            keys = (f"{role} = {inline(device)}" for role, device in devices.items() if device)
            lines += ["[[fleet.laptop]]", f"name = {inline(laptop.name)}", *keys, ""]
    return "\n".join(lines)


def _completed(found: dict[str, str], names: list[str]) -> dict[str, str]:
    """A one-to-one mapping, so that no device is lost or given out twice."""
    found = found | {name: name for name in names if name not in found and name not in found.values()}
    spare = [name for name in names if name not in found.values()]
    return found | dict(zip((name for name in names if name not in found), spare, strict=True))
