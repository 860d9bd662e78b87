"""Where a site's prices, weather, series and calendars come from."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ems.site.bidding import zone_name
from ems.site.providers import PRICE_PROVIDERS, PV_PROVIDERS, WEATHER_PROVIDERS
from ems.site.table import Name, Number, Period, Secret, SitePath, Table, ZoneName


def _listed(given: Any) -> Any:
    return [given] if isinstance(given, str) else given


def _web_address(url: str) -> str:
    # The message leaves the address out, as it may hold a secret.
    parts = urlsplit(url.strip())
    if parts.scheme not in ("http", "https", "webcal", "webcals") or not parts.hostname:
        raise ValueError("this is not a web address. Start it with https://")
    return url.strip()


WebAddress = Annotated[str, AfterValidator(_web_address)]
if TYPE_CHECKING:
    PriceService = str
    PriceSource = str
    WeatherSource = str
    PvService = str
else:
    PriceService = Literal[*PRICE_PROVIDERS]
    PriceSource = Literal[*PRICE_PROVIDERS, "generated"]
    WeatherSource = Literal[*WEATHER_PROVIDERS, "generated"]
    PvService = Literal[*PV_PROVIDERS]


def _for_each_service(given: Any) -> Any:
    return dict.fromkeys(PRICE_PROVIDERS, _web_address(given)) if isinstance(given, str) else given


def _header_text(text: str) -> str:
    if not (text.strip() and text.isascii() and text.isprintable()):
        raise ValueError('write one line of ASCII, such as "Mozilla/5.0 (X11) Chrome/139.0.0.0"')
    return text.strip()


class Fetched(Table):
    timeout_seconds: Number = Field(30.0, gt=0, le=600)
    """Longest wait for a live service's whole reply."""
    max_reply_mb: Number = Field(16.0, gt=0, le=64)
    """A larger reply is refused."""
    user_agent: Annotated[str, AfterValidator(_header_text)] = "predis-ems"
    """Sent with each request. Outlook may answer only to a browser's."""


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
    """The column to read: its name, "#3" for the third, or a meter's "import" or "export"."""
    unit: str | None = None
    """The column's unit, such as "kW", "kWh" or "EUR/MWh", when its header has none."""
    scale: Number = 1.0
    """Multiplies each value."""
    index: bool | None = None
    """Whether the values are a meter's running total. Default: it is recognised."""


class SeriesFile(ColumnOptions):
    file: SitePath
    """The data file."""


class Prices(Fetched, ColumnOptions):
    file: SitePath | None = None
    """A file of spot prices."""
    source: Annotated[tuple[PriceSource, ...], BeforeValidator(_listed)] = ()
    """A live service, or a list of them in order of preference. "generated" makes prices up, for demos."""
    zone: Annotated[str, AfterValidator(zone_name)] | None = None
    """Bidding zone, such as "FR" or "DE-LU". For "entsoe", also any zone's 16-character code."""
    token: Secret | None = None
    """ENTSO-E's token."""
    base_url: Annotated[dict[PriceService, WebAddress], BeforeValidator(_for_each_service)] = Field(
        default_factory=dict
    )
    """Another address for the services: one for all, or by service, as `{ entsoe = "https://..." }`."""

    @property
    def live(self) -> tuple[PriceService, ...]:
        return tuple(source for source in self.source if source != "generated")

    @model_validator(mode="after")
    def _services_can_answer(self) -> Self:
        if self.live and "generated" in self.source:
            raise ValueError('made-up prices never stand in for a live service. Remove "generated"')
        if self.live and self.zone is None:
            raise ValueError('a live source needs the bidding zone. Add it, as zone = "FR"')
        for name in self.live:
            PRICE_PROVIDERS[name].check(self)
        return self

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


class Weather(Fetched, FileOptions):
    file: SitePath | None = None
    """A weather file."""
    columns: WeatherColumns | None = None
    """Its column names, when they are not recognised."""
    source: WeatherSource | None = None
    """A live service. "generated" makes weather up, for demos."""
    token: Secret | None = None
    """Open-Meteo's API key, for a paid plan."""
    base_url: WebAddress | None = None
    """Another address for the service."""

    @property
    def live(self) -> str | None:
        return self.source if self.source in WEATHER_PROVIDERS else None

    @model_validator(mode="after")
    def _service_can_answer(self) -> Self:
        if self.live:
            WEATHER_PROVIDERS[self.live].check(self)
        return self

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if bool(self.file) == bool(self.source):
            raise ValueError("give either `file` or `source`")
        return self


class PvForecast(Fetched):
    source: PvService
    """The service that forecasts this array."""
    token: Secret | None = None
    """Its API key."""
    site_id: Name | None = None
    """Solcast's resource id for this roof."""
    base_url: WebAddress | None = None
    """Another address for the service."""

    @model_validator(mode="after")
    def _service_can_answer(self) -> Self:
        PV_PROVIDERS[self.source].check(self)
        return self


class SessionsSource(Table):
    file: SitePath | None = None
    """A CSV or xlsx file with the columns `arrival`, `departure` and `energy_kwh`."""
    generated: Literal["workplace", "home"] | None = None
    """Made-up sessions, for demos."""
    timezone: ZoneName | None = None
    """Zone of times that state none. Default: the site's."""
    day_first: bool | None = None
    """Whether 01/02/2024 is 1 February, when no date in the file settles it."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, when no number in the file settles it."""

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if (self.file is None) == (self.generated is None):
            raise ValueError("give either `file` or `generated`")
        return self


class WeeklyBooking(Period):
    students: int | None = Field(None, ge=0)
    """Laptops in use. Default: all."""


class Calendar(Fetched):
    file: SitePath | None = None
    """An iCalendar, CSV or xlsx file of bookings."""
    url: WebAddress | None = None
    """An iCalendar address. It is never logged."""
    secret_url: Secret | None = None
    """In place of `url`, where a private address is kept."""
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
        if self.url and self.secret_url:
            raise ValueError("give `url` or `secret_url`, not both")
        if not (self.file or self.url or self.secret_url or self.weekly):
            raise ValueError("give `file`, `url` or `weekly`")
        return self
