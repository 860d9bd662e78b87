"""Where the live services differ from what a client would expect."""

import asyncio
import json

import numpy as np
import pytest

from ems.errors import InputError
from ems.feeds.files import read_bytes
from ems.feeds.live import LiveFeeds, gather_inputs
from ems.forecast import require_coverage
from ems.series import DAY_S, HOUR_S
from tests.feeds.live.services import at
from tests.feeds.live.test_live_feeds import SHED, WEATHER, prices, problems, run, start
from tests.support import make_site

__all__ = ["start"]

SOLCAST = f'pv = [{{ name = "shed", peak_w = 600, forecast = {{ {SHED} }} }}]'


def outlook(who, header_bytes=0, more=""):
    calendar = f'url = "{{url}}/owa/{who}/calendar.ics?pad={header_bytes}"{more}'
    return f'fleet = [{{ name = "pcs", count = 4, calendar = {{ {calendar} }} }}]'


@pytest.mark.parametrize(("days_back", "days"), [(60, 60), (61, 63), (400, 400), (30, 30), (70, 64)])
async def test_weather_up_to_today_is_split_between_archive_and_forecast(
    services, clock, tmp_path, days_back, days
):
    site = services.site(WEATHER + 'pv = [{ name = "roof", peak_w = 900 }]', tmp_path)
    start_s = at("2026-03-23") - days_back * DAY_S
    period = start_s, start_s + days * DAY_S
    inputs = await asyncio.to_thread(gather_inputs, site, *period, clock)
    require_coverage(site, inputs, *period)
    assert not inputs.ghi_w_m2.gaps(*period) and not inputs.warnings


async def test_a_rising_temperature_is_not_shifted_in_time(start, services, clock):
    midnight_s = at("2026-03-23")
    services.outdoor_c = lambda time_s: (time_s - midnight_s) / DAY_S
    live = start(WEATHER)
    await run(live, clock, 2, every_s=HOUR_S)
    edges_s = midnight_s + HOUR_S * np.arange(-72, 25)
    middles_c = services.outdoor_c(edges_s[:-1] + 1800)
    assert live.inputs().outdoor_c.mean_over(edges_s) == pytest.approx(middles_c)


@pytest.mark.parametrize("as_csv", [False, True])
@pytest.mark.parametrize(
    ("sun", "first_row", "sun_w_m2", "outdoor_c"),
    [
        ("shortwave_radiation", "09:00", [100, 200, 400], [10, 11, 14]),
        ("shortwave_radiation_instant", "10:00", [150, 300, 400], [11, 14, 16]),
    ],
)
def test_open_meteos_instant_values_are_centred(as_csv, sun, first_row, sun_w_m2, outdoor_c):
    times = [f"2024-06-01T{hour}:00" for hour in (10, 11, 12)]
    hourly = {"time": times, sun: [100, 200, 400], "temperature_2m": [10, 12, 16]}
    text = json.dumps({"utc_offset_seconds": 0, "hourly": hourly})
    if as_csv:
        rows = "\n".join(",".join(map(str, row)) for row in zip(*hourly.values(), strict=True))
        text = f"latitude,utc_offset_seconds\n45.2,0\n\ntime,{sun} (W/m²),temperature_2m (°C)\n{rows}\n"
    series = read_bytes(text.encode(), "reply").series
    assert series["temperature"].start_s[0] == at(f"2024-06-01T{first_row}Z")
    assert series["ghi"].values.tolist() == sun_w_m2
    assert series["temperature"].values.tolist() == outdoor_c


@pytest.mark.parametrize(
    ("currency", "more", "warned"),
    [
        ("SEK", "", True),
        ("kr", "", True),
        ("SEK", ", scale = 11.2", False),
        ("EUR", "", False),
        ("€", "", False),
    ],
)
async def test_euros_are_not_silently_added_to_crowns(services, clock, tmp_path, currency, more, warned):
    (tmp_path / "token").write_text("a token")
    table = prices("energy-charts", zone="SE3", more=more).replace("{url}", services.url)
    live = LiveFeeds(make_site(table, tmp_path, currency=currency), clock)
    before_any_call = live.inputs().warnings
    await live.refresh()
    assert live.inputs().warnings == before_any_call
    said = f"is in EUR and the site in {currency}. Set `scale`"
    assert [said in warning for warning in before_any_call] == [True] * warned


async def test_a_calendar_for_browsers_only_names_the_key_that_opens_it(start):
    refused = start(outlook("some"))
    await refused.refresh()
    assert "HTTP 500. If the address opens in a browser, set `user_agent`" in str(problems(refused))
    live = start(outlook("some", more=', user_agent = "Mozilla/5.0 (X11) Chrome/139.0.0.0"'))
    await live.refresh()
    assert live.inputs().bookings["pcs"] and not problems(live)


async def test_a_long_header_is_read_and_an_endless_one_is_named(start):
    live, endless = start(outlook("all", 9000)), start(outlook("all", 200_000))
    await asyncio.gather(live.refresh(), endless.refresh())
    assert live.inputs().bookings["pcs"] and not problems(live)
    assert "header over 128 kB" in str(problems(endless))


@pytest.mark.parametrize("agent", ["", "two\\nlines", "navigateur é"])
def test_an_agent_that_is_no_header_is_refused(agent):
    with pytest.raises(InputError, match="one line of ASCII"):
        make_site(f'weather = {{ source = "open-meteo", user_agent = "{agent}" }}')


async def test_a_busy_solcast_is_asked_again_soon_and_no_call_is_counted(start, services, clock):
    live, services.faults = start(SOLCAST), {"solcast": "busy"}
    await run(live, clock, 2.5, every_s=60)
    tries_s = [time_s for time_s, _ in services.calls["solcast, busy"]]
    assert np.diff(tries_s)[:6].tolist() == [60, 120, 240, 480, 900, 900]
    assert len(tries_s) > 10  # a day's quota
    services.faults = {}
    restarted = start(SOLCAST)
    await restarted.refresh()
    assert len(restarted.inputs().pv_forecast_w["shed"])


async def test_a_spent_solcast_quota_is_left_alone(start, services, clock):
    services.faults = {"solcast": 429}
    await run(start(SOLCAST), clock, 0.7, every_s=60)
    assert len(services.calls["solcast"]) == 1
