"""Day-ahead prices for Austria and Germany from aWATTar. It needs no key."""

from ems.feeds.live.source import HttpRequest, Limit, Source, Span
from ems.series import DAY_S
from ems.site.sources import Prices

BASE_URLS = {"AT": "https://api.awattar.at", "DE-LU": "https://api.awattar.de"}


def source(prices: Prices) -> Source:
    def request(span: Span, _: str) -> HttpRequest:
        query = {"start": f"{span.start_s * 1000:.0f}", "end": f"{span.end_s * 1000:.0f}"}
        return HttpRequest(
            prices.base_url.get("awattar", BASE_URLS[str(prices.zone)]), "/v1/marketdata", query
        )

    return Source("aWATTar", Limit(100, DAY_S), prices, request)
