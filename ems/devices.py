"""The device protocols. Each has one method, and a device offers the ones that it can.

A call returns within the driver's own time-out, or raises `DeviceError`. Retries, back-off, expiry and
confirmation are the daemon's job. Power is positive when a load draws it, a battery charges, the grid
imports or PV produces.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeVar, runtime_checkable

from ems.clock import Clock

T = TypeVar("T")
BatteryMode = Literal["self-use", "hold", "charge", "discharge"]
"""Self-use follows its own meter. Hold never discharges, but PV may charge. The rest are forced."""


class DeviceError(Exception):
    """A device did not answer, or answered nonsense. The message says why, and what to try."""


@dataclass(frozen=True)
class Reading(Generic[T]):
    value: T
    time_s: float
    """When it was measured, on the injected clock; not when it was fetched from a cache."""


@dataclass(frozen=True)
class BatteryReport:
    soc: float
    on_mains: bool | None = None
    power_w: float | None = None
    voltage_v: float | None = None
    full_wh: float | None = None
    design_wh: float | None = None


@dataclass(frozen=True)
class Setpoints:
    """A thermostat heats below `heating_c` and cools above `cooling_c`."""

    heating_c: float | None = None
    cooling_c: float | None = None


@dataclass(frozen=True)
class ChargerStatus:
    """None is what the charger does not tell."""

    plugged: bool
    session_kwh: float | None = None
    """What the car has taken since it was plugged in."""
    driver: str | None = None
    """The card or account that started the session."""
    session: str | None = None
    """It changes with each session, so that one car leaving and the next arriving is not missed."""
    stated_departure_s: float | None = None
    stated_kwh: float | None = None
    """What the driver says that the car needs in this session."""


class WrittenSetting(NamedTuple):
    link: str
    device: str
    setting: str


@runtime_checkable
class PowerMeter(Protocol):
    async def read_power_w(self) -> Reading[float]: ...


@runtime_checkable
class PhaseMeter(Protocol):
    async def read_currents_a(self) -> Reading[tuple[float, ...]]:
        """From the device's own L1 on, for the phases that it has. Signed like power, where it can tell."""


@runtime_checkable
class BatterySensor(Protocol):
    async def read_battery(self) -> Reading[BatteryReport]: ...


@runtime_checkable
class Thermometer(Protocol):
    async def read_temperature_c(self) -> Reading[float]: ...


@runtime_checkable
class Switch(Protocol):
    async def switch(self, on: bool) -> None:
        """Returning means sent, not obeyed. The driver paces its own commands."""


@runtime_checkable
class SwitchSensor(Protocol):
    async def read_switch(self) -> Reading[bool]: ...


@runtime_checkable
class TripSensor(Protocol):
    async def read_trip(self) -> Reading[str | None]:
        """Why a switch opened by its own protection, such as "overpower". None once it closes again."""


@runtime_checkable
class TimedSwitch(Protocol):
    async def switch_off_for(self, seconds: float) -> None:
        """Off now, and on again by the device's own timer, even if this server dies."""


@runtime_checkable
class PowerControl(Protocol):
    async def set_power_w(self, power_w: float) -> None:
        """A battery's set-point, a heater's or charger's power, or an inverter's ceiling."""


@runtime_checkable
class SolarCharging(Protocol):
    async def charge_from_pv_w(self, power_w: float) -> None:
        """In place of `set_power_w` while PV covers the charge, so that grid charging can stay forbidden."""


@runtime_checkable
class ModeControl(Protocol):
    modes: frozenset[BatteryMode]
    """Only "discharge" may be missing."""
    modes_take_watts: bool
    """If not, it charges at a rate of its own."""
    modes_wear: bool
    """Whether a change of mode writes a setting that may be kept in flash."""

    async def set_mode(self, mode: BatteryMode, power_w: float = 0.0, from_grid: bool = False) -> None:
        """In place of `set_power_w`. `power_w` is the size of a forced power. A repeat wears nothing."""


@runtime_checkable
class Thermostat(Protocol):
    async def set_setpoints(self, setpoints: Setpoints) -> None:
        """One that is None, or that the thermostat lacks, is left alone. The device may round them."""


@runtime_checkable
class ThermostatSensor(Protocol):
    async def read_setpoints(self) -> Reading[Setpoints]:
        """Those in force. One that the thermostat lacks, or does not use in its present mode, is None."""


@runtime_checkable
class CurrentControl(Protocol):
    async def set_current_a(self, current_a: float) -> None:
        """The most that a charger offers on each phase. 0 pauses it. It is rounded down, never up."""


@runtime_checkable
class ChargerSensor(Protocol):
    async def read_charger(self) -> Reading[ChargerStatus]: ...


@runtime_checkable
class FallbackCurrent(Protocol):
    async def set_fallback_a(self, current_a: float) -> None:
        """The limit that a charger returns to by itself, `revert_s` after the last `set_current_a`."""


@runtime_checkable
class Reverting(Protocol):
    revert_s: float
    """The device drops a set-point after this long, so it must be written again sooner. 0 means never."""


@runtime_checkable
class Releasable(Protocol):
    async def release(self) -> None:
        """Hand the device back to its own control."""


@runtime_checkable
class Relinquishing(Protocol):
    async def relinquish(self) -> None:
        """Stop commanding a device that has another master. It is then an asset's default safe state."""


@runtime_checkable
class Rechecked(Protocol):
    recheck_s: float
    """Others may override its set-point, so it is given again this often. It is written only if lost."""


@runtime_checkable
class Checkable(Protocol):
    async def check(self) -> None:
        """Raise if commands could not work, and send none. The probe calls it."""


@runtime_checkable
class Advising(Protocol):
    async def read_advice(self) -> str | None:
        """What the installer should set on the device itself. The probe shows it."""


@runtime_checkable
class WriteCounter(Protocol):
    def write_counts(self) -> Mapping[WrittenSetting, int]:
        """A driver's, since it was made. Devices keep many settings in flash, which wears."""


@dataclass(frozen=True)
class DriverContext:
    name: str
    """The link's name in the site file."""
    clock: Clock
    folder: Path
    """The site file's folder, which relative paths start from."""
    read_only: bool = False
    """A dry run or a probe: the driver must not change any device's state or settings."""
    site: Any = None
    """The whole site, for a driver that simulates it."""
    state_dir: Path | None = None
    """The site's state folder, for what must outlive a crash. It may not exist yet."""


class Driver(Protocol):
    """One link: a radio, a bus, a broker. Found by name in the entry-point group `ems.drivers`.

    The constructor and `device` only validate, and raise `InputError`. They open nothing.
    """

    def __init__(self, settings: Mapping[str, Any], context: DriverContext) -> None: ...

    def device(self, settings: Mapping[str, Any]) -> object:
        """The device at an address. It offers some of the protocols above."""

    async def start(self) -> None:
        """Begin connecting, and return at once. A link that is down is retried in the background."""

    async def close(self) -> None: ...
