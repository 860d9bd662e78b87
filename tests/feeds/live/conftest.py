import pytest

from ems.clock import ManualClock
from tests.feeds.live.services import at, serving


@pytest.fixture
def clock():
    """A Monday morning. The clocks change on the Sunday."""
    return ManualClock(at("2026-03-23T08:00"))


@pytest.fixture
async def services(clock):
    async with serving(clock) as running:
        yield running
