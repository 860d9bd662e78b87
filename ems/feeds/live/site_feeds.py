"""All of a site's inputs: its files, and what its live feeds hold."""

import asyncio
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from pydantic import BaseModel

from ems.clock import Clock, SystemClock
from ems.errors import InputError
from ems.feeds.files import Options, read_bytes
from ems.feeds.files.contents import Use
from ems.feeds.inputs import Inputs
from ems.feeds.live import icalendar_url, schedule
from ems.feeds.live.cache_file import CacheFile
from ems.feeds.live.feed import Feed, FeedStatus
from ems.feeds.live.fetch import Fetcher
from ems.feeds.live.schedule import Schedule
from ems.feeds.live.source import Source, Span
from ems.feeds.load import HISTORY_S, currency_warnings, load_inputs
from ems.models.classroom import Booking
from ems.series import DAY_S, HOUR_S, iso
from ems.site import Site
from ems.site.providers import PRICE_PROVIDERS, PV_PROVIDERS, WEATHER_PROVIDERS, Provider
from ems.site.sources import Calendar, Prices, SeriesFile, SessionsSource, Weather

log = logging.getLogger(__name__)

AHEAD_S = 10 * DAY_S
"""Calendars and generated sources reach this far past the start of the day."""
COMMAND_PATIENCE_S = 70.0


class LiveFeeds:
    """Making one reads the cache, and `inputs` reads files: both belong on a thread. Neither fetches."""

    def __init__(self, site: Site, clock: Clock, period: Span | None = None) -> None:
        """Without a `period`, it follows the clock."""
        self._site, self._clock, self._period = site, clock, period
        self._folder = site.state_dir / "feeds"
        self._past = period if period and period.start_s < clock.now() - DAY_S else None
        self._fetcher = Fetcher(self._folder, clock, COMMAND_PATIENCE_S if period else 0.0)
        self._prices, self._weather = self._price_feed(), self._weather_feed()
        self._arrays, self._calendars = dict(self._pv_feeds()), dict(self._calendar_feeds())
        found = (self._prices, self._weather, *self._arrays.values(), *self._calendars.values())
        self.feeds = [feed for feed in found if feed]
        self._files: Inputs | None = None
        self._files_seen: object = None
        self._files_problem: str | None = None
        self._expanded: dict[str, tuple[object, tuple[Booking, ...]]] = {}

    async def refresh(self) -> bool:
        """Fetches what is due. True if that brought news. A failure shows in `status`."""
        now_s = self._clock.now()
        return any(await asyncio.gather(*(feed.refresh(self._fetcher, now_s) for feed in self.feeds)))

    def status(self) -> list[FeedStatus]:
        files = FeedStatus("files", None, None, None, self._files_problem)
        return [*(feed.status(self._clock.now()) for feed in self.feeds), files]

    def outdated(self) -> bool:
        """Whether a file has changed or the window has moved since `inputs` was last called."""
        return self._look_at_files() != self._files_seen

    def inputs(self, earlier: Inputs | None = None) -> Inputs:
        """Unreadable files keep their last reading, or `earlier`. With neither, it raises `InputError`."""
        inputs = self._from_files(earlier)
        if self._prices and (prices := self._site.prices):
            spot, currency = self._prices.series(), self._prices.held.currency
            mixed = currency_warnings(f"prices: {prices.live[0]}", currency, self._site, prices.scale)
            inputs = replace(
                inputs,
                spot_per_kwh=spot.with_values(spot.values * prices.scale),
                warnings=(*inputs.warnings, *mixed),
            )
        if weather := self._weather:
            inputs = replace(inputs, ghi_w_m2=weather.series("ghi"), outdoor_c=weather.series("temperature"))
        bookings = {
            name: tuple(
                sorted((*inputs.bookings.get(name, ()), *self._bookings(feed)), key=lambda b: b.start_s)
            )
            for name, feed in self._calendars.items()
        }
        return replace(
            inputs,
            pv_forecast_w={name: feed.series() for name, feed in self._arrays.items()},
            bookings={**inputs.bookings, **bookings},
            warnings=(*inputs.warnings, *(warning for feed in self.feeds for warning in feed.warnings)),
            hindsight=self._past is not None,
        )

    def _window(self) -> Span:
        today_s = self._clock.now() // DAY_S * DAY_S
        return self._period or Span(today_s, today_s + AHEAD_S)

    def _look_at_files(self) -> object:
        return self._window(), [_signature(path) for path in _data_files(self._site)]

    def _from_files(self, earlier: Inputs | None) -> Inputs:
        seen = self._look_at_files()
        if self._files is None or seen != self._files_seen:
            try:
                self._files, self._files_problem = load_inputs(self._site, *self._window()), None
            except InputError as error:
                self._files_problem = f"{error} Plans use what the files said before."
                if self._files is None and earlier:
                    # What it had from live calendars is added again below.
                    kept = {n: held for n, held in earlier.bookings.items() if n not in self._calendars}
                    self._files = replace(earlier, bookings=kept, warnings=())
                if self._files is None:
                    raise
            finally:
                self._files_seen = seen
        return self._files

    def _bookings(self, feed: Feed) -> tuple[Booking, ...]:
        body, window = feed.held.body, self._window()
        key, bookings = self._expanded.get(feed.name, (None, ()))
        if body and key != (body, window):
            options = replace(feed.options, start_s=window.start_s - HISTORY_S, end_s=window.end_s)
            try:
                bookings = read_bytes(body, feed.name, options).bookings
            except InputError as error:
                log.warning("%s", error)
            self._expanded[feed.name] = (body, window), bookings
        return bookings

    def _feed(
        self, name: str, use: Use, sources: Sequence[Source], when: Schedule, *identity: object
    ) -> Feed:
        if self._past and use != "calendar":
            horizon_s = self._site.control.horizon_hours * HOUR_S
            when = schedule.replay(self._past, horizon_s, when.asked(self._clock.now()).end_s)
            identity += ("past",)
        options = Options(use, default_timezone=self._site.site.timezone)
        return Feed(name, sources, when, options, CacheFile(self._folder, name, identity))

    def _price_feed(self) -> Feed | None:
        prices = self._site.prices
        if not (prices and prices.live):
            return None
        sources = [_source(PRICE_PROVIDERS[name], prices) for name in prices.live]
        return self._feed("prices", "prices", sources, schedule.PRICES, prices.zone)

    def _weather_feed(self) -> Feed | None:
        weather, place = self._site.weather, self._site.site
        if not (weather and weather.live):
            return None
        oldest_s = self._window().start_s - schedule.HISTORY_S - 2 * DAY_S
        source = _source(WEATHER_PROVIDERS[weather.live], weather, place, Span(oldest_s, self._clock.now()))
        return self._feed("weather", "weather", [source], schedule.WEATHER, place.latitude, place.longitude)

    def _pv_feeds(self) -> Iterator[tuple[str, Feed]]:
        """These services have no past."""
        place = self._site.site
        arrays = [] if self._past else [(pv, pv.forecast) for pv in self._site.pv if pv.forecast]
        for pv, forecast in arrays:
            source = _source(PV_PROVIDERS[forecast.source], pv, forecast, place)
            # The arrays share a service's limit, and a fifth of it is kept for retries.
            sharing = sum(other.source == forecast.source for _, other in arrays)
            every_s = max(HOUR_S, 1.25 * sharing * source.limit.per_s / source.limit.calls)
            roof = forecast.site_id, place.latitude, place.longitude, pv.peak_w, pv.tilt_deg, pv.azimuth_deg
            yield pv.name, self._feed(f"pv[{pv.name}].forecast", "power", [source], Schedule(every_s), *roof)

    def _calendar_feeds(self) -> Iterator[tuple[str, Feed]]:
        for table, assets in (("fleet", self._site.fleet), ("zone", self._site.zone)):
            for name, calendar in ((asset.name, asset.calendar) for asset in assets):
                if calendar and (calendar.url or calendar.secret_url):
                    source = icalendar_url.source(calendar, name)
                    key = f"{table}[{name}].calendar"
                    feed = self._feed(
                        key, "calendar", [source], Schedule(HOUR_S), calendar.url, calendar.room
                    )
                    given = calendar.model_dump(include={"room", "timezone", "day_first"})
                    feed.options = replace(feed.options, **given)
                    yield name, feed


