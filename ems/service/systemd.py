"""systemd's notification protocol: datagrams to the socket that it names."""

import asyncio
import logging
import os
import socket
import time

from ems.control.record import CycleRecord
from ems.service.daemon import Daemon
from ems.service.logs import summary

log = logging.getLogger(__name__)

PINGS_PER_TIMEOUT = 4


def tell(*items: str) -> None:
    """Does nothing outside systemd, and never blocks."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto("\n".join(items).encode(), "\0" + address[1:] if address[0] == "@" else address)
    except OSError as error:
        log.debug("systemd was not told %s: %s", items[0], error)


def tell_reloading() -> None:
    tell("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")


def attach_systemd(daemon: Daemon) -> None:
    def report(record: CycleRecord) -> None:
        tell(*["READY=1"] * (daemon.cycles == 1), f"STATUS={summary(record, daemon.site)}")

    if os.environ.get("NOTIFY_SOCKET"):
        daemon.on_cycle.append(report)
        daemon.services.append(feed_watchdog)


async def feed_watchdog(daemon: Daemon) -> None:
    timeout_us, owner = os.environ.get("WATCHDOG_USEC", ""), os.environ.get("WATCHDOG_PID", str(os.getpid()))
    if not timeout_us.isdecimal() or not int(timeout_us) or owner != str(os.getpid()):
        return
    every_s = int(timeout_us) / 1e6 / PINGS_PER_TIMEOUT
    while True:
        if fed := daemon.progressing:
            tell("WATCHDOG=1")
        await asyncio.sleep(every_s if fed else min(every_s, 1.0))
