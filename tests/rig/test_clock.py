"""The rig's clock and a follower, on their real socket."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from ems.clock import SystemClock
from ems.errors import InputError
from ems.service.hardware.rig_clock import site_clock
from simulators.rig import clock as leading
from simulators.rig.clock import LeadingClock
from tests.support import make_site

START_S, SPEED = 1.7e9, 10_000
# At that speed, a clock that did not wait would move by 50 minutes.
SLOW_REAL_S = 0.3


@asynccontextmanager
async def followed(folder):
    site, rig = make_site(folder=folder), LeadingClock(START_S, SPEED)
    with rig.shared(site.state_dir):
        lead = asyncio.create_task(rig.lead(lambda: asyncio.sleep(0)))
        try:
            async with asyncio.timeout(120):
                yield rig, await asyncio.to_thread(site_clock, site)
        finally:
            lead.cancel()
            await asyncio.wait([lead])


async def test_it_waits_for_a_start_a_device_call_and_a_plan(tmp_path):
    async with followed(tmp_path) as (rig, clock):
        await asyncio.sleep(SLOW_REAL_S)
        with clock.held():
            await asyncio.sleep(SLOW_REAL_S)
        plan = asyncio.create_task(asyncio.sleep(SLOW_REAL_S))
        clock.hold_for_plans(lambda: asyncio.wait([plan]))
        await plan
        assert rig.now() == clock.now() == START_S
        await clock.sleep(3600)
        assert rig.now() == clock.now() == pytest.approx(START_S + 3600, abs=0.1)


async def test_a_driver_can_pace_its_commands_while_others_wait_their_turn(tmp_path):
    async with followed(tmp_path) as (rig, clock):
        turn, sent_s = asyncio.Lock(), []

        async def send():
            with clock.held():
                async with turn:
                    sent_s.append(rig.now() - START_S)
                    await clock.sleep(1.5)

        await asyncio.gather(send(), send(), send())
    assert sent_s == pytest.approx([0, 1.5, 3], abs=0.1)


async def test_a_follower_that_hangs_is_left_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(leading, "PATIENCE_REAL_S", 0.1)
    async with followed(tmp_path) as (rig, clock):
        with clock.held():
            await rig.sleep(3600)
            assert clock.now() == START_S
        await clock.sleep(60)
        assert clock.now() >= START_S + 3600


async def test_it_is_followed_only_while_the_rig_lives(tmp_path):
    site = make_site(folder=tmp_path)
    async with followed(tmp_path) as (_, clock):
        with pytest.raises(InputError, match="Another rig"), LeadingClock(0, 2).shared(site.state_dir):
            pass
    assert isinstance(site_clock(site), SystemClock)
    await asyncio.wait_for(clock.sleep(3600), 120)
    assert clock.now() >= START_S + 3600
