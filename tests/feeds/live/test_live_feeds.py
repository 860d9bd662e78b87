import asyncio
import json
import logging
import os
from email.utils import formatdate

import numpy as np
import pytest

from ems.errors import InputError
from ems.feeds.live import LiveFeeds, gather_inputs
from ems.forecast import make_forecaster, require_coverage
from ems.series import DAY_S, HOUR_S
from tests.feeds.live.services import TOKEN, at, price_per_mwh, sunshine
from tests.support import free_port, make_site


def prices(*sources, zone="AT", more=""):
    table = f'source = {json.dumps(sources)}, zone = "{zone}", token.file = "token", base_url = "{{url}}"'
    return f"prices = {{ {table}{more} }}\n"


WEATHER = 'weather = { source = "open-meteo", base_url = "{url}", token.file = "token" }\n'
ROOF = 'source = "forecast.solar", base_url = "{url}", token.file = "token"'
SHED = 'source = "solcast", base_url = "{url}", token.file = "token", site_id = "ab/12"'
ARRAYS = f"""pv = [
    {{ name = "roof", peak_w = 1500, tilt_deg = 25, azimuth_deg = 90, forecast = {{ {ROOF} }} }},
    {{ name = "shed", peak_w = 600, forecast = {{ {SHED} }} }},
]
"""
CLASS = f"""[[fleet]]
name = "laptops"
count = 4
calendar = {{ url = "{{url}}/calendar/{TOKEN}/room.ics", room = "B12" }}
"""
EVERYTHING = prices("energy-charts", "entsoe", "awattar") + WEATHER + ARRAYS + CLASS


@pytest.fixture
def start(services, clock, tmp_path):
    """Each call is a restart: only the disk is shared."""
    return lambda text: LiveFeeds(services.site(text, tmp_path), clock)


async def run(live, clock, hours, every_s=300):
    for _ in range(round(hours * HOUR_S / every_s)):
        await live.refresh()
        await clock.advance(every_s)


def problems(live):
    return {status.name: status.problem for status in live.status() if status.problem}


def assert_true_prices(live, until):
    spot = live.inputs().spot_per_kwh
    assert spot.values == pytest.approx([price_per_mwh(time_s) / 1000 for time_s in spot.start_s])
    assert not spot.gaps(at("2026-03-01"), at(until)) and spot.end_s[-1] == at(until)


@pytest.mark.parametrize(
    ("source", "zone", "asked"),
    [
        ("energy-charts", "fr", {"bzn": "FR"}),
        ("entsoe", "DE", {"in_Domain": "10Y1001A1001A82H", "out_Domain": "10Y1001A1001A82H"}),
        ("awattar", "AT", {"end": f"{at('2026-03-25'):.0f}000"}),
    ],
)
async def test_each_price_service_is_asked_once_a_day(start, services, clock, source, zone, asked):
    live = start(prices(source, zone=zone))
    await run(live, clock, 5)
    assert_true_prices(live, "2026-03-24")
    [(_, url)] = services.calls[source]
    assert asked.items() <= dict(url.query).items()
    await run(live, clock, 2)
    assert_true_prices(live, "2026-03-25")
    assert not problems(live)


async def test_weather_pv_and_timetable_arrive_in_the_sites_terms(start, services):
    live = start(EVERYTHING)
    assert await live.refresh() and not await live.refresh()
    inputs, hour_s = live.inputs(), at("2026-03-24T10:00") + np.array([0, HOUR_S])
    assert inputs.ghi_w_m2.mean_over(hour_s) == pytest.approx(600 * sunshine(hour_s.mean()))
    assert inputs.outdoor_c.mean_over(hour_s) == 8
    assert inputs.pv_forecast_w["roof"].mean_over(hour_s) == pytest.approx(
        700 * sunshine(hour_s.mean()), rel=0.02
    )
    assert inputs.pv_forecast_w["shed"].mean_over(hour_s) == pytest.approx(
        500 * sunshine(hour_s.mean()), rel=0.02
    )
    starts_s = [
        b.start_s for b in inputs.bookings["laptops"] if at("2026-03-23") < b.start_s < at("2026-03-31")
    ]
    assert starts_s == [at(f"2026-03-{day}T09:00") for day in (23, 24, 26, 27, 30)]
    # An east roof is -90 there.
    assert services.calls["forecast.solar"][0][1].path == f"/{TOKEN}/estimate/45.2000/5.7000/25/-90/1.5"
    assert services.calls["solcast"][0][1].raw_path == "/rooftop_sites/ab%2F12/forecasts"
    assert not services.calls["entsoe"] and not inputs.generated


