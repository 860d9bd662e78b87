"""JSON: recognising which service sent it, and whether it is an error."""

import json
import re
from collections.abc import Callable
from typing import Any

from ems.errors import InputError
from ems.feeds.files import forecast_replies, price_replies, solaredge
from ems.feeds.files.contents import NoDataYetError, Options, RateLimitedError, ServiceError
from ems.feeds.files.frame import Frame
from ems.feeds.files.stamps import instant_s
from ems.feeds.files.text import MAX_CELLS, quoted

# Each service, a key that only its replies have, and its reader.
_SERVICES: tuple[tuple[str, str, Callable[[Any, Options], Frame]], ...] = (
    ("Energy-Charts", "unix_seconds", price_replies.energy_charts),
    ("RTE", "france_power_exchanges", price_replies.rte),
    ("Nord Pool", "multiAreaEntries", price_replies.nord_pool),
    ("aWATTar", "data", price_replies.awattar),
    ("Open-Meteo", "minutely_15", forecast_replies.open_meteo),
    ("Open-Meteo", "hourly", forecast_replies.open_meteo),
    ("Forecast.Solar", "result", forecast_replies.forecast_solar),
    ("Solcast", "forecasts", forecast_replies.solcast),
    ("Solcast", "estimated_actuals", forecast_replies.solcast),
    ("PVGIS", "outputs", forecast_replies.pvgis),
    *(("SolarEdge", key, solaredge.solaredge) for key in solaredge.KEYS),
)


def _parsed(text: str) -> Any:
    if sum(map(text.count, ",[{")) > MAX_CELLS:
        raise InputError(f"it is past the limit of {MAX_CELLS:,} values. Export a shorter period.")
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid JSON ({error}). Fetch or export it again.") from None


def _table(reply: Any, key: str) -> dict[str, Any]:
    return reply[key] if isinstance(reply.get(key), dict) else {}


def _raise_if_error(reply: dict[str, Any]) -> None:
    message, status = _table(reply, "message"), _table(reply, "response_status")
    reasons = (
        (message.get("text") or reply.get("result") or "error") if message.get("type") == "error" else None,
        (reply.get("reason") or reply.get("error_description") or reply["error"])
        if reply.get("error")
        else None,
        status.get("message") or status.get("error_code"),
        reply.get("detail"),
    )
    if not (reason := next(filter(None, reasons), None)):
        return
    said = f"this is an error reply from the service: {quoted(str(reason).rstrip('.'), 300)}."
    limited = re.search(
        r"rate.?limit|limit exceeded|exceeded .*limit|too ?many ?requests", f"{reason}{status}", re.I
    )
    if limited or message.get("code") == 429:
        retry_at = _table(message, "ratelimit").get("retry-at")
        retry_at_s = instant_s(retry_at) if retry_at else None
        when = f"at {retry_at}" if retry_at else "later"
        raise RateLimitedError(f"{said} Its rate limit (429) was reached. Ask again {when}.", retry_at_s)
    if re.search(r"no (content|data)", str(reason), re.I):
        raise NoDataYetError(f"{said} There is no data yet. Ask again later.")
    raise ServiceError(f"{said} Correct the request.")


def reply_frame(text: str, options: Options) -> Frame:
    reply = _parsed(text)
    if isinstance(reply, dict):
        _raise_if_error(reply)
        for service, key, read in _SERVICES:
            if key in reply:
                try:
                    return read(reply, options)
                except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError) as error:
                    raise InputError(
                        f"it is not a complete {service} reply ({type(error).__name__}: {quoted(error)}). "
                        "Fetch it again."
                    ) from None
    services = ", ".join(dict.fromkeys(service for service, _, _ in _SERVICES))
    raise InputError(f"this JSON is in no known layout. Use one reply from {services}, or a CSV file.")
