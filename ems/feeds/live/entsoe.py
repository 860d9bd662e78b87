"""Day-ahead prices from ENTSO-E's Transparency Platform."""

from datetime import UTC, datetime

from ems.feeds.live.source import HttpRequest, Limit, Source, Span
from ems.series import DAY_S
from ems.site.bidding import ZONES
from ems.site.sources import Prices

BASE_URL = "https://web-api.tp.entsoe.eu"
LONGEST_S = 45 * DAY_S
"""A reply holds at most 100 series, and some zones have two a day."""


def source(prices: Prices) -> Source:
    code = ZONES[prices.zone].eic if prices.zone in ZONES else str(prices.zone)

    def request(span: Span, token: str) -> HttpRequest:
        start, end = (datetime.fromtimestamp(time_s, UTC).strftime("%Y%m%d%H00") for time_s in span)
        query = {
            "securityToken": token,
            "documentType": "A44",
            "contract_MarketAgreement.type": "A01",
            "in_Domain": code,
            "out_Domain": code,
            "periodStart": start,
            "periodEnd": end,
        }
        return HttpRequest(prices.base_url.get("entsoe", BASE_URL), "/api", query)

    return Source("ENTSO-E", Limit(400, 60.0), prices, request, prices.token, LONGEST_S)
