"""The whole study file."""

from collections import Counter
from datetime import date, datetime
from math import inf
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ems.errors import suggest
from ems.site.table import (
    Fraction,
    Name,
    NonNegative,
    Number,
    Positive,
    SitePath,
    Table,
    VersionedFile,
    ZoneName,
)
from ems.site.zone import RcModel
from ems.sizing.equipment import COOLING, ELECTRICITY, HEAT, Price, Profile, Storage, Technology

FORMAT_VERSION = 1
Objective = Literal["cost", "discomfort", "co2", "gii"]
Moment = Annotated[str, BeforeValidator(lambda v: v.isoformat() if isinstance(v, date | datetime) else v)]
YearlyRate = Annotated[float, Field(strict=True, ge=-0.2, le=1)]


class Settings(Table):
    name: Name = "study"
    """The report's title."""
    site: SitePath | None = None
    """A site file, which gives the loads, PV, batteries, tariff, grid limits and place."""
    currency: Annotated[Name, Field(max_length=8)] = "EUR"
    """A label."""
    timezone: ZoneName = "UTC"
    """Of its times and hourly profiles."""
    latitude: Number = Field(default=45.0, ge=-90, le=90)
    """For generated weather."""
    longitude: Number = Field(default=0.0, ge=-180, le=180)
    """The same."""
    start: Moment | None = None
    """The first day, in place of `[[day]]` tables."""
    days: int = Field(default=365, strict=True, ge=1, le=732)
    """How many days from `start`. They are scaled to a year."""
    step_minutes: Literal[15, 30, 60] = 60
    """The optimiser's step."""
    typical_days: int | None = Field(default=None, strict=True, ge=2, le=120)
    """Solve on this many days, chosen to stand for the rest."""
    operation: Literal["optimal", "rule"] = "optimal"
    """How the equipment is run."""
    objectives: tuple[Objective, ...] = Field(default=("cost",), min_length=1)
    """What to minimise."""
    weights: tuple[tuple[NonNegative, ...], ...] = Field(default=(), max_length=101)
    """One design for each list, in the order of `objectives`."""
    zero_energy: Literal[False, True, "both"] = False
    """Whether generation must cover the year's electricity."""
    population: int = Field(default=60, strict=True, ge=8, le=400)
    """Of NSGA-II."""
    generations: int = Field(default=40, strict=True, ge=1, le=1000)
    """The same."""
    generated: bool = False
    """Whether the profiles written in this file are made up. Every result then says so."""
    seed: int = Field(default=0, strict=True, ge=0, lt=2**32)
    """The same seed gives the same designs."""

    @model_validator(mode="after")
    def _weights_fit(self) -> Self:
        if len(set(self.objectives)) < len(self.objectives):
            raise ValueError("an objective is named twice. Remove one")
        if any(len(row) != len(self.objectives) or not any(row) for row in self.weights):
            raise ValueError(f"each list of weights needs {len(self.objectives)} numbers, and not all zero")
        return self

    @property
    def weightings(self) -> list[dict[str, float]]:
        """By default, tenths between two objectives. Of more, all alike and then each alone."""
        count = len(self.objectives)
        rows: Any = [[1.0] * count] + [[float(i == j) for j in range(count)] for i in range(count)]
        rows = {1: [[1.0]], 2: [[10 - tenth, tenth] for tenth in range(11)]}.get(count, rows)
        return [
            {name: weight / sum(row) for name, weight in zip(self.objectives, row, strict=True)}
            for row in self.weights or rows
        ]

    @property
    def evenest(self) -> dict[str, float]:
        """The weighting that is shown and swept."""
        return min(self.weightings, key=lambda weights: max(weights.values()))


class Finance(Table):
    years: int | None = Field(default=None, strict=True, ge=1, le=100)
    """With it, `cost` is the present value of that many years. Without, it is one year's."""
    inflation: YearlyRate = 0.0
    """Yearly rise of all prices."""
    interest: YearlyRate = 0.0
    """Yearly discount rate."""
    upkeep: Fraction = 0.0
    """Share of the investment that is due each year."""

    @model_validator(mode="after")
    def _rates_need_years(self) -> Self:
        if self.years is None and (self.inflation or self.interest):
            raise ValueError("inflation and interest act over `years`. Add it")
        return self


class Day(Table):
    name: Name
    """What profiles call it."""
    date: Moment
    """The day that files and generated profiles are read on."""
    weight: Positive = 1.0
    """Its share of the year, against the other days'."""


class Tier(Table):
    kw: Positive
    """Most power that may be drawn."""
    per_year: Annotated[Price, Field(ge=0)]
    """Its fee."""


class Grid(Table):
    import_price: Profile | None = None
    """Per kWh. Needed unless a site gives it."""
    export_price: Profile | None = None
    """Per kWh. Default: nothing."""
    co2_kg_per_kwh: Profile | None = None
    """Due on imports, and credited on exports."""
    import_limit_kw: NonNegative | None = None
    """Most power that may be drawn."""
    export_limit_kw: NonNegative | None = None
    """Most power that may be fed in."""
    demand_charge_per_kw: NonNegative = 0.0
    """Due each month on its highest import."""
    tiers: tuple[Tier, ...] = Field((), max_length=40)
    """Subscriptions, of which one is chosen."""

    @property
    def most_import_kw(self) -> float:
        largest_kw = max((tier.kw for tier in self.tiers), default=inf)
        return largest_kw if self.import_limit_kw is None else min(largest_kw, self.import_limit_kw)


