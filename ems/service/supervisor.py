"""Runs a site's daemon until it is stopped, and replaces it when the site file is reloaded."""

import asyncio
import logging
import time
from pathlib import Path
from typing import Any

from ems.clock import Clock
from ems.errors import InputError
from ems.service import systemd
from ems.service.assemble import assemble, attach_services, build, check_services
from ems.service.daemon import Daemon
from ems.service.last_good import keep_copy
from ems.service.runtime_files import answer_reload
from ems.service.signals import Signals
from ems.site import Site, load_site

log = logging.getLogger(__name__)

RELOAD_ALARM = "reload"
SERVICE_TABLES = ("mqtt", "notify", "web", "influx", "history")


def _equipment(site: Site) -> list[Any]:
    """All that the devices' and the assets' controllers were made from."""
    tables = (site.site, site.grid, site.simulation, *site.assets, *site.link)
    return [site.control.step_minutes, site.control.stale_minutes, *map(repr, tables)]


class Supervisor:
    def __init__(self, path: Path, site: Site, clock: Clock, dry_run: bool, signals: Signals) -> None:
        """Raises `InputError` before any device is touched."""
        self._path, self._signals = path, signals
        self._daemon = assemble(site, clock, dry_run)
        self._signalled = asyncio.Event()
        self._reload_began_s = 0.0
        self._keep_copy()

    def _keep_copy(self) -> None:
        if not self._daemon.dry_run:
            keep_copy(self._path)

    async def run(self) -> None:
        with self._signals.waking(self._signalled.set):
            while True:
                running = asyncio.create_task(self._daemon.run())
                deciding = asyncio.create_task(self._successor())
                await asyncio.wait([running, deciding], return_when=asyncio.FIRST_COMPLETED)
                successor = None
                try:
                    successor = None if deciding.cancel() else deciding.result()
                finally:
                    if successor is None:
                        systemd.tell("STOPPING=1", "STATUS=Putting the devices into their safe states")
                    self._daemon.stop(
                        hand_over=successor is not None and not successor.fresh_start,
                        replaced=successor is not None,
                    )
                    await running
                if successor is None:
                    log.info("Stopped.")
                    return
                await self._take_over(successor)

    async def _successor(self) -> Daemon | None:
        """Waits for a signal that ends this daemon. None means stop."""
        while not self._signals.stop:
            if not self._signals.reload:
                await self._signalled.wait()
                self._signalled.clear()
                continue
            self._signals.reload = False
            self._reload_began_s = time.monotonic()
            systemd.tell_reloading()
            try:
                successor = await asyncio.to_thread(self._prepare)
            except Exception as error:  # whatever is wrong with the new file, the old site runs on
                if not isinstance(error, InputError):
                    log.exception("Reloading failed")
                self._refuse(error)
                systemd.tell(*["READY=1"] * bool(self._daemon.cycles), "STATUS=The site file was refused")
                continue
            if not self._signals.stop:
                return successor
        return None

    def _prepare(self) -> Daemon:
        old, site = self._daemon, load_site(self._path)
        if (site.name, site.state_dir) != (old.site.name, old.site.state_dir):
            raise InputError("A new `name` or `state_dir` needs a restart.")
        check_services(site)
        return build(site, old.clock, old.dry_run, old if _equipment(site) == _equipment(old.site) else None)

    def _refuse(self, error: Exception) -> None:
        alarms = self._daemon.alarms
        alarms.set(RELOAD_ALARM, None)
        alarms.set(RELOAD_ALARM, f"The site file was not reloaded, and the old one stays in force. {error}")
        answer_reload(self._reload_began_s, alarms.active[RELOAD_ALARM].message)

    async def _take_over(self, successor: Daemon) -> None:
        old = self._daemon
        # Nothing would ever clear the alarms of a service that is gone. Those that still hold come back.
        changed = [
            name for name in SERVICE_TABLES if getattr(old.site, name) != getattr(successor.site, name)
        ]
        for alarm_id in list(old.alarms.active):
            if alarm_id.partition(":")[0] in (*changed, "feed", "service", RELOAD_ALARM):
                old.alarms.set(alarm_id, None)
        old.alarms.listeners.clear()
        try:
            attach_services(successor, old)
        except InputError as error:
            if not successor.fresh_start:
                await old.plant.release()
                await old.plant.close()
            self._daemon = build(old.site, old.clock, old.dry_run)
            attach_services(self._daemon, old)
            self._refuse(error)
            return
        self._daemon = successor
        self._keep_copy()
        answer_reload(self._reload_began_s, None)
        how = "through the safe state, as its equipment has changed" if successor.fresh_start else "in place"
        log.info("Reloaded %s, %s.", self._path, how)
