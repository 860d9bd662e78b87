"""EnergyPlus behind the public driver interface: a thermostat in each zone, and one shared meter."""

from collections.abc import Mapping
from typing import Any

from benchmarks.energyplus.engine import Step
from ems.devices import DriverContext, Reading, Setpoints


class EnergyPlusDriver:
    """A device is `{ zone = "NAME" }`, or has no key and is the meter."""

    step: Step

    def __init__(self, settings: Mapping[str, Any], context: DriverContext) -> None:
        self.clock = context.clock
        self.written: dict[str, tuple[float, float]] = {}
        self.writes = 0

    def device(self, settings: Mapping[str, Any]) -> object:
        return _Thermostat(self, settings["zone"]) if settings else _Meter(self)

    async def start(self) -> None:
        """The benchmark runs the engine."""

    async def close(self) -> None:
        """And stops it."""


class _Meter:
    def __init__(self, driver: EnergyPlusDriver) -> None:
        self._driver = driver

    async def read_power_w(self) -> Reading[float]:
        return Reading(self._driver.step.mean_w, self._driver.clock.now())


class _Thermostat:
    def __init__(self, driver: EnergyPlusDriver, zone: str) -> None:
        self._driver, self._zone = driver, zone

    async def read_temperature_c(self) -> Reading[float]:
        return Reading(self._driver.step.air_c[self._zone], self._driver.clock.now())

    async def read_setpoints(self) -> Reading[Setpoints]:
        driver = self._driver
        return Reading(
            Setpoints(*driver.written.get(self._zone, driver.step.setpoints_c[self._zone])),
            driver.clock.now(),
        )

    async def set_setpoints(self, setpoints: Setpoints) -> None:
        assert setpoints.heating_c is not None and setpoints.cooling_c is not None
        self._driver.written[self._zone] = setpoints.heating_c, setpoints.cooling_c
        self._driver.writes += 1

    async def release(self) -> None:
        self._driver.written.pop(self._zone, None)
