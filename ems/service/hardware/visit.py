"""A short visit to a site's devices, for the commands that are not the daemon."""

import asyncio
import signal
from collections.abc import Awaitable, Callable
from typing import TypeVar

from ems.alarms import Alarms
from ems.clock import Clock
from ems.service.hardware.plant import DevicePlant
from ems.service.hardware.rig_clock import site_clock
from ems.service.lock import own_site
from ems.site import Site

T = TypeVar("T")


def visit(site: Site, work: Callable[[DevicePlant, Clock], Awaitable[T]], read_only: bool = False) -> T:
    """Holds the site meanwhile. The first signal cancels `work`; later ones let it finish tidying up."""

    async def run() -> T:
        clock, task = site_clock(site), asyncio.current_task()
        plant = DevicePlant(site, clock, Alarms(clock), read_only)
        assert task is not None
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, lambda: task.cancelling() or task.cancel())
        try:
            await plant.start()
            return await work(plant, clock)
        finally:
            await plant.close()

    with own_site(site):
        try:
            return asyncio.run(run())
        except asyncio.CancelledError:
            raise KeyboardInterrupt from None
