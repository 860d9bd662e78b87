"""A smart meter's P1 port, by a serial cable or a bridge to TCP."""

import asyncio
import re
from collections.abc import Mapping
from typing import Any

from drivers.abilities import Abilities, signed
from drivers.extras import needing_extra
from drivers.link import LinkSettings, device_settings, happens, link_settings, reveal
from drivers.stream import Baud, PortName, StreamLink
from ems.devices import DeviceError, DriverContext, Reading
from ems.site.table import Positive, Secret, Table

with needing_extra("p1"):
    from drivers.p1.framing import EncryptedReader, PlainReader
    from drivers.p1.telegram import Telegram


class PortSettings(LinkSettings):
    port: PortName
    baud: Baud = 115200
    key: Secret | None = None
    # Meters before DSMR 5 speak every 10 s.
    timeout_s: Positive = 25


class MeterSettings(Table):
    invert: bool = False
    currents: bool = True


class P1Driver(StreamLink):
    def __init__(self, settings: Mapping[str, Any], context: DriverContext) -> None:
        self._settings = own = link_settings(PortSettings, settings, context)
        super().__init__(own, context, own.port, own.baud)
        self._reader: PlainReader | EncryptedReader = PlainReader()
        self._latest: Reading[Telegram] | None = None
        self._news = asyncio.Event()
        self._heard_bytes = False

    def device(self, settings: Mapping[str, Any]) -> Abilities:
        own = device_settings(MeterSettings, settings, self.context)

        async def read_power_w() -> Reading[float]:
            latest = await self.telegram()
            return Reading(signed(latest.value.power_w(), own.invert), latest.time_s)

        async def read_currents_a() -> Reading[tuple[float, ...]]:
            latest = await self.telegram()
            return Reading(latest.value.currents_a(own.invert), latest.time_s)

        return Abilities(read_power_w=read_power_w, read_currents_a=read_currents_a if own.currents else None)

    async def telegram(self) -> Reading[Telegram]:
        await self.ready()
        assert self._latest is not None
        return self._latest

    async def _serve(self) -> None:
        self._reader = EncryptedReader(_key(self._settings.key)) if self._settings.key else PlainReader()
        self._heard_bytes = False
        self._news.clear()
        await super()._serve()

    async def _converse(self) -> None:
        while await happens(self._news, self.timeout_s):
            self._news.clear()
            self._heard_bytes = False
        if not self._heard_bytes:
            raise DeviceError(
                f"{self.port} is silent. Check the cable, and ask the grid operator to enable the port."
            )
        raise DeviceError(f"{self.port} {self._reader.problem}")

    def _receive(self, data: bytes) -> None:
        self._heard_bytes = True
        for telegram in self._reader.feed(data):
            self._latest = Reading(telegram, self.clock.now())
            self._news.set()
            self._mark_up()

    def _fall_quiet(self) -> None:
        """A telegram that was cut short is dropped when the next one starts."""


def _key(secret: Secret) -> str:
    key = "".join(reveal(secret).split())
    if not re.fullmatch("[0-9A-Fa-f]{32}", key):
        raise DeviceError("its `key` is not 32 hex digits. Copy it again from the grid operator's letter.")
    return key
