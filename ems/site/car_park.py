"""Car chargers: one at a home, or hundreds in a car park."""

from collections.abc import Iterator
from functools import cached_property
from math import floor, inf
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from ems.devices import CurrentControl, PowerMeter
from ems.models.limit_tree import PHASES, Node
from ems.series import Floats, Ints
from ems.site.asset import Asset, CurrentLimits, ShedRank, Traits
from ems.site.sources import SessionsSource
from ems.site.table import Name, NonNegative, Number, Table
from ems.site.wiring import Device, Wired, devices_of

if TYPE_CHECKING:
    from ems.site.schema import Site

MOST_CHARGERS = 2000
NOMINAL_V = 230.0
STANDBY_W = 100.0
# Of a limit that other loads share, the chargers' fallbacks take this much by default.
SHARED_FALLBACK = 0.5


class Charger(Table):
    name: Name
    """Unique within the site."""
    control: Device | None = None
    """The charger itself."""
    meter: Device | None = None
    """Its meter, if it has none of its own."""
    phases: tuple[int, ...] | None = None
    """The grid's phases on its own L1, L2 and L3, as `[2, 3, 1]` or `[2]`. Default: in order."""

    @field_validator("phases", mode="before")
    @classmethod
    def _known_phases(cls, given: Any) -> Any:
        known = isinstance(given, list | tuple) and all(type(n) is int and 1 <= n <= PHASES for n in given)
        if given is not None and not (known and 0 < len(given) == len(set(given))):
            raise ValueError(f"{given!r} is not known. List the grid's phases, as [2, 3, 1] or [2]")
        return given


