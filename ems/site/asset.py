"""What each kind of asset declares about itself. Shared code reads this, and never names a kind."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TYPE_CHECKING, ClassVar, Literal
from zoneinfo import ZoneInfo

from ems.devices import CurrentControl, PowerMeter, Thermometer
from ems.site.sources import Calendar, SeriesFile, SessionsSource
from ems.site.table import Name, Table
from ems.site.wiring import Device, Role, Wired, devices_of

if TYPE_CHECKING:
    from ems.site.schema import Site

Colour = Literal["pv", "load", "store", "heat", "grid"]
SafeState = Literal["release", "on", "off", "hold", "keep"]
# Under this share of its rating, a device is on standby.
STANDBY_SHARE = 0.1


class ShedRank(IntEnum):
    """Among assets of equal `priority`, the lowest rank is shed first."""

    SLOW_CHARGING = -1
    PLAIN_LOAD = 0
    DEFERRABLE_LOAD = 1
    HEATING = 2
    LAPTOPS = 3


@dataclass(frozen=True, kw_only=True)
class Storage:
    """Of an asset that stores electricity. Charges are fractions of `capacity_wh`."""

    capacity_wh: float
    soc_min: float
    """The reserve."""
    reserve_range: tuple[float, float]
    """The lowest and highest reserve that an operator may set."""
    wear_per_kwh: float
    cycles: float
    """Full cycles in its life."""
    takes_deadline: bool = False
    """Whether an operator may ask for a charge by a time."""
    grid_charge: bool = True
    """Whether it may charge from the grid."""


@dataclass(frozen=True, kw_only=True)
class Comfort:
    """Of an asset that keeps a temperature within a band, which forecasts give as its `Climate`."""

    is_room: bool
    """Otherwise it is a store of heat, where being too warm is no discomfort."""
    heats: bool
    cools: bool
    lowest_c: float
    """The lowest temperature that an operator may ask for."""
    highest_c: float
    unoccupied_max_c: float
    """The top of its band when nobody is there."""


@dataclass(frozen=True)
class CurrentLimits:
    """Of an asset whose members are each given a current."""

    max_a: float
    fallback_a: tuple[float, ...]
    """What each member returns to if the daemon dies."""


@dataclass(frozen=True, kw_only=True)
class Traits:
    label: str
    """What the page and reports call it, such as "Battery"."""
    colour: Colour = "load"

    rating_w: float = 0.0
    """The most power that it draws or gives. 0 is unknown."""
    least_w: float = 0.0
    """The least power that it runs at."""
    min_off_s: float = 0.0
    """Its shortest rest. It is kept even when control ends."""
    standby_w: float = 0.0
    """A meter that reads more than this shows that it runs."""
    produces: bool = False
    """Whether it generates. Its meter is then positive as it feeds in, and its set-point is a ceiling."""
    bidirectional: bool = False
    """Whether it both draws and feeds in. Its meter and its set-point are then positive as it draws."""
    storage: Storage | None = None
    comfort: Comfort | None = None

    switchable: bool = False
    """Whether an operator may hold it on or off."""
    shed_rank: ShedRank | None = None
    """None: it is never shed."""
    priority: int = 0
    """At a limit, the lowest is shed first."""
    deferrable: bool = False
    """Whether it needs an amount of energy by a deadline."""
    window_need_wh: float = 0.0
    """The energy that it needs in each of its `windows_s`, if it has any."""
    timing_matters: bool = False
    """Whether it matters when its energy comes within a stretch of equal prices, as for comfort."""
    needs_equal_steps: bool = False
    """Whether it is planned on control steps throughout, as an on/off load must be."""
    look_ahead_h: float = 0.0
    """How far ahead its controller reads the forecast when it has no plan."""

    roles: Mapping[Role, type] = field(default_factory=lambda: {"meter": PowerMeter})
    """The device protocol that each role must offer. For an asset with members, these are each member's."""
    simulated_roles: tuple[Role, ...] = ("meter",)
    """Those that the simulated building fills, on a site with no link."""
    members: tuple[str, ...] = ()
    """The names of its units that have devices of their own, such as a fleet's laptops."""
    safe_state: SafeState = "release"
    """What its devices are left in when the daemon stops, or cannot trust its readings."""
    on_setpoint_w: float = 0.0
    """The set-point that "on" stands for. It is negative for a unit that only cools."""
    unmanaged_setpoint_w: float | None = None
    """The nearest set-point to its own control, for a device that cannot be released."""

    series: SeriesFile | None = None
    """Its measured past."""
    other_origin: str | None = None
    """Where its past comes from if it has no `series`, as `ems check` words it."""
    calendar: Calendar | None = None
    """Its bookings."""
    sessions: SessionsSource | None = None
    """Past sessions at its chargers."""

    @property
    def controlled(self) -> bool:
        """Whether plans decide its power, rather than only watch it or cut it at a limit."""
        return bool(self.storage or self.timing_matters or self.deferrable)

    @property
    def takes_currents(self) -> bool:
        """Whether its members are chargers, each given a current. Other members are behind outlets."""
        return CurrentControl in self.roles.values()

    @property
    def has_temperature(self) -> bool:
        return Thermometer in self.roles.values()


class Asset(Table):
    kind: ClassVar[str]
    """The key of its tables in the site file, and its `kind` in records."""

    name: Name
    """Unique within the site."""

    @property
    def traits(self) -> Traits:
        raise NotImplementedError

    def devices(self) -> Iterator[Wired]:
        """Its own devices, or its members'."""
        return devices_of(self.name, self)

    def windows_s(self, zone: ZoneInfo, start_s: float, end_s: float) -> list[tuple[float, float]]:
        """When it may run, each up to a deadline: the whole windows that touch [start, end), in order."""
        return []

    def current_limits(self, site: "Site") -> CurrentLimits:
        """Only if it `takes_currents`."""
        raise NotImplementedError

    def warnings(self, site: "Site") -> Iterator[str]:
        """Its settings that are valid, but look like slips."""
        return iter(())


class MeteredAsset(Asset):
    meter: Device | None = None
    """Its wattmeter."""
