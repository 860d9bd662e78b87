"""Day-ahead prices from Fraunhofer ISE's Energy-Charts. It needs no key."""

from ems.feeds.live.source import HttpRequest, Limit, Source, Span
from ems.site.sources import Prices

BASE_URL = "https://api.energy-charts.info"


def source(prices: Prices) -> Source:
    def request(span: Span, _: str) -> HttpRequest:
        # Without `bzn` it would answer for Germany, and not say so.
        query = {"bzn": str(prices.zone), "start": f"{span.start_s:.0f}", "end": f"{span.end_s:.0f}"}
        return HttpRequest(prices.base_url.get("energy-charts", BASE_URL), "/price", query)

    return Source("Energy-Charts", Limit(2, 60.0), prices, request)
