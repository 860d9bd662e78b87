"""When jobs are due. APScheduler's triggers say when, and the injected clock does the waiting.

Its own scheduler cannot run on a simulated clock, and its local-time triggers skip a midnight each spring,
so every trigger here is in UTC.
"""

from collections.abc import AsyncIterator
from datetime import UTC, datetime

from apscheduler.triggers.base import BaseTrigger
from apscheduler.triggers.cron import CronTrigger
from apscheduler.triggers.interval import IntervalTrigger

from ems.clock import Clock
from ems.site import Site

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
LONGEST_SLEEP_S = 600.0


def every(seconds: float) -> BaseTrigger:
    """On the clock's round times."""
    return IntervalTrigger(seconds=seconds, start_date=EPOCH, timezone=UTC)


def daily(hour_utc: int, minute: int = 0) -> BaseTrigger:
    return CronTrigger(hour=hour_utc, minute=minute, timezone=UTC)


def cycle_times(site: Site) -> BaseTrigger:
    return every(site.step_s)


def next_time_s(trigger: BaseTrigger, now_s: float) -> float:
    """Strictly after now. Times that were missed are not made up."""
    return float(trigger.get_next_fire_time(None, datetime.fromtimestamp(now_s + 1e-3, UTC)).timestamp())


async def ticks(trigger: BaseTrigger, clock: Clock) -> AsyncIterator[float]:
    """Yields the time whenever the trigger fires: `async for now_s in ticks(daily(2), clock)`."""
    while True:
        due_s = next_time_s(trigger, clock.now())
        while (left_s := due_s - clock.now()) > 0:
            await clock.sleep(min(left_s, LONGEST_SLEEP_S))
            if clock.now() < due_s - left_s:  # the clock was set back
                due_s = next_time_s(trigger, clock.now())
        yield clock.now()
