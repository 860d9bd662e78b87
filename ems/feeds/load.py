"""A site's files and generated sources, as `Inputs`. Live sources are left empty."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ems.feeds import generated, generated_sessions
from ems.feeds.files import Contents, DataFile, Options
from ems.feeds.files.contents import Use
from ems.feeds.files.reader import naming
from ems.feeds.inputs import Inputs
from ems.models.classroom import Booking
from ems.models.schedule import occurrences
from ems.models.sessions import Sessions
from ems.series import DAY_S, Series
from ems.site import Site
from ems.site.asset import Asset
from ems.site.power import Load, Pv
from ems.site.sources import Calendar, ColumnOptions, FileOptions, SessionsSource

HISTORY_S = 60 * DAY_S
"""How far before the window calendars, typical years and generated sources reach, for forecasts to learn."""


class _Loader:
    def __init__(self, site: Site, start_s: float, end_s: float) -> None:
        self.site = site
        self.window_s = start_s - HISTORY_S, end_s
        self.files: dict[Path, DataFile] = {}
        self.generated: list[str] = []
        self.warnings: list[str] = []
        self.assumed_units: set[str] = set()

    def read(self, key: str, path: Path, use: Use, **given: Any) -> Contents:
        start_s, end_s = self.window_s
        options = Options(use, default_timezone=self.site.site.timezone, start_s=start_s, end_s=end_s)
        with naming(key):
            if path not in self.files:
                self.files[path] = DataFile.open(path)
            contents = self.files[path].read(replace(options, **given))
        self.warnings += [f"{key}: {path.name}: {warning}" for warning in contents.warnings]
        return contents

    def series(self, key: str, path: Path, use: Use, table: ColumnOptions, net: bool = False) -> Series:
        given = table.model_dump(include=ColumnOptions.model_fields.keys() - {"scale"})
        contents = self.read(key, path, use, net=net, **given)
        if contents.unit_assumed:
            self.assumed_units.add(key)
        if use == "prices":
            currency = contents.unit.partition("/")[0]
            self.warnings += currency_warnings(f"{key}: {path.name}", currency, self.site, table.scale)
        series = contents.series["value"]
        return series if table.scale == 1 else replace(series, values=series.values * table.scale)

    def prices(self) -> Series:
        prices = self.site.prices
        if prices and prices.file:
            return self.series("prices.file", prices.file, "prices", prices)
        # Made-up prices never stand in for a live service.
        if prices and set(prices.source) == {"generated"}:
            self.generated.append("prices")
            return generated.prices_per_kwh(self.site.tz, *self.window_s)
        return Series.empty()

    def weather(self) -> dict[str, Series]:
        weather, place = self.site.weather, self.site.site
        if weather and weather.file:
            columns = weather.columns.model_dump(exclude_none=True) if weather.columns else {}
            options = _file_options(weather)
            return dict(
                self.read("weather.file", weather.file, "weather", weather_columns=columns, **options).series
            )
        if weather and weather.source == "generated":
            self.generated.append("weather")
            ghi, air = generated.weather(place.latitude or 0.0, place.longitude or 0.0, *self.window_s)
            return {"ghi": ghi, "temperature": air}
        return {}

    def measured(self) -> dict[str, Series]:
        found = {}
        assets: tuple[Pv | Load, ...] = (*self.site.pv, *self.site.load)
        for asset in assets:
            if asset.series:
                key = f"{'load' if isinstance(asset, Load) else 'pv'}[{asset.name}].series"
                found[asset.name] = self.series(key, asset.series.file, "power", asset.series)
        for load in self.site.load:
            if made := load.generated:
                self.generated.append(f"load {load.name}")
                found[load.name] = generated.load_w(made.profile, made.mean_w, self.site.tz, *self.window_s)
        return found

    def sessions(self, asset: Asset, source: SessionsSource) -> Sessions:
        if source.file is None:
            self.generated.append(f"sessions of {asset.name}")
            return generated_sessions.sessions(
                source.generated or "home", len(asset.traits.members), self.site.tz, *self.window_s
            )
        key, given = f"{asset.kind}[{asset.name}].sessions", source.model_dump(exclude={"file", "generated"})
        with naming(key):
            sessions, warnings = DataFile.open(source.file).sessions(
                Options(default_timezone=self.site.site.timezone, **given)
            )
        self.warnings += [f"{key}: {source.file.name}: {warning}" for warning in warnings]
        return sessions

    def bookings(self, key: str, calendar: Calendar) -> tuple[Booking, ...]:
        found = [
            Booking(start_s, end_s, calendar.room or "", weekly.students)
            for weekly in calendar.weekly
            for start_s, end_s in occurrences(weekly.daily, self.site.tz, *self.window_s)
        ]
        if calendar.file:
            options = {"room": calendar.room, "timezone": calendar.timezone, "day_first": calendar.day_first}
            found += self.read(key, calendar.file, "calendar", **options).bookings
        return tuple(sorted(found, key=lambda booking: booking.start_s))


def _file_options(table: FileOptions) -> dict[str, Any]:
    return table.model_dump(include={"timezone", "stamp", "day_first", "decimal"})


def load_inputs(site: Site, start_s: float, end_s: float) -> Inputs:
    """Series from files come whole. Whether they cover the window is for the caller to check."""
    loader = _Loader(site, start_s, end_s)
    prices, weather, co2 = loader.prices(), loader.weather(), site.grid.co2
    meter = site.grid.series
    return Inputs(
        spot_per_kwh=prices,
        ghi_w_m2=weather.get("ghi", Series.empty()),
        poa_w_m2=weather.get("poa", Series.empty()),
        outdoor_c=weather.get("temperature", Series.empty()),
        co2_g_per_kwh=loader.series("grid.co2", co2.file, "co2", co2) if co2 else Series.empty(),
        measured_w=loader.measured(),
        grid_w=loader.series("grid.series", meter.file, "power", meter, net=True)
        if meter
        else Series.empty(),
        bookings={
            asset.name: loader.bookings(f"{table}[{asset.name}].calendar", asset.calendar)
            for table, assets in (("fleet", site.fleet), ("zone", site.zone))
            for asset in assets
            if asset.calendar
        },
        sessions={
            asset.name: loader.sessions(asset, its) for asset in site.assets if (its := asset.traits.sessions)
        },
        generated=tuple(loader.generated),
        warnings=tuple(loader.warnings),
        assumed_units=frozenset(loader.assumed_units),
    )


def currency_warnings(origin: str, currency: str, site: Site, scale: float) -> list[str]:
    """For prices that would be added to the tariff's in another currency. Only the euro's symbol is sure."""
    own = site.site.currency
    code = "EUR" if own.upper() in ("€", "EURO", "EUROS") else own.upper()
    if scale != 1 or code == currency or len(currency) != 3 or (len(code) != 3 and currency != "EUR"):
        return []
    return [
        f"{origin} is in {currency} and the site in {own}. Set `scale` to convert it: {own} per {currency}."
    ]
