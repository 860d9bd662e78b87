"""Puts a daemon together from a site file, and runs it until a signal stops it."""

import asyncio
import logging
import signal

from ems.alarms import Alarms
from ems.clock import Clock
from ems.feeds.live import LiveFeeds
from ems.service.daemon import Daemon
from ems.service.feeds import keep_feeds_fresh
from ems.service.hardware import DevicePlant
from ems.site import Site

log = logging.getLogger(__name__)


def assemble(site: Site, clock: Clock, dry_run: bool = False) -> Daemon:
    """Raises `InputError` before any device is touched."""
    alarms = Alarms(clock)
    plant = DevicePlant(site, clock, alarms, read_only=dry_run)
    inputs = LiveFeeds(site, clock).inputs()
    for warning in inputs.warnings:
        log.warning("%s", warning)
    if plant.simulated:
        log.warning("The site has no [[link]], so its devices are simulated.")
    if inputs.generated:
        log.warning("These inputs are generated, not real: %s.", ", ".join(inputs.generated))
    daemon = Daemon(site, clock, plant, alarms, inputs, dry_run)
    daemon.forecaster.prepare(inputs)
    daemon.services.append(keep_feeds_fresh)
    return daemon


async def run_until_signalled(daemon: Daemon) -> None:
    loop = asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, daemon.stop)
    await daemon.run()
