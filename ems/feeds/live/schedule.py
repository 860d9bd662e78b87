"""When each kind of feed is fetched, and for which period."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from math import inf
from zoneinfo import ZoneInfo

from ems.feeds.live.source import Span
from ems.series import DAY_S, HOUR_S

MARKET = ZoneInfo("Europe/Brussels")
PUBLISHED_HOUR = 13
HISTORY_S = 28 * DAY_S
"""Fetched from before the start, for the forecasts to learn from."""
KEPT_S = 60 * DAY_S


@dataclass(frozen=True)
class Schedule:
    """Each function takes the time."""

    every_s: float = inf
    """It is fetched again at this age."""
    needed: Callable[[float], Span] | None = None
    """It is also fetched until it covers this."""
    asked: Callable[[float], Span] = lambda now_s: Span(now_s, now_s + DAY_S)
    """The most that is asked for. What is over and already held is left out."""
    kept_s: float = KEPT_S


def _market_midnight_s(now_s: float, days: int) -> float:
    day = datetime.fromtimestamp(now_s, MARKET).date() + timedelta(days=days)
    return datetime.combine(day, time(), MARKET).timestamp()


def _published(now_s: float) -> Span:
    days = 2 if datetime.fromtimestamp(now_s, MARKET).hour >= PUBLISHED_HOUR else 1
    return Span(now_s, _market_midnight_s(now_s, days))


PRICES = Schedule(
    needed=_published, asked=lambda now_s: Span(now_s - HISTORY_S, _market_midnight_s(now_s, 2))
)
WEATHER = Schedule(
    HOUR_S,
    needed=lambda now_s: Span(now_s, now_s + DAY_S),
    # More than the longest horizon, so that the cache outlasts an outage.
    asked=lambda now_s: Span(now_s - HISTORY_S, now_s + 8 * DAY_S),
)


def replay(period: Span, horizon_s: float, latest_s: float) -> Schedule:
    """For a period that began in the past: fetched once, with the history and the horizon around it."""
    needed = Span(period.start_s, min(period.end_s, latest_s))
    asked = Span(period.start_s - HISTORY_S, min(period.end_s + horizon_s + DAY_S, latest_s))
    return Schedule(needed=lambda _: needed, asked=lambda _: asked, kept_s=inf)
