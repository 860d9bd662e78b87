"""A roof's production from Solcast."""

from urllib.parse import quote

from ems.feeds.live.source import HttpRequest, Limit, Source, Span
from ems.series import DAY_S
from ems.site.power import Pv
from ems.site.schema import Place
from ems.site.sources import PvForecast

BASE_URL = "https://api.solcast.com.au"


def source(_pv: Pv, forecast: PvForecast, _place: Place) -> Source:
    def request(_: Span, key: str) -> HttpRequest:
        path = f"/rooftop_sites/{quote(str(forecast.site_id), safe='')}/forecasts"
        return HttpRequest(forecast.base_url or BASE_URL, path, {"format": "json", "api_key": key})

    return Source("Solcast", Limit(10, DAY_S), forecast, request, forecast.token, is_busy=_is_busy)


def _is_busy(body: bytes) -> bool:
    """A spent quota says so in JSON. An overload has no body, or another reason. A page is a gateway's."""
    text = body.strip().lower()
    spent = b"toomanyrequests" in text or b"limit" in text
    return b"busy" in text or not (spent or text.startswith(b"<"))
