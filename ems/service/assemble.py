"""Puts a daemon together from a site."""

import logging

from ems.alarms import Alarms
from ems.clock import Clock
from ems.control.orders import Orders
from ems.feeds.live import LiveFeeds
from ems.service.commands import CommandDesk
from ems.service.daemon import Daemon
from ems.service.feeds import keep_feeds_fresh
from ems.service.hardware import DevicePlant
from ems.service.history import attach_history
from ems.service.influx import attach_influx
from ems.service.logs import CycleLog
from ems.service.mqtt.broker import BrokerAccess
from ems.service.mqtt.service import MqttService
from ems.service.notify import address, attach_notify
from ems.service.systemd import attach_systemd
from ems.service.web import attach_web
from ems.site import Site
from ems.site.table import Secret

log = logging.getLogger(__name__)


def assemble(site: Site, clock: Clock, dry_run: bool = False) -> Daemon:
    """Raises `InputError` before any device is touched."""
    check_services(site)
    daemon = build(site, clock, dry_run)
    attach_services(daemon)
    return daemon


def check_services(site: Site) -> None:
    """Raises `InputError` for a secret or a certificate that a service needs and cannot read."""
    if site.mqtt:
        BrokerAccess(site.mqtt)
    if site.notify:
        address(site.notify, "webhook_url")
        address(site.notify, "heartbeat_url")
    for table in filter(None, (site.web, site.influx)):
        for _, value in table:
            if isinstance(value, Secret):
                value.reveal()


def build(site: Site, clock: Clock, dry_run: bool = False, lender: Daemon | None = None) -> Daemon:
    """The slow part, which opens nothing and can run on a thread. A `lender` will hand over its devices."""
    inputs = LiveFeeds(site, clock).inputs()
    for warning in inputs.warnings:
        log.warning("%s", warning)
    if inputs.generated:
        log.warning("These inputs are generated, not real: %s.", ", ".join(inputs.generated))
    if lender:
        daemon = Daemon(site, clock, lender.plant, lender.alarms, inputs, dry_run)
        daemon.fresh_start = False
    else:
        alarms = Alarms(clock)
        plant = DevicePlant(site, clock, alarms, read_only=dry_run)
        if plant.simulated:
            log.warning("The site has no [[link]], so its devices are simulated.")
        daemon = Daemon(site, clock, plant, alarms, inputs, dry_run)
    daemon.forecaster.prepare(inputs)
    return daemon


def attach_services(daemon: Daemon, predecessor: Daemon | None = None) -> None:
    """A `predecessor` has stopped. What it knew is taken from memory, as the disk may have failed."""
    site, cycle = daemon.site, daemon.cycle
    history = attach_history(daemon)
    attach_influx(daemon, history)
    if predecessor:
        history.orders.take_over(predecessor.orders)
        cycle.restore(predecessor.cycle.memory())
        daemon.forecaster.restore(predecessor.forecaster.memory())
        if not daemon.fresh_start:
            cycle.take_over(predecessor.cycle)
    if (orders := daemon.orders) != Orders():
        log.info("Still in force: mode %s, and %d override(s).", orders.mode, len(orders.overrides))
    desk = CommandDesk(daemon, history)
    attach_web(daemon, history, desk)
    if site.mqtt:
        daemon.services.append(MqttService(daemon, BrokerAccess(site.mqtt), desk, history.meters))
    attach_notify(daemon)
    attach_systemd(daemon)
    daemon.clock.hold_for_plans(daemon.planner.idle)
    daemon.services.append(keep_feeds_fresh)
    daemon.on_cycle.append(CycleLog(site))
