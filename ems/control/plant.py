"""The building as the cycle sees it: one frozen snapshot in, one set of commands out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol

from ems.devices import Setpoints
from ems.series import Bools, Floats


@dataclass(frozen=True, eq=False)
class FleetReadings:
    """Arrays have shape (laptops,). NaN is missing or expired."""

    soc: Floats
    report_s: Floats
    """When `soc` and `on_mains` were reported."""
    on_mains: Floats
    """1 or 0."""
    capacity_share: Floats
    """Full capacity over design capacity."""
    outlet_w: Floats


@dataclass(frozen=True, eq=False)
class ChargerReadings:
    """Each has an element for each charger. NaN, or an empty text, is what it does not tell."""

    reachable: Bools
    """Whether it answers, and takes its commands."""
    most_a: Floats
    """What it may be drawing, if it is not reachable."""
    plugged: Bools
    currents_a: Floats
    """Shape (chargers, 3), in its own order of phases."""
    power_w: Floats
    session_kwh: Floats
    sessions: tuple[str, ...]
    drivers: tuple[str, ...]
    stated_departure_s: Floats
    stated_kwh: Floats


@dataclass(frozen=True)
class Readings:
    """One asset's. None is missing or expired."""

    power_w: float | None = None
    soc: float | None = None
    temperature_c: float | None = None
    expected_w: tuple[float, float] | None = None
    """For a battery that takes modes: the lowest and highest power that obey the mode that it is in."""
    tripped: bool = False
    """Its plug has opened by its own protection, and stays open until an operator acknowledges that."""
    dial_turned: bool = False
    """Someone has changed its thermostat's set-point since it was last commanded."""
    dial_turns: int = 0
    """How often that has happened in all, so that a second turn can be told from the first."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """It has an entry for each asset of the site, by name, in `assets` or in `fleets`."""

    time_s: float
    grid_w: float | None
    assets: Mapping[str, Readings]
    fleets: Mapping[str, FleetReadings]
    circuits_w: Mapping[str, float | None] = field(default_factory=dict)
    """Of each circuit that has a meter."""
    currents_a: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    """Of "grid" and the circuits whose meters tell, for each of their phases in turn."""
    awaited: frozenset[str] = frozenset()
    """Those of them whose meters have not reported since the last command. They read None meanwhile."""
    aged: frozenset[str] = frozenset()
    """Owners whose power reading is too old to be compared with fresh ones."""
    chargers: Mapping[str, ChargerReadings] = field(default_factory=dict)
    """For each asset that takes currents. Their sum is in `assets`."""
    dimmed: bool = False
    """Whether the grid operator's contact is on, or cannot be read."""
    reported_s: Mapping[str, float] = field(default_factory=dict)
    """When the meters of "grid" and the circuits gave their readings, if that was before this look."""


@dataclass(frozen=True)
class StorageIntent:
    """What a battery's set-point was decided on. Powers are positive as it charges."""

    surplus_w: float
    """What would be exported if it rested. A charge beyond that comes from the grid."""
    power_limits_w: tuple[float, float]
    """The lowest and highest power that keep its charge in the band for a step."""
    headroom_w: float
    """The highest power that keeps the import limits. Negative while they depend on its discharge."""
    is_near_reserve: bool
    may_fill: bool
    """Whether it may charge until it is full, so that a surplus need not be kept from it."""
    is_ordered: bool = False
    """Whether an operator holds or charges it."""


HeatRequest = Literal["block", "normal", "boost"]


@dataclass(frozen=True)
class ThermostatOrder:
    setpoints: Setpoints
    request: HeatRequest = "normal"
    """For SG-Ready contacts, which take no set-point."""


@dataclass(frozen=True, eq=False)
class Commands:
    """The wanted state, by asset name. The plant writes only what changed, and leaves the rest alone."""

    outlets: dict[str, Bools] = field(default_factory=dict)
    """For fleets."""
    power_w: dict[str, float | None] = field(default_factory=dict)
    """A battery's set-point, a zone's electric power (negative to cool), any other load's
    power, or a PV ceiling. A plain switch is on unless it is 0. None hands the asset back: a battery to its
    own control, a zone to its thermostat, PV to full output."""
    thermostats: dict[str, ThermostatOrder | None] = field(default_factory=dict)
    """In place of `power_w`, where an asset's own control stays in charge. None restores its settings."""
    currents_a: dict[str, Floats] = field(default_factory=dict)
    """For each asset that takes currents: what each of its chargers offers. Cuts go out before rises."""
    storage: dict[str, StorageIntent] = field(default_factory=dict)
    """For batteries. It lets the plant choose a mode, for one that takes modes."""
    doubted_meters: set[str] = field(default_factory=set)
    """The assets whose wattmeters are no evidence of what their devices do."""


@dataclass(frozen=True)
class DeviceHealth:
    owner: str
    role: str
    link: str
    problem: str | None
    """Why it is silent, and what to try. None while it answers."""
    last_seen_s: float | None


class Plant(Protocol):
    """No method raises because a device fails: its readings go missing, and the plant keeps trying."""

    async def start(self) -> None: ...

    async def sense(self, fleets: bool = True) -> Snapshot:
        """Returns within seconds. Without `fleets` it is the quick look between cycles, and has none."""

    async def act(self, commands: Commands) -> None:
        """Returns at once. Slow writes, their confirmation and their retries go on in the background."""

    async def release(self) -> None:
        """Put each device into its `safe_state`, one by one, and wait for that, for a bounded time."""

    async def finish_rests(self) -> None:
        """After the last release: wait for the assets whose safe state comes only after a rest."""

    def health(self) -> list[DeviceHealth]: ...

    async def close(self) -> None: ...
