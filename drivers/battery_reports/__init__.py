"""Laptop batteries, from reports that are pushed over HTTP or dropped into a folder."""

import asyncio
import re
import ssl
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from drivers.battery_reports.folder import DropFolder
from drivers.battery_reports.inbox import Inbox
from drivers.link import (
    Link,
    LinkSettings,
    PortNumber,
    device_settings,
    happens,
    link_settings,
    reason,
    reveal,
)
from ems.devices import BatteryReport, DeviceError, DriverContext, Reading
from ems.site.table import Positive, Secret, SitePath, Table

EXAMPLE_TOKEN = "rig-token-for-loopback-only"


def check_token(token: str, host: str) -> None:
    """With the published token, anyone on the network could report a flat battery as full."""
    if token == EXAMPLE_TOKEN and not re.fullmatch(r"127(\.\d+){3}|::1|localhost", host.lower()):
        raise DeviceError(
            f"its token is the rig's, which is public, so it does not listen on {host}. "
            "Make your own, as with `openssl rand -hex 16`."
        )


class ReportSettings(LinkSettings):
    host: str = Field("127.0.0.1", min_length=1)
    port: PortNumber | None = None
    token: Secret | None = None
    cert_file: SitePath | None = None
    key_file: SitePath | None = None
    folder: SitePath | None = None
    max_bytes: int = Field(2**18, ge=1024, le=2**22)
    timeout_s: Positive = 12

    @model_validator(mode="after")
    def _has_a_way_in(self) -> Self:
        if self.port is None and self.folder is None:
            raise ValueError("reports need a way in. Add `port` and `token`, or `folder`")
        if self.port and not self.token:
            raise ValueError('`port` needs a token. Add token = { env = "NAME" } or { file = "path" }')
        if self.key_file and not self.cert_file:
            raise ValueError("`key_file` needs its `cert_file`")
        return self


class LaptopSettings(Table):
    id: str

    @field_validator("id")
    @classmethod
    def _fits_a_url_and_a_file_name(cls, name: str) -> str:
        if not re.fullmatch(r"\w[\w.-]{0,79}", name):
            raise ValueError(f"{name!r} is not an id. Use up to 80 letters, digits, '-', '_' and '.'")
        return name


class BatteryReportsDriver(Link):
    def __init__(self, settings: Mapping[str, Any], context: DriverContext) -> None:
        own = self._settings = link_settings(ReportSettings, settings, context)
        super().__init__(own, context)
        self._inboxes: dict[str, Inbox] = {}
        self._folder = (
            DropFolder(own.folder, self._inboxes, own.max_bytes, self.clock) if own.folder else None
        )
        self._first_uploads_due_s = 0.0

    def device(self, settings: Mapping[str, Any]) -> "Laptop":
        name = device_settings(LaptopSettings, settings, self.context).id
        return Laptop(self, name, self._inboxes.setdefault(name.casefold(), Inbox()))

    async def latest(self, name: str, inbox: Inbox) -> Reading[BatteryReport]:
        if self._folder:
            await self._folder.refresh(self.timeout_s)
        if inbox.latest is None:
            await self.ready()
            await happens(inbox.filled, self._first_uploads_due_s - time.monotonic())
        if inbox.latest is None:
            problem = inbox.problem or (self._folder and self._folder.problem) or self._advice(name)
            raise DeviceError(f"No report from '{name}'. {problem}")
        return inbox.latest

    def _advice(self, name: str) -> str:
        own = self._settings
        ways = [f"posts to /battery/{name} on port {own.port}"] if own.port else []
        ways += [f"writes {own.folder / name}.xml"] if own.folder else []
        advice = f"Check that it is awake, and that its agent {' or '.join(ways)}."
        if own.port and own.host == "127.0.0.1":
            advice += " Other computers can post only once the link's `host` is this one's network address."
        return advice

    async def _serve(self) -> None:
        own = self._settings
        if not (own.port and own.token):
            await self._stay_up()
            return
        from drivers.battery_reports.server import Uploads

        token = reveal(own.token)
        check_token(token, own.host)
        uploads = Uploads(self._inboxes, token, own.max_bytes, self.clock)
        try:
            async with uploads.listening(own.host, own.port, self._tls()):
                # A probe reads only once, so it gives the agents some real time at any speed.
                wait_s = max(self.timeout_s, 5) if self.context.read_only else self.timeout_s
                self._first_uploads_due_s = time.monotonic() + wait_s
                await self._stay_up()
        except (OSError, UnicodeError) as error:
            raise DeviceError(
                f"it cannot listen on {own.host}:{own.port} ({reason(error)}). Check that `host` is an "
                "address of this computer, and that nothing else uses `port`."
            ) from None

    async def _stay_up(self) -> None:
        self._mark_up()
        await asyncio.Future()

    def _tls(self) -> ssl.SSLContext | None:
        if self._settings.cert_file is None:
            return None
        tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            tls.load_cert_chain(self._settings.cert_file, self._settings.key_file, password="")
        except OSError as error:
            raise DeviceError(f"`cert_file` and `key_file` must be a readable PEM pair ({error}).") from None
        return tls


@dataclass(frozen=True)
class Laptop:
    driver: BatteryReportsDriver
    name: str
    inbox: Inbox

    async def read_battery(self) -> Reading[BatteryReport]:
        return await self.driver.latest(self.name, self.inbox)
