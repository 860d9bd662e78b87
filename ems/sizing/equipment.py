"""What a study may buy, as its file describes it. Power is in kW and energy in kWh, as prices are quoted."""

from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from ems.site.sources import ColumnOptions
from ems.site.table import Efficiency, Fraction, Name, NonNegative, Number, Positive, SitePath, Table

ELECTRICITY, HEAT, COOLING = "electricity", "heat", "cooling"
Hourly = Annotated[tuple[Number, ...], Field(min_length=24, max_length=24)]
Life = Annotated[float, Field(strict=True, ge=0.5, le=200)]
Rate = Annotated[float, Field(strict=True, ge=1e-4, le=1e4)]
Size = Annotated[float, Field(strict=True, ge=0, le=1e7)]
Price = Annotated[float, Field(strict=True, ge=-1e9, le=1e9)]


class Profile(ColumnOptions):
    """A value for each step. A number stands for `constant`, and a list for `hourly`."""

    constant: Number | None = None
    """The same at all times."""
    hourly: Hourly | None = None
    """From local midnight, the same each day."""
    days: dict[str, Hourly] | None = None
    """24 values for each `[[day]]`, by its name."""
    file: SitePath | None = None
    """A data file."""
    generated: Literal["home", "office", "cooling", "sun", "temperature", "wind"] | None = None
    """Made up: a demand with a mean of 1, the sun in W/m², the air in °C, or wind with a mean of 1."""

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, given: Any) -> Any:
        if isinstance(given, list):
            if len(given) != 24:
                raise ValueError(f"it has {len(given)} values. Give 24, one for each hour")
            return {"hourly": given}
        if isinstance(given, str):
            raise ValueError('write a number without quotes, 24 in a list, or { file = "..." }')
        return given if isinstance(given, dict | Profile) else {"constant": given}

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        origins = (self.constant, self.hourly, self.days, self.file, self.generated)
        if sum(origin is not None for origin in origins) != 1:
            raise ValueError("give one of `constant`, `hourly`, `days`, `file` and `generated`")
        return self


class Equipment(Table):
    name: Name
    """Unique within the study. The name of a site's `[[pv]]` or `[[battery]]` sizes that asset."""
    investment: Annotated[Price, Field(ge=0)] = 0.0
    """Price of one unit of size."""
    life_years: Life | None = None
    """It is bought again after this. Needed with `investment`."""
    min: Size = 0.0
    """Least size."""
    max: Size | None = None
    """Greatest size."""

    @model_validator(mode="after")
    def _priced(self) -> Self:
        if self.investment and self.life_years is None:
            raise ValueError("an investment needs `life_years`. Add it")
        if self.max is not None and self.min > self.max:
            raise ValueError("min is above max. Correct one of them")
        return self

    @property
    def sized(self) -> bool:
        """False for what the building has already: it costs nothing, and its size is set or unlimited."""
        return bool(self.investment) or (self.max is not None and self.max > self.min)


class Fuel(Table):
    price: Price
    """Of a unit of fuel, such as a litre."""
    per_kwh: NonNegative
    """Fuel for each kWh."""
    per_rated_kwh: NonNegative = 0.0
    """Fuel for each kW of rated power, in each hour that it runs."""
    co2_kg: NonNegative = 0.0
    """From a unit of fuel."""


class Turbine(Table):
    speed: Profile
    """The wind at the hub, in m/s."""
    cut_in: NonNegative = 3.0
    """It starts at this speed."""
    rated: Positive = 12.0
    """It gives its rated power from this speed."""
    cut_out: Positive = 25.0
    """It stops at this speed."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if not self.cut_in <= self.rated <= self.cut_out:
            raise ValueError("the speeds must rise from cut_in to rated to cut_out. Correct them")
        return self


class Mode(NamedTuple):
    """One way to run a technology: its share of the rated power, and each carrier's gain per kWh."""

    share: float
    rates: dict[str, float]


class Technology(Equipment):
    unit: Annotated[Name, Field(max_length=12)] = "kW"
    """What its size is counted in."""
    kw_per_unit: Rate = 1.0
    """Rated power of one unit of size."""
    gives: dict[Name, Rate] = Field(default_factory=dict)
    """kWh of each carrier for each kWh that it runs."""
    takes: dict[Name, Rate] = Field(default_factory=dict)
    """The same, consumed."""
    independent: bool = False
    """Whether each output is drawn and paid for alone, up to its share of the rated power."""
    availability: Profile | None = None
    """Share of its rated power that it can give. Default: all."""
    wind: Turbine | None = None
    """In place of `availability`, a turbine's power curve."""
    curtailable: bool = True
    """False: it always gives all that it can."""
    price_per_kwh: Price = 0.0
    """For each kWh that it runs."""
    co2_kg_per_kwh: Price = 0.0
    """The same for CO2."""
    fuel: Fuel | None = None
    """What it burns, on top of those two."""
    follows: Name | None = None
    """Under `operation = "rule"`, the carrier whose demand it serves. Default: it gives all that it can."""
    series_kw: Rate | None = None
    """For a site's array with a measured `series`: the rated power that gave that series."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.availability and self.wind:
            raise ValueError("give `availability` or `wind`, not both")
        if self.follows and self.follows not in self.gives:
            raise ValueError(f"it follows '{self.follows}', which is not in its `gives`. Correct one of them")
        if both := self.gives.keys() & self.takes.keys():
            raise ValueError(f"it both gives and takes '{both.pop()}'. Keep only the difference")
        if self.independent and self.takes:
            raise ValueError("independent outputs cannot share what it `takes`. Remove one of the two")
        return self

    @property
    def modes(self) -> list[Mode]:
        if self.independent:
            return [Mode(share, {carrier: 1.0}) for carrier, share in self.gives.items()]
        return [Mode(1.0, self.gives | {carrier: -rate for carrier, rate in self.takes.items()})]


class Storage(Equipment):
    """Its size is in kWh. For a site's battery, what is not given here is as the site says."""

    carrier: Name = ELECTRICITY
    """What it stores."""
    charge_c: NonNegative = 0.5
    """Most kW in, per kWh of size."""
    discharge_c: NonNegative = 0.5
    """Most kW out, per kWh of size."""
    charge_efficiency: Efficiency = 0.95
    """Share that is stored."""
    discharge_efficiency: Efficiency = 0.95
    """Share that comes back out."""
    self_discharge_per_day: Number = Field(0.0, ge=0, le=0.5)
    """Share of its charge lost each day."""
    soc_min: Fraction = 0.0
    """The reserve."""
    soc_max: Fraction = 1.0
    """Charging stops here."""
    wear_per_kwh: NonNegative = 0.0
    """Price of each kWh discharged."""
    grid_charge: bool = True
    """Whether it may charge from the grid."""
    grid_export: bool = True
    """Whether it may discharge into the grid."""

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        if self.soc_min >= self.soc_max:
            raise ValueError("soc_min must be under soc_max. Lower one or raise the other")
        return self

    @property
    def unit(self) -> str:
        return "kWh"