@pytest.mark.parametrize("fault", [429, 500, 404, "hang", "html", "no data", "nulls", "half", "huge"])
async def test_the_next_source_stands_in(start, services, clock, fault):
    limit = ", timeout_seconds = 1" if fault == "hang" else ", max_reply_mb = 1"
    live = start(prices("energy-charts", "entsoe", "awattar", more=limit))
    services.faults = {"energy-charts": fault, "entsoe": "no data"}
    await live.refresh()
    assert_true_prices(live, "2026-03-24")
    assert [len(services.calls[name]) for name in ("energy-charts", "entsoe", "awattar")] == [1, 1, 1]
    assert not problems(live)


async def test_a_late_tomorrow_is_estimated_and_retried_until_it_comes(start, services, clock, tmp_path):
    live, site = start(prices("energy-charts")), services.site(prices("energy-charts"), tmp_path)
    await live.refresh()
    services.faults = {"*": "no data"}
    await run(live, clock, 7)
    assert not problems(live)
    await run(live, clock, 3)
    assert "no data from 2026-03-24T00:00:00+01:00" in problems(live)["prices"]
    waits_s = np.diff([time_s for time_s, _ in services.calls["energy-charts"][1:]])
    assert waits_s[:5].tolist() == [300, 600, 1200, 1800, 1800]

    edges_s = clock.now() + HOUR_S * np.arange(25)
    forecast = make_forecaster(site, live.inputs(), "realistic").forecast(clock.now(), edges_s)
    assert forecast.price_estimated.tolist() == [False] * 6 + [True] * 18
    assert forecast.import_price.min() > 0.02 and not live.inputs().generated

    services.faults = {}
    await run(live, clock, 0.6)
    assert_true_prices(live, "2026-03-25")
    assert not problems(live)


@pytest.mark.parametrize("form", ["seconds", "date"])
async def test_retry_after_is_obeyed_across_a_restart(start, services, clock, form):
    services.faults = {"*": 429}
    services.retry_after = "7200" if form == "seconds" else formatdate(clock.now() + 7200, usegmt=True)
    await start(prices("awattar")).refresh()
    services.faults = {}
    await run(start(prices("awattar")), clock, 3)
    assert [time_s - at("2026-03-23T08:00") for time_s, _ in services.calls["awattar"]] == [0, 7200]


async def test_a_crash_loop_stays_within_each_limit(start, services, clock):
    services.faults = {"*": 500}
    for _ in range(20):
        await start(EVERYTHING).refresh()
        await clock.advance(10)
    services.assert_within_limits()
    assert [len(services.calls[name]) for name in ("solcast", "forecast.solar")] == [10, 12]


async def test_a_clock_set_back_does_not_silence_a_feed(start, services, clock):
    live = start(WEATHER)
    services.faults, services.retry_after = {"*": 429}, "600"
    await live.refresh()
    services.faults = {}
    clock.jump(-300 * DAY_S)
    await run(live, clock, 0.5)
    assert not live.inputs().ghi_w_m2.gaps(clock.now(), clock.now() + DAY_S)


async def test_the_cache_serves_a_restart_with_every_service_down(start, services, clock):
    first = start(EVERYTHING)
    await first.refresh()
    services.faults = {"*": 503}
    await clock.advance(5 * HOUR_S - 60)
    second = start(EVERYTHING)
    assert not await second.refresh()
    assert_true_prices(second, "2026-03-24")
    before, after = first.inputs(), second.inputs()
    assert after.bookings == before.bookings and len(after.bookings["laptops"]) > 20
    assert np.array_equal(after.ghi_w_m2.values, before.ghi_w_m2.values) and len(after.pv_forecast_w["shed"])
    assert set(problems(second)) == {"weather", "pv[roof].forecast", "fleet[laptops].calendar"}
    assert "HTTP 503" in problems(second)["weather"]


async def test_another_zones_cache_is_not_used(start):
    await start(prices("energy-charts", zone="FR")).refresh()
    assert not len(start(prices("energy-charts", zone="BE")).inputs().spot_per_kwh)


@pytest.mark.parametrize(
    "content", ['{"version": 2, "later": 1}', '{"version": 1, "series": 3}', '{"vers', ""]
)
async def test_a_newer_or_damaged_cache_is_kept_aside(start, tmp_path, content):
    await start(prices("awattar")).refresh()
    for path in list((tmp_path / "state/feeds").iterdir()):
        path.write_text(content)
    live = start(prices("awattar"))
    await live.refresh()
    assert_true_prices(live, "2026-03-24")
    assert [path.read_text() for path in tmp_path.glob("state/feeds/*.unread-*")] == [content] * 2


async def test_feeds_work_without_a_disk(start, tmp_path, caplog):
    (tmp_path / "state").write_text("a file where the folder should be")
    live = start(prices("awattar"))
    await live.refresh()
    assert_true_prices(live, "2026-03-24")
    assert "the cache cannot be used" in caplog.text


