"""The real daemon and planner, in a simulated building, on feeds from a loopback server."""

import asyncio
import logging
from contextlib import asynccontextmanager

import numpy as np
import pytest

from ems.alarms import Alarms
from ems.clock import ManualClock
from ems.feeds.live import LiveFeeds
from ems.feeds.load import load_inputs
from ems.series import DAY_S, HOUR_S
from ems.service.daemon import Daemon
from ems.service.feeds import LOOK_EVERY_S, keep_feeds_fresh
from simulators.building import Building
from simulators.plant import SimulatedPlant
from tests.feeds.live.services import TOKEN, at, price_per_mwh
from tests.support import make_site

CONTROL = "control = { step_minutes = 30, horizon_hours = 24, replan_minutes = 180, follow_seconds = 1800 }\n"
SITE = (
    CONTROL
    + """
weather = { source = "open-meteo", base_url = "{url}" }
fleet = [{ name = "laptops", count = 4, calendar = { url = "{url}/calendar/a/room.ics", room = "B12" } }]
[prices]
source = ["energy-charts", "entsoe", "awattar"]
zone = "AT"
token.file = "token"
base_url = "{url}"
timeout_seconds = 1
[[pv]]
name = "roof"
peak_w = 200
forecast = { source = "forecast.solar", base_url = "{url}" }
[[pv]]
name = "shed"
peak_w = 90
forecast = { source = "solcast", site_id = "a", token.file = "token", base_url = "{url}" }
"""
)
TRUE_BUILDING = (
    CONTROL
    + """
weather.source = "generated"
pv = [{ name = "roof", peak_w = 200 }, { name = "shed", peak_w = 90 }]
fleet = [{ name = "laptops", count = 4, calendar.weekly = [{ from = "09:00", to = "12:00" }] }]
"""
)
# From each time on, until the next.
WEEK = {
    "2026-03-23T12:00": {"energy-charts": "hang", "entsoe": "no data"},
    "2026-03-23T13:10": {},
    "2026-03-24T12:00": {"*": 429},
    "2026-03-24T19:00": {},
    "2026-03-25T12:00": {"*": "half"},
    "2026-03-26T06:00": {"*": "html"},
    "2026-03-27T06:00": {"*": 503},
    "2026-03-27T20:00": {},
    "2026-03-28T12:00": {"*": "nulls"},
    "2026-03-28T18:00": {"*": "no data"},
    "2026-03-29T09:00": {},
}


class SteppedClock(ManualClock):
    """It tells when the feed service has finished a round, so that time can wait for real sockets."""

    feeds_asleep = False

    async def sleep(self, seconds):
        self.feeds_asleep |= seconds == LOOK_EVERY_S
        await super().sleep(seconds)
        self.feeds_asleep &= seconds != LOOK_EVERY_S


@pytest.fixture
def clock():
    return SteppedClock(at("2026-03-23T08:00"))


@asynccontextmanager
async def running(site, clock):
    truth = make_site(TRUE_BUILDING)
    building = Building(truth, lambda *span: load_inputs(truth, *span), clock.now())
    daemon = Daemon(
        site, clock, SimulatedPlant(building, clock), Alarms(clock), LiveFeeds(site, clock).inputs()
    )
    daemon.services.append(keep_feeds_fresh)
    clock.feeds_asleep = False
    task = asyncio.create_task(daemon.run())
    try:
        yield daemon
    finally:
        daemon.stop()
        await task


async def live_through(daemon, seconds):
    for _ in range(round(seconds / 300)):
        async with asyncio.timeout(120):
            while not daemon.clock.feeds_asleep:
                await asyncio.sleep(0.001)
            await daemon.planner.idle()
        await daemon.clock.advance(300)


def assert_true_or_estimated(forecast):
    known = ~forecast.price_estimated & (forecast.hours <= 1)
    true = [price_per_mwh(time_s) / 1000 for time_s in forecast.edges_s[:-1][known]]
    assert forecast.import_price[known] == pytest.approx(true)
    assert forecast.import_price.min() > 0.02
    assert min(np.max(power_w) for power_w in forecast.pv_w.values()) > 1


async def test_a_week_of_failing_services_then_a_restart_without_any(services, clock, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "ems")
    site, plans, records, events = services.site(SITE, tmp_path), [], [], []
    async with running(site, clock) as daemon:
        daemon.on_plan.append(plans.append)
        daemon.on_cycle.append(records.append)
        daemon.alarms.listeners.append(lambda event, alarm: events.append((event, alarm.id)))
        for time, faults in {**WEEK, "2026-03-30T15:00": {}}.items():
            await live_through(daemon, at(time) - clock.now())
            services.faults = faults
        assert not daemon.alarms.active

    services.assert_within_limits()
    assert len(plans) > 56 and len(records) >= 7 * 48
    for plan in plans:
        assert_true_or_estimated(plan.forecast)
    assert {record.following for record in records[1:]} == {"plan"}
    estimated_s = [record.time_s for record in records if record.price_estimated]
    assert at("2026-03-27T12:00") in estimated_s and at("2026-03-24T12:00") not in estimated_s
    assert {("cleared", "feed:prices"), ("cleared", "feed:weather")} <= set(events)
    assert TOKEN not in caplog.text

    services.faults = {"*": 503}
    await clock.advance(5 * HOUR_S)
    async with running(site, clock) as daemon:
        await live_through(daemon, HOUR_S)
        forecast = daemon.plan.forecast
        assert_true_or_estimated(forecast)
        assert not forecast.price_estimated.any()
        assert forecast.usage["laptops"].class_starts_s.tolist() == [at("2026-03-31T09:00")]
        assert "HTTP 503" in daemon.alarms.active["feed:weather"].message


async def test_with_no_prices_at_all_the_reserve_holds(services, clock, tmp_path):
    services.faults = {"*": 500}
    prices = 'prices = { source = "energy-charts", zone = "FR", base_url = "{url}" }'
    records = []
    async with running(services.site(TRUE_BUILDING + prices, tmp_path), clock) as daemon:
        daemon.on_cycle.append(records.append)
        await live_through(daemon, 1.5 * DAY_S)
        assert "HTTP 500" in daemon.alarms.active["feed:prices"].message
    assert all(record.price_estimated and record.import_price > 0 for record in records)
    assert min(view.laptops.soc.min() for r in records for view in r.assets if view.laptops) >= 0.18


async def test_a_changed_file_reaches_the_daemon(clock, tmp_path):
    rows = "time,price (EUR/kWh)\n2026-03-23 08:00,{0}\n2026-03-23 09:00,{0}\n2026-03-23 10:00,{0}\n"
    (tmp_path / "p.csv").write_text(rows.format(0.1))
    async with running(make_site(TRUE_BUILDING + 'prices.file = "p.csv"', tmp_path), clock) as daemon:
        await live_through(daemon, 600)
        (tmp_path / "p.csv").unlink()
        await live_through(daemon, 1800)
        assert "no such file" in daemon.alarms.active["feed:files"].message
        assert daemon.record.import_price == 0.1
        (tmp_path / "p.csv").write_text(rows.format(0.25))
        await live_through(daemon, 2400)
        assert daemon.record.import_price == 0.25 and not daemon.alarms.active
