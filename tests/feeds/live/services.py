"""A loopback server that answers as the live services do, with generated data, and fails on request."""

import asyncio
import json
import math
from collections import defaultdict
from contextlib import asynccontextmanager
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

from aiohttp import web

from ems.series import DAY_S, HOUR_S, parse_time
from tests.support import make_site

PARIS = ZoneInfo("Europe/Paris")
TOKEN = "s3cr3t-t0ken-8f1c2d"
LIMITS = {
    "energy-charts": (2, 60),
    "entsoe": (400, 60),
    "awattar": (100, DAY_S),
    "open-meteo": (600, 60),
    "forecast.solar": (12, HOUR_S),
    "solcast": (10, DAY_S),
}
NO_DATA = (
    '<Acknowledgement_MarketDocument xmlns="urn:iec62325.351:tc57wg16:451-1:acknowledgementdocument:7:0">'
    "<Reason><code>999</code><text>{}</text></Reason></Acknowledgement_MarketDocument>"
)
SPENT_QUOTA = {"error_code": "TooManyRequests", "message": "You have exceeded your free daily limit."}
CALENDAR = """BEGIN:VCALENDAR
VERSION:2.0
PRODID:-//generated//EN
BEGIN:VEVENT
UID:lab
DTSTART;TZID=Europe/Paris:20260105T090000
DTEND;TZID=Europe/Paris:20260105T120000
RRULE:FREQ=WEEKLY;BYDAY=MO,TU,WE,TH,FR
EXDATE;TZID=Europe/Paris:20260325T090000
LOCATION:B12
END:VEVENT
BEGIN:VEVENT
UID:lecture
DTSTART;TZID=Europe/Paris:20260105T140000
DTEND;TZID=Europe/Paris:20260105T160000
RRULE:FREQ=DAILY
LOCATION:Hall
END:VEVENT
END:VCALENDAR
"""


def at(text):
    return parse_time(text, PARIS)