class Demand(Table):
    name: Name
    """Unique within the study."""
    carrier: Name = ELECTRICITY
    """What it needs."""
    kw: Profile
    """How much."""
    shortfall_per_kwh: Annotated[Price, Field(ge=0)] | None = None
    """Price of what is not supplied. Default: it must all be."""


class Zone(Table):
    """It takes the carriers "heat" and "cooling"."""

    name: Name
    """Unique within the study."""
    model: RcModel
    """As in a site file."""
    outdoor_c: Profile
    """The air outside."""
    gain_kw: Profile = Profile(constant=0.0)
    """Heat from the sun, people and equipment."""
    min_c: Profile = Profile(constant=20.0)
    """Coolest comfortable temperature."""
    max_c: Profile = Profile(constant=26.0)
    """Warmest."""

    @model_validator(mode="after")
    def _has_values(self) -> Self:
        if self.model.kind == "learned":
            raise ValueError("a study has no history to learn a model from. Give 1R1C, 2R2C or 9R5C")
        return self


class Sweep(Table):
    key: str
    """A name and one of its keys, as "boiler.price_per_kwh" or "grid.export_price"."""
    values: tuple[Number, ...] = Field(min_length=1, max_length=100)
    """One design for each."""


class Study(VersionedFile):
    version: int = Field(FORMAT_VERSION, ge=1)
    """The study file's format."""
    study: Settings = Field(default_factory=Settings)
    finance: Finance = Field(default_factory=Finance)
    grid: Grid | None = None
    day: tuple[Day, ...] = Field((), max_length=366)
    demand: tuple[Demand, ...] = Field((), max_length=100)
    zone: tuple[Zone, ...] = Field((), max_length=20)
    technology: tuple[Technology, ...] = Field((), max_length=100)
    storage: tuple[Storage, ...] = Field((), max_length=20)
    sweep: tuple[Sweep, ...] = Field((), max_length=20)

    @property
    def equipment(self) -> tuple[Technology | Storage, ...]:
        return (*self.technology, *self.storage)

    @property
    def carriers(self) -> list[str]:
        """Those that something needs or gives."""
        needed = [demand.carrier for demand in self.demand] + [HEAT, COOLING] * bool(self.zone)
        moved = [carrier for one in self.technology for carrier in (*one.gives, *one.takes)]
        return list(dict.fromkeys([ELECTRICITY] * bool(self.grid) + needed + moved))

    def check(self) -> None:
        """Raises ValueError. A site's assets must have been added first."""
        names = ["grid", "subscription", *(one.name for one in self.equipment)]
        names += [demand.name for demand in self.demand] + [zone.name for zone in self.zone]
        for name, uses in (*Counter(names).items(), *Counter(day.name for day in self.day).items()):
            if uses > 1:
                raise ValueError(f"the name '{name}' is taken. Give each table its own")
        if bool(self.day) == bool(self.study.start):
            raise ValueError("give either `start` in [study], or [[day]] tables")
        if self.day and self.study.typical_days:
            raise ValueError("`typical_days` are chosen from a span. Give `start` in place of [[day]]")
        if not (self.demand or self.zone):
            raise ValueError(
                "nothing needs energy. Add a [[demand]], a [[zone]], or a `site` with a [[load]]"
            )
        weather_driven = [one for one in self.technology if one.availability or one.wind or one.series_kw]
        for one in (*self.storage, *weather_driven):
            if not one.investment and one.max is None:
                raise ValueError(f"'{one.name}' is free and has no bound. Give it an `investment` or a `max`")
        if not any(one.sized for one in self.equipment) and not (self.grid and self.grid.tiers):
            raise ValueError(
                "there is nothing to size. Add a [[technology]] or [[storage]] with `investment`"
            )
        if "discomfort" in self.study.objectives and not self.zone:
            raise ValueError('the objective "discomfort" needs a [[zone]]. Add one')
        if self.study.zero_energy and not self.grid:
            raise ValueError("`zero_energy` is a balance with the grid. Add [grid]")
        self._check_carriers()
        self._check_operation()

    def _check_carriers(self) -> None:
        wanted = {demand.carrier for demand in self.demand} | {c for t in self.technology for c in t.takes}
        wanted |= {*[ELECTRICITY] * bool(self.grid), *[HEAT, COOLING] * bool(self.zone)}
        for one in self.technology:
            if not one.gives:
                raise ValueError(
                    f"technology[{one.name}] gives nothing. Add `gives = {{ electricity = 1 }}` or the like, "
                    "or name it after a [[pv]] of the study's site"
                )
        served = [(f"technology[{one.name}].gives", list(one.gives)) for one in self.technology]
        for key, carriers in served + [(f"storage[{s.name}].carrier", [s.carrier]) for s in self.storage]:
            if not wanted.intersection(carriers):
                raise ValueError(f"{key}: nothing needs '{carriers[0]}'. {suggest(carriers[0], wanted)}")

    def _check_operation(self) -> None:
        if self.study.operation == "optimal":
            if "gii" in self.study.objectives:
                raise ValueError('the objective "gii" is not linear. Set operation = "rule" in [study]')
            return
        planned = [one.name for one in self.equipment if isinstance(one, Storage) or one.independent]
        if planned := planned + [zone.name for zone in self.zone]:
            raise ValueError(f"no rule runs '{planned[0]}'. Set operation = \"optimal\", or remove it")
        for one in self.technology:
            if one.max is None and (one.sized or not one.follows):
                raise ValueError(f"technology[{one.name}]: under a rule, its size has no bound. Add `max`")
