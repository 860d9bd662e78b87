"""One input that is kept up to date from its sources in order of preference, and cached on disk."""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ems.feeds.files import Contents, Options
from ems.feeds.live.cache_file import CacheFile
from ems.feeds.live.fetch import FeedError, Fetcher
from ems.feeds.live.schedule import Schedule
from ems.feeds.live.source import Source, Span
from ems.series import DAY_S, HOUR_S, Series, iso, step_edges

log = logging.getLogger(__name__)

FIRST_RETRY_S, LAST_RETRY_S = 300.0, 1800.0
FIRST_BUSY_RETRY_S, LAST_BUSY_RETRY_S = 60.0, 900.0
GRACE_S = 3 * HOUR_S
"""How late a feed may be before that is worth an alarm."""
COLUMNS = {"weather": ("ghi", "temperature"), "calendar": ()}


@dataclass(frozen=True)
class FeedStatus:
    name: str
    """Such as "prices" or "pv[roof].forecast"."""
    service: str | None
    """Who last answered."""
    fetched_s: float | None
    until_s: float | None
    """The end of its data."""
    problem: str | None
    """What an operator should know. A failure that the cache covers is not one."""


@dataclass(frozen=True, eq=False)
class Held:
    """What a feed has. A calendar is held as it came, since its recurrences have no end."""

    series: Mapping[str, Series] = field(default_factory=dict)
    body: bytes = b""
    service: str | None = None
    fetched_s: float | None = None
    currency: str = "EUR"
    """Of prices. Europe's day-ahead market is settled in euros, unless a reply says otherwise."""

    def as_json(self) -> dict[str, Any]:
        return {
            "series": {
                k: [s.start_s.tolist(), s.end_s.tolist(), s.values.tolist()] for k, s in self.series.items()
            },
            "body": self.body.decode("latin-1"),
            "service": self.service,
            "fetched_s": self.fetched_s,
            "currency": self.currency,
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Held":
        series = {name: Series.of(*np.array(rows, dtype=float)) for name, rows in saved["series"].items()}
        body, currency = saved["body"].encode("latin-1"), str(saved.get("currency", cls.currency))
        return cls(series, body, str(saved["service"]), float(saved["fetched_s"]), currency)

    def says_the_same(self, other: "Held") -> bool:
        mine, theirs = (held.as_json() for held in (self, other))
        return all(mine[key] == theirs[key] for key in ("series", "body"))


class Feed:
    def __init__(
        self, name: str, sources: Sequence[Source], schedule: Schedule, options: Options, cache: CacheFile
    ) -> None:
        self.name, self.options = name, options
        self._sources, self._schedule, self._cache = sources, schedule, cache
        self._columns = COLUMNS.get(str(options.use), ("value",))
        self.held = cache.read(Held.from_json) or Held()
        self.warnings: tuple[str, ...] = ()
        self.errors: dict[str, str] = {}
        """By service, since the feed was last up to date."""
        self._retries: dict[str, tuple[int, Span]] = {}
        """By service: its failures in a row, and the time that it is left alone for."""

    def series(self, column: str = "value") -> Series:
        return self.held.series.get(column) or Series.empty()

    async def refresh(self, fetcher: Fetcher, now_s: float) -> bool:
        """Asks each source in turn, for as long as something is due. True if that brought news."""
        before = self.held
        for rank, source in enumerate(self._sources):
            failures, rest = self._retries.get(source.service, (0, Span(0, 0)))
            if not self._due(now_s) or rest.start_s <= now_s < rest.end_s:
                continue
            try:
                await self._ask(fetcher, source, now_s, preferred=rank == 0)
                if self._due(now_s):
                    raise FeedError(f"{source.service}: its reply does not cover the whole period.")
            except FeedError as error:
                if self.errors.get(source.service) != str(error):
                    log.info("%s: %s", self.name, error)
                self.errors[source.service] = str(error)
                back_off_s = _busy_wait_s(failures) if error.passing else self._back_off_s(failures)
                wait_s = max(back_off_s, error.wait_s)
                self._retries[source.service] = failures + 1, Span(now_s, now_s + wait_s)
        if not self._due(now_s):
            self._retries.clear()
            self.errors.clear()
        if self.held is before:
            return False
        await asyncio.to_thread(lambda: self._cache.write(self.held.as_json()))
        return not await asyncio.to_thread(self.held.says_the_same, before)

    def status(self, now_s: float) -> FeedStatus:
        until_s = min((float(s.end_s[-1]) for s in self.held.series.values() if len(s)), default=None)
        problem = self._lack(now_s)
        if problem:
            problem = " ".join([f"{self.name}: {problem}.", *self.errors.values()])
        return FeedStatus(self.name, self.held.service, self.held.fetched_s, until_s, problem)

    def _lack(self, now_s: float) -> str | None:
        zone, fetched_s = ZoneInfo(self.options.default_timezone), self.held.fetched_s
        if fetched_s is None:
            return "nothing has been fetched yet" if self.errors else None
        if needed := self._schedule.needed:
            overdue = Span(now_s, max(needed(now_s - GRACE_S).end_s, now_s + 1))
            if gap := self._first_gap(overdue):
                return f"no data from {iso(gap.start_s, zone)}, so plans use an estimate"
        if self.errors and now_s - fetched_s > self._schedule.every_s + GRACE_S:
            return f"not renewed since {iso(fetched_s, zone)}, so plans use that copy"
        return None

    def _first_gap(self, span: Span) -> Span | None:
        gaps = [gap for column in self._columns for gap in self.series(column).gaps(*span)]
        return Span(*min(gaps)) if gaps else None

    def _due(self, now_s: float) -> bool:
        fetched_s, schedule = self.held.fetched_s, self._schedule
        if fetched_s is None or abs(now_s - fetched_s) >= schedule.every_s:
            return True
        return bool(schedule.needed and self._first_gap(schedule.needed(now_s)))

    def _back_off_s(self, failures: int) -> float:
        """A feed that is fetched rarely has few calls to spare, so it is retried rarely too."""
        every_s = self._schedule.every_s
        stretch = 1.0 if every_s == inf else max(every_s / HOUR_S, 1.0) ** 2
        return min(min(FIRST_RETRY_S * 2 ** min(failures, 8), LAST_RETRY_S) * stretch, max(every_s, HOUR_S))

    async def _ask(self, fetcher: Fetcher, source: Source, now_s: float, preferred: bool) -> None:
        start_s, end_s = self._schedule.asked(now_s)
        gap = self._first_gap(Span(start_s // DAY_S * DAY_S, end_s))
        start_s = min(gap.start_s if gap else now_s, now_s, end_s - DAY_S)
        # A day more, as a service's first value may close the interval before it.
        edges_s = step_edges((start_s // DAY_S - 1) * DAY_S, end_s, source.longest_s).tolist()
        edges_s = sorted({*edges_s, *(cut_s for cut_s in source.cuts_s if edges_s[0] < cut_s < end_s)})
        options = replace(self.options, start_s=now_s - DAY_S, end_s=now_s + 9 * DAY_S)
        for span in map(Span, edges_s, edges_s[1:]):
            contents, body = await fetcher.fetch(source, span, options)
            # A row from before the period has only one of its ends in the reply.
            asked = {name: series.between(span.start_s, inf) for name, series in contents.series.items()}
            contents = replace(contents, series=asked)
            self.held = await asyncio.to_thread(self._merged, contents, body, source, now_s, preferred)
            self.warnings = tuple(f"{self.name}: {warning}" for warning in contents.warnings)

    def _merged(self, contents: Contents, body: bytes, source: Source, now_s: float, preferred: bool) -> Held:
        """The preferred source corrects what is held, and the others only add to it."""
        if not self._columns:
            return Held({}, body, source.service, now_s)
        if not any(contents.series.get(column) for column in self._columns):
            raise FeedError(f"{source.service}: its reply has no values.")
        series = {}
        for column in self._columns:
            old, new = self.series(column), contents.series.get(column) or Series.empty()
            both = new.filled_from(old) if preferred else old.filled_from(new)
            series[column] = both.between(now_s // DAY_S * DAY_S - self._schedule.kept_s, inf)
        currency = contents.unit.partition("/")[0] if contents.kind == "prices" else ""
        return Held(series, b"", source.service, now_s, currency or self.held.currency)


def _busy_wait_s(failures: int) -> float:
    return min(FIRST_BUSY_RETRY_S * 2 ** min(failures, 8), LAST_BUSY_RETRY_S)
