"""What a reader is asked, and what it answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from typing import Literal

from ems.errors import InputError
from ems.models.classroom import Booking
from ems.series import Series

Kind = Literal["prices", "weather", "pv", "series", "calendar"]
Use = Literal["prices", "weather", "power", "co2", "calendar"]
Stamp = Literal["start", "end"]


class ServiceError(InputError):
    """The data is a service's error reply."""


class NoDataYetError(ServiceError):
    """The service has nothing for that period, which is normal before publication."""


class RateLimitedError(ServiceError):
    def __init__(self, message: str, retry_at_s: float | None = None) -> None:
        super().__init__(message)
        self.retry_at_s = retry_at_s


class TotalWithoutUnitError(InputError):
    """The values are a running total, which cannot be read until its unit is known."""


@dataclass(frozen=True)
class Options:
    use: Use | None = None
    """What the data is wanted for. A file of another kind is then an error."""
    column: str | None = None
    weather_columns: Mapping[str, str] = field(default_factory=dict)
    """Column names for "ghi", "poa" and "temperature"."""
    unit: str | None = None
    timezone: str | None = None
    """The user's word on stamps whose zone the format leaves open."""
    default_timezone: str = "UTC"
    """For when neither the file nor the user says: the site's."""
    stamp: Stamp | None = None
    day_first: bool | None = None
    decimal: Literal["point", "comma"] | None = None
    index: bool | None = None
    """Whether the values are a meter's running total. None to recognise it."""
    net: bool = False
    """With no `column`, read the meter's import less its export."""
    room: str | None = None
    start_s: float | None = None
    """With `end_s`, the window for calendars and typical years. Other series come whole."""
    end_s: float | None = None


@dataclass
class Notes:
    """What a reader tells the user on the way."""

    assumed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def copy(self) -> "Notes":
        return Notes(list(self.assumed), list(self.warnings))


@dataclass(frozen=True, eq=False)
class Contents:
    kind: Kind
    format: str
    series: Mapping[str, Series] = field(default_factory=dict)
    """Weather has some of "ghi", "poa" (W/m²) and "temperature" (°C). The other kinds have "value"."""
    unit: str = ""
    """Of "value", after conversion: "EUR/kWh", "W", "g/kWh", or whatever the file says."""
    bookings: tuple[Booking, ...] = ()
    zone: tzinfo = UTC
    """The zone to show its times in."""
    assumed: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    gaps: tuple[tuple[float, float], ...] = ()
    """Stretches between the file's first and last row where a series has no value."""
    unit_assumed: bool = False
    """Neither the file nor the user stated the unit."""


def setting(key: str) -> str:
    """An option as the site file and `ems read` spell it."""
    pairs = {"day_first": "--day-first or --month-first", "index": "--index or --no-index"}
    flags = pairs.get(key, f"--{key}")
    return f"`{key}` ({flags})"