def _source(provider: Provider, *settings: object) -> Source:
    source: Source = import_module(f"ems.feeds.live.{provider.module}").source(*settings)
    return source


def _data_files(table: object) -> Iterator[Path]:
    if isinstance(table, SeriesFile | Prices | Weather | Calendar | SessionsSource):
        yield from filter(None, [table.file])
    elif isinstance(table, BaseModel):
        for key in ("prices", "weather", "grid", "co2", "assets", "series", "calendar", "sessions"):
            yield from _data_files(getattr(table, key, None))
    elif isinstance(table, tuple):
        for item in table:
            yield from _data_files(item)


def _signature(path: Path) -> object:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_mtime_ns, found.st_ctime_ns, found.st_size


def gather_inputs(site: Site, start_s: float, end_s: float, clock: Clock | None = None) -> Inputs:
    """A period's inputs, for a command. It blocks while it fetches what the cache does not have."""
    live = LiveFeeds(site, clock or SystemClock(), Span(start_s, end_s))
    # A bad file is reported before any call is spent.
    inputs = live.inputs()
    if not live.feeds:
        return replace(inputs, hindsight=False)
    asyncio.run(live.refresh())
    warnings = []
    for feed in live.feeds:
        errors = " ".join(feed.errors.values())
        if feed.held.fetched_s is None and feed.options.use != "power":
            raise InputError(f"{feed.name}: nothing could be fetched. {errors} Try again, or give a `file`.")
        if errors:
            warnings.append(f"{feed.name}: {errors}")
    inputs = live.inputs()
    spot = inputs.spot_per_kwh
    if site.prices and site.prices.live and len(spot) and spot.end_s[-1] < end_s and not inputs.hindsight:
        warnings.append(
            f"prices: those after {iso(spot.end_s[-1], site.tz)} are not published, and are estimated."
        )
    return replace(inputs, warnings=(*inputs.warnings, *warnings))
