"""The whole site file."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cache, cached_property
from inspect import isclass
from pathlib import Path
from typing import Annotated, Literal, Self, get_args
from urllib.parse import quote
from zoneinfo import ZoneInfo

from pydantic import Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from ems.errors import suggest
from ems.models.limit_tree import Node
from ems.models.tariff import TariffModel
from ems.site.asset import Asset
from ems.site.car_park import CarPark
from ems.site.dimming import DIMMING, Dimming
from ems.site.limits import Branch, Circuit, Inverter, check_tree, limit_tree
from ems.site.power import Grid, Load, Pv
from ems.site.records import History, Influx, Web
from ems.site.service import Mqtt, Notify
from ems.site.shiftable import Shiftable
from ems.site.sources import Prices, Weather
from ems.site.storage import Battery, Fleet
from ems.site.table import (
    Fraction,
    Name,
    Number,
    Positive,
    SitePath,
    Table,
    VersionedFile,
    ZoneName,
)
from ems.site.tariff import Tariff
from ems.site.wiring import LinkTable, Wired, devices_of
from ems.site.zone import Zone

FORMAT_VERSION = 1
Objective = Literal["cost", "autonomy", "co2"]


def systemd_state_dir() -> Path | None:
    first = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    return Path(first) if first else None


class Place(Table):
    name: Name
    """Names the MQTT topics and the state folder."""
    timezone: ZoneName
    """Such as "Europe/Paris"."""
    latitude: Number | None = Field(default=None, ge=-90, le=90)
    """Degrees north. Needed to model PV, and for live weather."""
    longitude: Number | None = Field(default=None, ge=-180, le=180)
    """Degrees east."""
    currency: Annotated[Name, Field(max_length=8)] = "EUR"
    """A label: nothing is converted."""
    state_dir: SitePath | None = None
    """For history and caches. Default: systemd's state directory, else `.ems/<name>` by this file."""


class Control(Table):
    step_minutes: int = Field(default=6, strict=True, ge=1, le=60)
    """The cycle. It must divide an hour."""
    horizon_hours: Number = Field(default=24.0, ge=1, le=168)
    """How far each plan looks."""
    objective: Objective = "cost"
    """Least bill, least import, or least carbon."""
    replan_minutes: Positive = 60.0
    """Longest time between plans."""
    solve_seconds: Positive = 20.0
    """The solver's time limit."""
    stale_minutes: Positive = 15.0
    """A reading expires after this."""
    follow_seconds: Positive = 5.0
    """How often batteries follow the grid meter between cycles."""

    @field_validator("step_minutes")
    @classmethod
    def _divides_hour(cls, minutes: int) -> int:
        if 60 % minutes:
            raise ValueError(f"{minutes} does not divide an hour. Use 5, 6, 10, 15, 30 or 60")
        return minutes


class Simulation(Table):
    seed: int = Field(default=0, ge=0)
    """The same seed gives the same run."""
    uneven_use: Fraction = 0.0
    """Each laptop's draw differs from `load_w` by up to this share, and students pick seats at random."""
    ageing: Number = Field(default=0.0, ge=0, le=0.8)
    """Each laptop has lost up to this share of its capacity."""
    meter_noise: Fraction = 0.0
    """Standard deviation of each power reading, as a share of it."""
    sleep: bool = False
    """Whether laptops sleep out of class, and so send no reports."""
    model_error: Number = Field(default=0.0, ge=0, le=0.8)
    """Rooms, tanks, batteries and modelled PV differ from this file by up to this share."""
    load_variation: Fraction = 0.0
    """Loads jump within each step, by about this share. Each step's energy stays as the data has it."""
    attendance: Fraction = 1.0
    """The share of the booked students who come, on average. It varies from class to class."""
    draw_variation: Fraction = 0.0
    """Hot water is drawn in bursts that differ by up to this share from `draws`, with a bath now and then."""
    windows_per_day: Number = Field(default=0.0, ge=0, le=48)
    """How often a window is opened in each room, for 5 to 30 minutes."""
    lag_seconds: Number = Field(default=0.0, ge=0, le=300)
    """How long a device takes to follow a set-point."""
    temperature_noise_k: Number = Field(default=0.0, ge=0, le=5)
    """Standard deviation of each temperature reading."""
    temperature_step_k: Number = Field(default=0.0, ge=0, le=5)
    """The thermometers' resolution."""
    soc_step: Fraction = 0.0
    """The resolution of each battery's reported charge."""
    one_phase_cars: Fraction = 0.0
    """The share of cars that draw on one phase only."""
    tapering_cars: Fraction = 0.0
    """The share of cars that take less and less as they fill."""
    late_starts: Fraction = 0.0
    """The share of cars that ignore their charger for up to 90 minutes."""
    early_leaving: Fraction = 0.0
    """The share of cars that stay only 30 to 80 % as long as their sessions say."""