def price_per_mwh(time_s):
    """Constant over each hour, and never near zero."""
    return round(100 + 50 * math.sin(time_s // HOUR_S * 0.27), 2)


def sunshine(time_s):
    return round(max(-math.cos(time_s % DAY_S / DAY_S * 2 * math.pi), 0.0), 4)


def utc(time_s, form="%Y-%m-%dT%H:%MZ"):
    return datetime.fromtimestamp(time_s, UTC).strftime(form)


def stamp_s(text, form):
    return int(datetime.strptime(text, form).replace(tzinfo=UTC).timestamp())


class Services:
    def __init__(self, clock):
        self.clock, self.url = clock, ""
        self.faults = {}
        """By service or "*": a status, "hang", "html", "no data", "nulls", "half", "huge", "echo", "busy"."""
        self.retry_after = None
        self.outdoor_c = lambda time_s: 8.0
        self.calls = defaultdict(list)
        """By service: the time and the URL of each call."""

    def site(self, text, folder):
        """Each {url} is this server."""
        (folder / "token").write_text(TOKEN)
        return make_site(text.replace("{url}", self.url), folder, state_dir="state")

    def assert_within_limits(self):
        for service, (most, per_s) in LIMITS.items():
            times_s = [time_s for time_s, _ in self.calls[service]]
            assert all(b - a >= per_s for a, b in zip(times_s, times_s[most:], strict=False)), service

    def route(self, path, service, answer):
        async def handle(request):
            fault = self.faults.get(service, self.faults.get("*"))
            self.calls[f"{service}, busy" if fault == "busy" else service].append(
                (self.clock.now(), request.rel_url)
            )
            if fault == "busy":
                return web.Response(status=429)
            if fault == 429 and service == "solcast":
                return web.json_response({"response_status": SPENT_QUOTA}, status=429)
            if fault == "hang":
                await asyncio.Event().wait()
            if fault == "huge":
                response = web.Response(body=b" " * 20_000_000)
                response.enable_compression()
                return response
            if fault == "echo":
                return web.Response(status=400, text=NO_DATA.format(f"Bad: {request.url}".replace("&", " ")))
            if fault == "html" or isinstance(fault, int):
                headers = {"Retry-After": self.retry_after} if self.retry_after else {}
                page = f"<!DOCTYPE html><html><body>Sorry, {request.url} is away.</body></html>"
                return web.Response(status=200 if fault == "html" else fault, text=page, headers=headers)
            reply = answer(request, fault)
            return web.Response(text=reply) if isinstance(reply, str) else web.json_response(reply)

        return web.get(path, handle)

    def _prices(self, start_s, end_s, step_s, fault):
        """Tomorrow's come out at 13:20."""
        today = datetime.fromtimestamp(self.clock.now() - 13 * HOUR_S - 1200, PARIS).date()
        published_s = datetime.combine(today + timedelta(days=2), time(), PARIS).timestamp()
        end_s = min(end_s, published_s - (12 * HOUR_S if fault == "half" else 0))
        times_s = [] if fault == "no data" else range(int(start_s), int(end_s), step_s)
        return {
            t: None if fault == "nulls" and t > published_s - DAY_S else price_per_mwh(t) for t in times_s
        }

    def energy_charts(self, request, fault):
        prices = self._prices(int(request.query["start"]), int(request.query["end"]), 900, fault)
        return {"unix_seconds": list(prices), "price": list(prices.values()), "unit": "EUR / MWh"}

    def awattar(self, request, fault):
        prices = self._prices(
            int(request.query["start"]) / 1000, int(request.query["end"]) / 1000, 3600, fault
        )
        data = [
            {
                "start_timestamp": t * 1000,
                "end_timestamp": (t + 3600) * 1000,
                "marketprice": p,
                "unit": "Eur/MWh",
            }
            for t, p in prices.items()
        ]
        return {"object": "list", "data": data}

    def entsoe(self, request, fault):
        assert request.query["securityToken"] == TOKEN
        span = (stamp_s(request.query[key], "%Y%m%d%H%M") for key in ("periodStart", "periodEnd"))
        prices = {t: p for t, p in self._prices(*span, 900, fault).items() if p is not None}
        if not prices:
            return NO_DATA.format("No matching data found for Data item Day-ahead Prices")
        points = "".join(
            f"<Point><position>{index + 1}</position><price.amount>{price}</price.amount></Point>"
            for index, price in enumerate(prices.values())
            if index % 4 == 0
        )
        return (
            '<Publication_MarketDocument xmlns="urn:iec62325.351:tc57wg16:451-3:publicationdocument:7:3">'
            "<type>A44</type><TimeSeries><currency_Unit.name>EUR</currency_Unit.name>"
            "<price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>A03</curveType><Period>"
            f"<timeInterval><start>{utc(min(prices))}</start>"
            f"<end>{utc(max(prices) + 900)}</end></timeInterval>"
            f"<resolution>PT15M</resolution>{points}</Period></TimeSeries></Publication_MarketDocument>"
        )

    def open_meteo(self, request, fault):
        first_s, last_s = (stamp_s(request.query[key], "%Y-%m-%d") for key in ("start_date", "end_date"))
        today_s = self.clock.now() // DAY_S * DAY_S
        archive = request.match_info["kind"] == "archive"
        oldest_s, newest_s = (0, today_s) if archive else (today_s - 92 * DAY_S, today_s + 15 * DAY_S)
        if first_s < oldest_s or last_s > newest_s:
            reason = "Parameter 'start_date' or 'end_date' is out of allowed range"
            raise web.HTTPBadRequest(text=json.dumps({"error": True, "reason": reason}))
        end_s = {"half": self.clock.now() + 12 * HOUR_S, "no data": first_s}.get(fault, last_s + DAY_S)
        times_s = range(first_s, int(end_s), 3600)
        hourly = {
            "time": list(times_s),
            "shortwave_radiation": [None if fault == "nulls" else 600 * sunshine(t - 1800) for t in times_s],
            "temperature_2m": [None if fault == "nulls" else self.outdoor_c(t) for t in times_s],
        }
        units = {"time": "unixtime", "shortwave_radiation": "W/m²", "temperature_2m": "°C"}
        return {"utc_offset_seconds": 0, "timezone": "GMT", "hourly_units": units, "hourly": hourly}

    def forecast_solar(self, request, fault):
        today_s = self.clock.now() // DAY_S * DAY_S
        hours = [] if fault == "no data" else [day * 24 + hour for day in (0, 1) for hour in range(6, 19)]
        watts = {
            utc(today_s + hour * HOUR_S, "%Y-%m-%dT%H:%M:%S+00:00"): round(700 * sunshine(hour * HOUR_S))
            for hour in hours
        }
        return {"result": {"watts": watts}, "message": {"code": 0, "type": "success", "text": ""}}

    def solcast(self, request, fault):
        assert request.query["api_key"] == TOKEN
        first_s = int(self.clock.now() // 1800 + 1) * 1800
        forecasts = [
            {
                "period_end": utc(t, "%Y-%m-%dT%H:%M:%S.0000000Z"),
                "period": "PT30M",
                "pv_estimate": None if fault == "nulls" else 0.5 * sunshine(t - 900),
            }
            for t in range(first_s, first_s + (0 if fault == "no data" else 2 * 86400), 1800)
        ]
        return {"forecasts": forecasts}


async def exchange(request):
    """As Outlook's calendars are reported to answer: to browsers only, with a very long header."""
    known = "Chrome/" in request.headers["User-Agent"] or request.match_info["who"] == "all"
    headers = {"Content-Security-Policy": "x" * int(request.query.get("pad", 0))}
    return web.Response(status=200 if known else 500, text=CALENDAR if known else "<html>", headers=headers)


@asynccontextmanager
async def serving(clock):
    services, app = Services(clock), web.Application()
    routes = [
        ("/price", "energy-charts", services.energy_charts),
        ("/api", "entsoe", services.entsoe),
        ("/v1/marketdata", "awattar", services.awattar),
        ("/v1/{kind:forecast|archive}", "open-meteo", services.open_meteo),
        ("/{key:.*}estimate/{plane:.*}", "forecast.solar", services.forecast_solar),
        ("/rooftop_sites/{roof}/forecasts", "solcast", services.solcast),
        ("/calendar/{key}/room.ics", "calendar", lambda *_: CALENDAR),
    ]
    app.add_routes([services.route(*route) for route in routes])
    app.router.add_get("/owa/{who}/calendar.ics", exchange)
    runner = web.AppRunner(app, access_log=None, handler_cancellation=True, shutdown_timeout=0.1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    services.url = f"http://127.0.0.1:{runner.addresses[0][1]}"
    try:
        yield services
    finally:
        await runner.cleanup()
