"""What a service's module says about it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ems.series import DAY_S
from ems.site.sources import Fetched
from ems.site.table import Secret


class Span(NamedTuple):
    start_s: float
    end_s: float


class Limit(NamedTuple):
    calls: int
    per_s: float


class HttpRequest(NamedTuple):
    base_url: str
    path: str = ""
    query: Mapping[str, str] = {}


@dataclass(frozen=True, eq=False)
class Source:
    service: str
    """Names it in messages. Sources of one service share its limit."""
    limit: Limit
    settings: Fetched
    request: Callable[[Span, str], HttpRequest]
    """From the period wanted and the secret, which is empty if there is none."""
    secret: Secret | str | None = None
    longest_s: float = 366 * DAY_S
    """The most that one request may ask for."""
    cuts_s: tuple[float, ...] = ()
    """No request spans these times."""
    is_busy: Callable[[bytes], bool] = lambda _: False
    """From the body of a 429: whether the service is only overloaded, and has not counted the call."""