class CarPark(Asset):
    kind = "car_park"

    count: int = Field(strict=True, ge=1, le=MOST_CHARGERS)
    """How many chargers it has."""
    max_a: Number = Field(16.0, ge=1, le=500)
    """The most current of each, on each phase."""
    min_a: NonNegative = 6.0
    """The least current that a car charges at. Under it, a charger gives 0."""
    phases: int = Field(3, strict=True, ge=1, le=PHASES)
    """How many phases each charger has. Single-phase ones are taken to be wired to each phase in turn."""
    priority: int = 0
    """At a limit, the lowest is shed first."""
    solar_only: bool = False
    """Whether cars get only spare solar power, unless a command asks for more."""
    fallback_total_a: NonNegative | None = None
    """What all its chargers may draw on each phase if the daemon dies. Default: half of a shared limit."""
    sessions: SessionsSource | None = None
    """Past sessions, to learn from and to backtest on."""
    charger: tuple[Charger, ...] = ()
    """`count` tables, or none."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_a > self.max_a:
            raise ValueError("min_a is above max_a. Lower it")
        if self.charger and len(self.charger) != self.count:
            raise ValueError(
                f"count is {self.count}, but there are {len(self.charger)} [[car_park.charger]] tables. "
                "Give one for each charger, or none"
            )
        return self

    @cached_property
    def charger_names(self) -> tuple[str, ...]:
        numbered = (
            f"{self.name}-{number:0{max(len(str(self.count)), 2)}d}" for number in range(1, self.count + 1)
        )
        return tuple(charger.name for charger in self.charger) or tuple(numbered)

    @property
    def traits(self) -> Traits:
        rating_w = self.count * self.max_a * self.phases * NOMINAL_V
        return Traits(
            label="Car park",
            colour="grid",
            rating_w=rating_w,
            standby_w=STANDBY_W,
            switchable=True,
            shed_rank=ShedRank.SLOW_CHARGING,
            priority=self.priority,
            deferrable=True,
            timing_matters=True,
            roles={"meter": PowerMeter, "control": CurrentControl},
            simulated_roles=("control",),
            members=self.charger_names,
            on_setpoint_w=rating_w,
            sessions=self.sessions,
        )

    def devices(self) -> Iterator[Wired]:
        for charger in self.charger:
            yield from devices_of(charger.name, charger)

    def chargers(self, site: "Site") -> "Chargers":
        return Chargers(self, site)

    def current_limits(self, site: "Site") -> CurrentLimits:
        return CurrentLimits(self.max_a, tuple(self.chargers(site).fallback_a.tolist()))

    def warnings(self, site: "Site") -> Iterator[str]:
        chargers = self.chargers(site)
        if not (self.sessions or site.link):
            yield f"'{self.name}' will stay empty in simulations. Give it `sessions`."
        if site.link and not (self.charger and all(charger.control for charger in self.charger)):
            yield f"'{self.name}' has chargers with no `control`. Each is counted at max_a, all the time."
        if chargers.limit_a < self.min_a:
            yield f"'{self.name}' can never charge: a limit above it is under its min_a of {self.min_a:g} A."
        if (self.fallback_total_a or 0.0) > chargers.limit_a:
            yield f"'{self.name}': fallback_total_a is over a limit, so {chargers.limit_a:.0f} A is used."
        unstated = any(charger.phases is None for charger in self.charger)
        if site.link and unstated and chargers.has_fuse and self.phases < len(chargers.path[0].phases):
            yield f"'{self.name}' is taken to be wired to each phase in turn. Give each charger's `phases`."
        for charger in self.charger:
            if charger.phases and not {n - 1 for n in charger.phases} <= set(chargers.path[0].phases):
                yield f"'{charger.name}' lists a phase that does not reach it, so its `phases` are ignored."


class Chargers:
    """A car park's chargers as they are wired in one site. Arrays have a row for each."""

    def __init__(self, park: CarPark, site: "Site") -> None:
        self.park, self.names, self.voltage_v = park, park.charger_names, site.grid.voltage_v
        self.path = site.limit_tree().path(park.name)
        self.has_fuse = any(node.limit_a < inf for node in self.path)
        self.limit_a = min(map(_balanced_a, self.path))
        """The tightest limit above it, on each phase."""
        self.grid_phase: Ints = np.full((park.count, PHASES), -1)
        """For its own L1, L2 and L3: the grid's phase, from 0, or -1 where it has none."""
        fed = self.path[0].phases
        for row in range(park.count):
            phases = self._phases(row, fed)
            self.grid_phase[row, : len(phases)] = phases
        self._rows, self._own = np.nonzero(self.grid_phase >= 0)
        self.wired = self.on_grid(np.ones((park.count, PHASES)))
        """1 for each of the grid's phases that it is wired to."""
        self._room_a = self._fallback_room_a(site)

    def _phases(self, row: int, fed: tuple[int, ...]) -> tuple[int, ...]:
        park = self.park
        given = park.charger[row].phases if park.charger else None
        if given and {number - 1 for number in given} <= set(fed):
            return tuple(number - 1 for number in given)
        first = row if park.phases < len(fed) else 0
        return tuple(fed[(first + step) % len(fed)] for step in range(min(park.phases, len(fed))))

    def on_grid(self, own: Floats) -> Floats:
        """From each charger's own order of phases to the grid's. Both have shape (chargers, 3)."""
        result = np.zeros_like(own)
        result[self._rows, self.grid_phase[self._rows, self._own]] = own[self._rows, self._own]
        return result

    @property
    def full_w(self) -> Floats:
        return self.park.max_a * self.voltage_v * self.wired.sum(axis=1)

    def _fallback_room_a(self, site: "Site") -> float:
        """Car parks behind one limit share it by their sizes, or by what they ask for."""
        room_a, asked_a = inf, self.park.fallback_total_a
        for node in self.path:
            parks = [park for park in site.car_park if park.name in node.leaves]
            all_asked_a = sum(park.fallback_total_a or 0.0 for park in parks)
            if asked_a is not None:
                room_a = min(room_a, asked_a * min(_balanced_a(node) / (all_asked_a or 1.0), 1.0))
                continue
            is_shared = node.kind == "grid" or len(parks) < len(node.leaves)
            left_a = max(_balanced_a(node) * (SHARED_FALLBACK if is_shared else 1.0) - all_asked_a, 0.0)
            unasked = sum(park.count for park in parks if park.fallback_total_a is None)
            room_a = min(room_a, left_a * self.park.count / unasked)
        return room_a

    @cached_property
    def fallback_a(self) -> Floats:
        """Equal shares in whole amperes. If they would be under `min_a`, only the first chargers get one."""
        park, served, users = self.park, np.zeros(self.park.count), np.zeros(PHASES)
        for row, wired in enumerate(self.wired):
            if (users + wired).max() * park.min_a <= self._room_a:
                served[row], users = 1.0, users + wired
        share_a = min(self._room_a / max(users.max(), 1.0), park.max_a)
        return served * max(floor(share_a), park.min_a)


def _balanced_a(node: Node) -> float:
    return node.import_w / node.voltage_v / len(node.phases)
