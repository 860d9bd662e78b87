"""Irradiance and temperature from Open-Meteo."""

from datetime import UTC, datetime
from math import inf

from ems.feeds.live.source import HttpRequest, Limit, Source, Span
from ems.series import DAY_S, HOUR_S
from ems.site.schema import Place
from ems.site.sources import Weather

FORECAST_REACH_S = 90 * DAY_S
"""The forecast service goes this far back, and the archive has the rest."""
ARCHIVE_LAG_S = 7 * DAY_S
"""The archive refuses days after today, and its last few may be empty."""
LIMIT = Limit(400, HOUR_S)
"""It keeps under all three of the free plan's: 600 a minute, 5,000 an hour and 10,000 a day."""


def source(weather: Weather, place: Place, past: Span) -> Source:
    """`past` runs from the oldest weather that will be asked for until now."""
    reaches_archive = past.end_s - past.start_s > FORECAST_REACH_S
    archive_end_s = past.end_s // DAY_S * DAY_S - ARCHIVE_LAG_S if reaches_archive else -inf

    def request(span: Span, key: str) -> HttpRequest:
        host, path = (
            ("archive-api", "/v1/archive") if span.end_s <= archive_end_s else ("api", "/v1/forecast")
        )
        base_url = weather.base_url or f"https://{'customer-' if weather.token else ''}{host}.open-meteo.com"
        first, last = (datetime.fromtimestamp(time_s, UTC).date().isoformat() for time_s in span)
        query = {
            "latitude": str(place.latitude),
            "longitude": str(place.longitude),
            "hourly": "shortwave_radiation,temperature_2m",
            "start_date": first,
            "end_date": last,
            # Local stamps would keep one offset across a clock change.
            "timeformat": "unixtime",
        }
        return HttpRequest(base_url, path, query | ({"apikey": key} if key else {}))

    return Source("Open-Meteo", LIMIT, weather, request, weather.token, cuts_s=(archive_end_s,))
