"""One request to a service: within its limit, bounded in time and size, and with no secret in any error."""

import asyncio
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, quote_plus, unquote, urlsplit

from ems.clock import Clock
from ems.errors import InputError
from ems.feeds.files import Contents, NoDataYetError, Options, RateLimitedError, ServiceError, read_bytes
from ems.feeds.live.budget import Budget
from ems.feeds.live.source import HttpRequest, Source, Span
from ems.site.sources import Fetched
from ems.site.table import Secret

USUAL_PAUSE_S = 900.0
"""After a 429 that does not say when to come back. ENTSO-E blocks for about ten minutes."""
REFUSING_AN_AGENT = (400, 406, 500)
"""What Exchange and some firewalls answer to a client that is not a browser."""
LONGEST_HEADER_BYTES = 2**17
"""Outlook sends headers of over 8 kB, which is the library's own limit."""
LOOPBACK = ("localhost", "127.0.0.1", "::1")
FIXES = {401: "Check the token or the address.", 403: "Check the token or the address."}


class FeedError(Exception):
    """A request gave nothing. The message is safe to log."""

    def __init__(self, message: str, wait_s: float = 0.0, passing: bool = False) -> None:
        """A `passing` failure cost no call of the service's limit, so the next try may come soon."""
        super().__init__(message)
        self.wait_s, self.passing = wait_s, passing


class Reply(NamedTuple):
    status: int
    headers: Mapping[str, str]
    body: bytes


class Fetcher:
    def __init__(self, folder: Path, clock: Clock, patience_s: float = 0.0) -> None:
        """It waits up to `patience_s` for a rate limit to allow a call."""
        self._folder, self._clock, self._patience_s = folder, clock, patience_s
        self._budgets: dict[str, Budget] = {}

    async def fetch(self, source: Source, span: Span, options: Options) -> tuple[Contents, bytes]:
        """What the reply says, and its body. Raises `FeedError`."""
        budget = self._budgets.setdefault(source.service, Budget(self._folder, source.service, source.limit))
        secret = ""
        try:
            secret = source.secret.reveal() if isinstance(source.secret, Secret) else source.secret or ""
            request = source.request(span, secret)
            await self._spend(budget)
            reply = await _download(request, source.settings)
            contents = await asyncio.to_thread(self._understand, reply, source, options, budget)
        except (FeedError, InputError) as error:
            message = f"{source.service}: {_redacted(str(error), secret)}"
            wait_s, passing = (error.wait_s, error.passing) if isinstance(error, FeedError) else (0.0, False)
            raise FeedError(message, wait_s, passing) from None
        return replace(contents, warnings=tuple(_redacted(w, secret) for w in contents.warnings)), reply.body

    async def _spend(self, budget: Budget) -> None:
        while wait_s := await asyncio.to_thread(budget.take, self._clock.now()):
            if wait_s > self._patience_s:
                raise FeedError(f"its rate limit allows no call for {wait_s / 60:.0f} min.", wait_s)
            await self._clock.sleep(wait_s)

    def _understand(self, reply: Reply, source: Source, options: Options, budget: Budget) -> Contents:
        now_s, failure = self._clock.now(), None
        try:
            contents = read_bytes(reply.body, "its reply", options)
            if reply.status == HTTPStatus.OK:
                return contents
        except InputError as error:
            failure = error
        limited = reply.status == HTTPStatus.TOO_MANY_REQUESTS or isinstance(failure, RateLimitedError)
        retry_at_s = _retry_at_s(reply.headers, now_s) or getattr(failure, "retry_at_s", None) or now_s
        busy = limited and source.is_busy(reply.body)
        wait_s = retry_at_s - now_s if retry_at_s > now_s else USUAL_PAUSE_S * (limited and not busy)
        if wait_s:
            budget.pause(now_s, wait_s)
        if busy:
            budget.give_back(now_s)
            raise FeedError("it is too busy to answer (HTTP 429).", passing=True)
        if limited:
            raise FeedError("it asks for fewer calls (HTTP 429).")
        if isinstance(failure, NoDataYetError):
            raise FeedError("it has no data for that period yet.")
        if reply.status == HTTPStatus.OK:
            raise FeedError(str(failure))
        detail = str(failure) if isinstance(failure, ServiceError) and reply.status < 500 else ""
        if options.use == "calendar" and reply.status in REFUSING_AN_AGENT:
            detail = "If the address opens in a browser, set `user_agent` to that browser's."
        raise FeedError(f"HTTP {reply.status}. {FIXES.get(reply.status, detail)}".strip())


async def _download(request: HttpRequest, settings: Fetched) -> Reply:
    """The time-out is in real seconds, as the network does not run faster with the clock."""
    import aiohttp

    url = request.base_url.rstrip("/") + request.path if request.path else request.base_url
    try:
        async with (
            aiohttp.ClientSession(
                timeout=aiohttp.ClientTimeout(total=settings.timeout_seconds),
                headers={"User-Agent": settings.user_agent},
                max_line_size=LONGEST_HEADER_BYTES,
                max_field_size=LONGEST_HEADER_BYTES,
                trust_env=urlsplit(url).hostname not in LOOPBACK,
            ) as session,
            session.get(url, params=request.query or None) as response,
        ):
            body = bytearray()
            async for chunk in response.content.iter_chunked(2**16):
                body += chunk
                if len(body) > settings.max_reply_mb * 1e6:
                    raise FeedError(f"its reply is over {settings.max_reply_mb:g} MB. See `max_reply_mb`.")
            return Reply(response.status, response.headers, bytes(body))
    except TimeoutError:
        raise FeedError(f"no whole reply within {settings.timeout_seconds:g} s.") from None
    except aiohttp.TooManyRedirects:
        raise FeedError("it redirects without end. Check that the address needs no login.") from None
    except aiohttp.ClientResponseError:
        raise FeedError("its reply is not HTTP, or has a header over 128 kB. Check the address.") from None
    except (aiohttp.ClientError, OSError, ValueError) as error:
        # The library's own messages quote the address, token and all.
        number = getattr(error, "errno", None)
        unnamed = isinstance(error, aiohttp.ClientSSLError) or not number or number < 0
        cause = type(error).__name__ if unnamed else os.strerror(number or 0)
        raise FeedError(f"cannot be reached ({cause}). Check the network and the address.") from None


def _retry_at_s(headers: Mapping[str, str], now_s: float) -> float | None:
    text = (headers.get("Retry-After") or headers.get("X-Ratelimit-Retry-At") or "").strip()
    if re.fullmatch(r"\d{1,12}(\.\d+)?", text):
        return now_s + float(text)
    for parse in (datetime.fromisoformat, parsedate_to_datetime):
        try:
            return parse(text).timestamp()
        except (ValueError, OverflowError):
            continue
    return None


def _redacted(message: str, secret: str) -> str:
    """A reply may quote the request, and a reader may quote the reply or only the start of it."""
    pieces = [piece for piece in re.split(r"[/?&=:@]", secret) if len(piece) >= 6]
    for part in filter(None, pieces if "://" in secret else [secret]):
        for spelling in (part, quote(part, safe=""), quote_plus(part), unquote(part)):
            for length in range(len(spelling), min(len(spelling), 6) - 1, -1):
                message = message.replace(spelling[:length], "***")
    return " ".join(message.split())[:400]
