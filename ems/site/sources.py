"""Where a site's prices, weather, series and calendars come from."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ems.site.table import Number, Period, Secret, SitePath, Table, ZoneName


def _listed(given: Any) -> Any:
    return [given] if isinstance(given, str) else given


class FileOptions(Table):
    timezone: ZoneName | None = None
    """Zone of the stamps, when neither they nor their header state one. Default: the site's."""
    stamp: Literal["start", "end"] | None = None
    """Which end of its interval a stamp marks. Default: what the format says, else the start."""
    day_first: bool | None = None
    """Whether 01/02/2024 is 1 February, when no date in the file settles it."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, when no number in the file settles it."""


class ColumnOptions(FileOptions):
    column: str | None = None
    """The column to read, when there are several."""
    unit: str | None = None
    """The column's unit, such as "kW", "kWh" or "EUR/MWh", when its header has none."""
    scale: Number = 1.0
    """Multiplies each value."""


class SeriesFile(ColumnOptions):
    file: SitePath
    """The data file."""


class Prices(ColumnOptions):
    file: SitePath | None = None
    """A file of spot prices."""
    source: Annotated[
        tuple[Literal["energy-charts", "entsoe", "awattar", "generated"], ...], BeforeValidator(_listed)
    ] = ()
    """A live service, or a list of them in order of preference. "generated" makes prices up, for demos."""
    zone: str | None = None
    """Bidding zone, such as "FR" or "DE-LU"."""
    token: Secret | None = None
    """ENTSO-E's token."""

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if bool(self.file) == bool(self.source):
            raise ValueError("give either `file` or `source`")
        return self


class WeatherColumns(Table):
    ghi: str | None = None
    """Global horizontal irradiance, W/m²."""
    poa: str | None = None
    """Irradiance on the panel, W/m²."""
    temperature: str | None = None
    """Outdoor air, °C."""


class Weather(FileOptions):
    file: SitePath | None = None
    """A weather file."""
    columns: WeatherColumns | None = None
    """Its column names, when they are not recognised."""
    source: Literal["open-meteo", "generated"] | None = None
    """A live service. "generated" makes weather up, for demos."""

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if bool(self.file) == bool(self.source):
            raise ValueError("give either `file` or `source`")
        return self


class PvForecast(Table):
    source: Literal["forecast.solar", "solcast"]
    """The service that forecasts this array."""
    token: Secret | None = None
    """Its API key."""


class WeeklyBooking(Period):
    students: int | None = Field(None, ge=0)
    """Laptops in use. Default: all."""


class Calendar(Table):
    file: SitePath | None = None
    """An iCalendar, CSV or xlsx file of bookings."""
    url: str | None = None
    """An iCalendar address."""
    room: str | None = None
    """Only this room's bookings count. Default: all."""
    timezone: ZoneName | None = None
    """Zone of times that state none. Default: the site's."""
    day_first: bool | None = None
    """Whether 01/02/2024 is 1 February, when no date in the file settles it."""
    weekly: tuple[WeeklyBooking, ...] = ()
    """Bookings that repeat each week."""

    @model_validator(mode="after")
    def _has_origin(self) -> Self:
        if not (self.file or self.url or self.weekly):
            raise ValueError("give `file`, `url` or `weekly`")
        return self