class Site(VersionedFile):
    version: int = Field(default=FORMAT_VERSION, strict=True, ge=1)
    """The site file's format."""
    site: Place
    """The site's name and place."""
    control: Control = Field(default_factory=Control)
    """The cycle and the planner."""
    prices: Prices | None = None
    """Spot prices."""
    tariff: Tariff = Field(default_factory=Tariff)
    """What is paid, beyond or in place of spot prices."""
    grid: Grid = Field(default_factory=Grid)
    """The grid connection."""
    weather: Weather | None = None
    """Irradiance and outdoor temperature."""
    pv: tuple[Pv, ...] = ()
    """PV arrays."""
    load: tuple[Load, ...] = ()
    """Loads that are not planned."""
    fleet: tuple[Fleet, ...] = ()
    """Groups of alike laptops."""
    battery: tuple[Battery, ...] = ()
    """Battery banks."""
    zone: tuple[Zone, ...] = ()
    """Heated or cooled rooms, and hot-water tanks."""
    shiftable: tuple[Shiftable, ...] = ()
    """Loads that can wait."""
    car_park: tuple[CarPark, ...] = ()
    """Groups of alike car chargers."""
    inverter: tuple[Inverter, ...] = ()
    """Inverters that PV arrays and batteries share."""
    circuit: tuple[Circuit, ...] = ()
    """Fuses and sub-panels."""
    dimming: Dimming | None = None
    """A grid operator's contact that caps the controllable devices."""
    link: tuple[LinkTable, ...] = ()
    """Radios, buses and brokers that devices are reached by."""
    mqtt: Mqtt | None = None
    """The broker for state and commands."""
    notify: Notify | None = None
    """Where alarms and heartbeats go."""
    web: Web | None = None
    """The live page."""
    history: History = Field(default_factory=History)
    """The local database."""
    influx: Influx | None = None
    """A copy of the history in InfluxDB."""
    simulation: Simulation = Field(default_factory=Simulation)
    """How the simulated building differs from this file."""

    _folder: Path = PrivateAttr(Path())

    @model_validator(mode="after")
    def _consistent(self, info: ValidationInfo) -> Self:
        self._folder = Path((info.context or {}).get("folder", "."))
        self._check_names()
        check_tree(self.grid, self.branches, self.assets)
        if self.dimming:
            self.dimming.check(self.assets)
        if not self.prices:
            self.tariff.check_without_spot_prices()
        self._check_weather()
        if self.control.objective == "co2" and self.grid.co2 is None:
            raise ValueError('the objective "co2" needs an intensity. Add `co2 = { file = "..." }` to [grid]')
        return self

    def _check_names(self) -> None:
        names = ["grid", *(a.name for a in self.assets), *(n for a in self.assets for n in a.traits.members)]
        names += [branch.name for branch in self.branches] + [DIMMING] * bool(self.dimming)
        links = [link.name for link in self.link]
        for name, uses in (*Counter(names).items(), *Counter(links).items()):
            if uses > 1:
                raise ValueError(f"the name '{name}' is taken. Give each asset, laptop and link its own")
        for owner, role, device in self.devices():
            if device.link not in links:
                raise ValueError(
                    f"{owner}.{role}: no [[link]] is named '{device.link}'. {suggest(device.link, links)}"
                )

    def _check_weather(self) -> None:
        modelled = [pv.name for pv in self.pv if pv.peak_w and not pv.forecast]
        heated = [zone.name for zone in self.zone if zone.needs_weather]
        if (modelled or heated) and self.weather is None:
            raise ValueError(f"'{(modelled + heated)[0]}' depends on the weather. Add a [weather] table")
        placed = any(pv.peak_w for pv in self.pv) or (self.weather and self.weather.source)
        if placed and (self.site.latitude is None or self.site.longitude is None):
            raise ValueError("the sun's position is needed. Add `latitude` and `longitude` to [site]")

    @property
    def name(self) -> str:
        return self.site.name

    @property
    def folder(self) -> Path:
        """The site file's folder."""
        return self._folder

    @cached_property
    def tz(self) -> ZoneInfo:
        return ZoneInfo(self.site.timezone)

    @property
    def step_s(self) -> float:
        return self.control.step_minutes * 60.0

    @property
    def state_dir(self) -> Path:
        folder_name = quote(self.name, safe="").replace(".", "%2E")
        return self.site.state_dir or systemd_state_dir() or self.folder / ".ems" / folder_name

    @property
    def assets(self) -> tuple[Asset, ...]:
        return tuple(asset for kind in asset_kinds(type(self)) for asset in getattr(self, kind))

    @property
    def branches(self) -> tuple[Branch, ...]:
        return (*self.inverter, *self.circuit)

    def limit_tree(self) -> Node:
        """Its root is the grid connection. It is built at each call, so keep it."""
        return limit_tree(self.grid, self.branches, self.assets)

    def tariff_model(self) -> TariffModel:
        """It is built at each call, so keep it."""
        return self.tariff.model(self.tz, self.control.step_minutes, self.grid.export_limit_w)

    def only(self, assets: Iterable[Asset]) -> Self:
        """The same site with just those assets."""
        kept = list(assets)
        return self.model_copy(
            update={kind: tuple(a for a in kept if a.kind == kind) for kind in asset_kinds(type(self))}
        )

    def devices(self) -> Iterator[Wired]:
        yield from devices_of("grid", self.grid)
        for asset in sorted(self.assets, key=lambda asset: bool(asset.traits.members)):
            yield from asset.devices()
        for circuit in self.circuit:
            yield from devices_of(circuit.name, circuit)
        if self.dimming:
            yield Wired(DIMMING, "sensor", self.dimming.contact)


@cache
def asset_kinds(site: type[Site]) -> tuple[str, ...]:
    """The site layer's registry is `Site` itself: each of its keys that holds a list of assets is a kind."""
    held = {key: get_args(field.annotation)[:1] for key, field in site.model_fields.items()}
    return tuple(
        key for key, types in held.items() if any(isclass(t) and issubclass(t, Asset) for t in types)
    )
