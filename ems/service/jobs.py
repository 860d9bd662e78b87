"""When cycles are due. APScheduler's trigger says when, and the injected clock does the waiting.

Its own scheduler cannot run on a simulated clock, and its local-time triggers skip a midnight each spring,
so the trigger is in UTC.
"""

from datetime import UTC, datetime

from apscheduler.triggers.base import BaseTrigger
from apscheduler.triggers.interval import IntervalTrigger

from ems.site import Site

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def cycle_times(site: Site) -> BaseTrigger:
    """On the clock's round times."""
    return IntervalTrigger(seconds=site.step_s, start_date=EPOCH, timezone=UTC)


def next_time_s(trigger: BaseTrigger, now_s: float) -> float:
    """Strictly after now. Times that were missed are not made up."""
    return float(trigger.get_next_fire_time(None, datetime.fromtimestamp(now_s + 1e-3, UTC)).timestamp())
