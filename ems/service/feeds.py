"""The service that keeps the daemon's inputs up to date."""

import asyncio
import logging

from ems.feeds.live import LiveFeeds
from ems.service.daemon import Daemon

log = logging.getLogger(__name__)

LOOK_EVERY_S = 60.0
LEAST_REAL_S = 0.1


async def keep_feeds_fresh(daemon: Daemon) -> None:
    """Fetches what is due, and reads files again as they change. Disk and parsing stay off the loop."""
    live = await asyncio.to_thread(LiveFeeds, daemon.site, daemon.clock)
    # The cache comes first: no plan waits for a service that hangs.
    await _hand_over(live, daemon)
    while True:
        if await live.refresh() or await asyncio.to_thread(live.outdated):
            await _hand_over(live, daemon)
        for status in live.status():
            daemon.alarms.set(f"feed:{status.name}", status.problem)
        await daemon.clock.sleep(max(LOOK_EVERY_S, LEAST_REAL_S * daemon.clock.speed))


async def _hand_over(live: LiveFeeds, daemon: Daemon) -> None:
    inputs = await asyncio.to_thread(live.inputs, daemon.inputs)
    await asyncio.to_thread(daemon.forecaster.prepare, inputs)
    for warning in inputs.warnings:
        if warning not in daemon.inputs.warnings:
            log.warning("%s", warning)
    daemon.update_inputs(inputs)