@pytest.mark.parametrize("fault", [401, 429, 500, "html", "echo", "refused", None])
async def test_no_secret_reaches_a_log_a_status_or_the_disk(start, services, tmp_path, caplog, fault):
    caplog.set_level(logging.DEBUG)
    services.faults = {"*": fault}
    if fault == "refused":
        services.url = f"http://127.0.0.1:{free_port()}"
    live = start(prices("entsoe") + WEATHER + ARRAYS + CLASS)
    await live.refresh()
    assert len(problems(live)) == (5 if fault else 0)
    saved = [f"{path.name} {path.read_text()}" for path in (tmp_path / "state/feeds").iterdir()]
    assert TOKEN[:8] not in " ".join([caplog.text, repr(live.status()), *live.inputs().warnings, *saved])


async def test_a_missing_token_is_named(start, tmp_path):
    live = start(prices("entsoe"))
    (tmp_path / "token").unlink()
    await live.refresh()
    assert "token: cannot read this secret" in problems(live)["prices"]


async def test_files_are_read_again_when_they_change(start, clock, tmp_path):
    def save(text, second):
        (tmp_path / "p.csv").write_text(text)
        os.utime(tmp_path / "p.csv", (second, second))

    rows = "time,price (EUR/kWh)\n2026-03-23 08:00,{}\n2026-03-23 09:00,0.2\n"
    save(rows.format(0.1), 1)
    live = start('prices = { file = "p.csv" }')
    assert live.inputs().spot_per_kwh.values[0] == 0.1 and not live.outdated()
    save("<html>", 2)
    assert live.outdated() and live.inputs().spot_per_kwh.values[0] == 0.1
    assert "p.csv" in problems(live)["files"] and not live.outdated()
    save(rows.format(0.3), 3)
    assert live.inputs().spot_per_kwh.values[0] == 0.3 and not problems(live)
    await clock.advance(DAY_S)
    assert live.outdated()


async def test_a_past_period_is_fetched_once_and_is_no_forecast(services, clock, tmp_path):
    site = services.site(prices("entsoe") + WEATHER + ARRAYS, tmp_path)
    period = at("2025-02-01"), at("2025-05-01")
    for _ in range(2):
        inputs = await asyncio.to_thread(gather_inputs, site, *period, clock)
        require_coverage(site, inputs, *period)
    assert len(services.calls["entsoe"]) == 3 and not services.calls["solcast"]
    assert [url.path for _, url in services.calls["open-meteo"]] == ["/v1/archive"]
    forecast = make_forecaster(site, inputs, "realistic").forecast(
        period[0], period[0] + HOUR_S * np.arange(49)
    )
    assert forecast.price_estimated.tolist() == [False] * 24 + [True] * 24


async def test_a_plan_for_today_may_run_past_the_published_prices(services, clock, tmp_path):
    site, period = services.site(EVERYTHING, tmp_path), (at("2026-03-23"), at("2026-03-25"))
    inputs = await asyncio.to_thread(gather_inputs, site, *period, clock)
    require_coverage(site, inputs, *period)
    assert "after 2026-03-24T00:00:00+01:00 are not published" in inputs.warnings[-1]


async def test_a_command_that_can_fetch_nothing_says_why(services, clock, tmp_path):
    services.faults = {"*": 503}
    site = services.site(prices("energy-charts"), tmp_path)
    with pytest.raises(InputError, match=r"prices: nothing could be fetched. Energy-Charts: HTTP 503"):
        await asyncio.to_thread(gather_inputs, site, clock.now(), clock.now() + DAY_S, clock)


def test_a_site_without_live_sources_leaves_no_cache(tmp_path):
    site = make_site('prices = { source = "generated" }', tmp_path)
    assert gather_inputs(site, at("2023-01-09"), at("2023-01-10")).generated == ("prices",)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ('prices = { source = "energy-charts" }', "needs the bidding zone"),
        ('prices = { source = "energy-charts", zone = "SE" }', "Use one of: SE1, SE2, SE3, SE4"),
        ('prices = { source = "awattar", zone = "FR" }', "only the zones AT and DE-LU"),
        ('prices = { source = "entsoe", zone = "FR" }', "needs a token"),
        ('prices = { source = ["energy-charts", "generated"], zone = "FR" }', "never stand in"),
        ('weather = { source = "open-meteo", base_url = "file:///etc" }', "not a web address"),
        ('pv = [{ name = "a", peak_w = 1, forecast.source = "solcast" }]', "needs `site_id` and `token`"),
    ],
)
def test_a_source_that_could_never_answer_is_refused(table, said):
    with pytest.raises(InputError, match=said):
        make_site(table)
