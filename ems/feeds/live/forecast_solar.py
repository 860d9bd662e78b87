"""An array's production from Forecast.Solar."""

from urllib.parse import quote

from ems.errors import InputError
from ems.feeds.live.source import HttpRequest, Limit, Source, Span
from ems.series import HOUR_S
from ems.site.power import Pv
from ems.site.schema import Place
from ems.site.sources import PvForecast

BASE_URL = "https://api.forecast.solar"


def source(pv: Pv, forecast: PvForecast, place: Place) -> Source:
    def request(_: Span, key: str) -> HttpRequest:
        if pv.peak_w is None:
            raise InputError("it needs the array's size. Give `peak_w` in place of `series`.")
        # Its azimuth is 0 to the south and -90 to the east.
        plane = f"{round(pv.tilt_deg)}/{round(pv.azimuth_deg) - 180}/{pv.peak_w / 1000:g}"
        path = f"/estimate/{place.latitude:.4f}/{place.longitude:.4f}/{plane}"
        keyed = f"/{quote(key, safe='')}{path}" if key else path
        return HttpRequest(forecast.base_url or BASE_URL, keyed, {"time": "utc"})

    return Source("Forecast.Solar", Limit(12, HOUR_S), forecast, request, forecast.token)
