"""Alarms to a webhook, and a heartbeat to a monitor. Their addresses may be secret, and are never shown."""

import asyncio
from collections import deque
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit

from ems.alarms import Alarm, AlarmEvent
from ems.errors import InputError
from ems.feeds.live.fetch import LOOPBACK
from ems.series import iso
from ems.service.daemon import Daemon
from ems.site.service import Notify, http_address
from ems.site.table import Secret

TIMEOUT_S = 15.0
RETRY_S = (1.0, 120.0)
MOST_WAITING = 500
WEBHOOK_ALARM, HEARTBEAT_ALARM = "notify:webhook", "notify:heartbeat"
PASSING = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)


class DeliveryError(Exception):
    def __init__(self, cause: str, lasting: bool = False) -> None:
        super().__init__(cause)
        self.lasting = lasting


def address(settings: Notify, key: str) -> str | None:
    """Raises `InputError`."""
    given = getattr(settings, key)
    try:
        return http_address(given.reveal()) if isinstance(given, Secret) else given
    except ValueError:
        raise InputError(f"notify.{key}: the secret is not a web address. Start it with https://") from None


def attach_notify(daemon: Daemon) -> None:
    """A dry run stays silent: its heartbeat would hide the death of the real daemon."""
    if not (settings := daemon.site.notify):
        return
    webhook_url, heartbeat_url = address(settings, "webhook_url"), address(settings, "heartbeat_url")
    if webhook_url and not daemon.dry_run:
        daemon.services.append(Webhook(daemon, webhook_url))
    if heartbeat_url and not daemon.dry_run:
        daemon.services.append(Heartbeat(heartbeat_url, 60 * settings.heartbeat_minutes))


async def _deliver(url: str, body: dict[str, Any] | None = None) -> None:
    import aiohttp

    timeout, proxied = aiohttp.ClientTimeout(total=TIMEOUT_S), urlsplit(url).hostname not in LOOPBACK
    try:
        async with (
            aiohttp.ClientSession(timeout=timeout, trust_env=proxied) as session,
            # A redirection would turn a post into a fetch, and lose the alarm.
            session.request("POST" if body else "GET", url, json=body, allow_redirects=not body) as response,
        ):
            status = response.status
    except (aiohttp.ClientError, OSError, ValueError) as error:
        # The library's own messages quote the address.
        raise DeliveryError(type(error).__name__) from None
    if status >= HTTPStatus.MULTIPLE_CHOICES:
        raise DeliveryError(
            f"HTTP {status}", status < HTTPStatus.INTERNAL_SERVER_ERROR and status not in PASSING
        )


class Webhook:
    """Posts in order, and retries through an outage. One that the server refuses is dropped."""

    def __init__(self, daemon: Daemon, url: str) -> None:
        self._daemon, self._url = daemon, url
        self._waiting: deque[dict[str, Any]] = deque(maxlen=MOST_WAITING)
        self._arrived = asyncio.Event()
        daemon.alarms.listeners.append(self._note)
        if daemon.fresh_start:
            for alarm in daemon.alarms.active.values():
                self._note("raised", alarm)

    def _note(self, event: AlarmEvent, alarm: Alarm) -> None:
        site = self._daemon.site
        if alarm.id != WEBHOOK_ALARM:
            about = {"site": site.name, "event": event, "id": alarm.id, "message": alarm.message}
            times = {"since": iso(alarm.since_s, site.tz), "time": iso(self._daemon.clock.now(), site.tz)}
            self._waiting.append(about | times | {"text": f"{site.name}: alarm {event}: {alarm.message}"})
            self._arrived.set()

    async def __call__(self, daemon: Daemon) -> None:
        while True:
            await self._arrived.wait()
            self._arrived.clear()
            while self._waiting:
                await self._post(self._waiting.popleft())

    async def _post(self, body: dict[str, Any]) -> None:
        retry_s, alarms = RETRY_S[0], self._daemon.alarms
        while True:
            try:
                await _deliver(self._url, body)
            except DeliveryError as error:
                alarms.set(WEBHOOK_ALARM, f"Alarms do not reach the webhook ({error}). Check its address.")
                if error.lasting:
                    return
            else:
                alarms.set(WEBHOOK_ALARM, None)
                return
            await asyncio.sleep(retry_s)
            retry_s = min(2 * retry_s, RETRY_S[1])


class Heartbeat:
    """It beats in real time, as the monitor counts in it."""

    def __init__(self, url: str, every_s: float) -> None:
        self._url, self._every_s = url, every_s

    async def __call__(self, daemon: Daemon) -> None:
        while True:
            if not daemon.progressing:
                await asyncio.sleep(min(self._every_s, 1.0))
                continue
            try:
                await _deliver(self._url)
                daemon.alarms.set(HEARTBEAT_ALARM, None)
            except DeliveryError as error:
                daemon.alarms.set(
                    HEARTBEAT_ALARM, f"The heartbeat is not received ({error}). Check its address."
                )
            await asyncio.sleep(self._every_s)
