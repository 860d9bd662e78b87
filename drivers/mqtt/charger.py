"""A car charger that is described by its topics."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable
from typing import Any

from drivers.chargers import offered_a
from drivers.link import happens
from drivers.mqtt import payloads
from drivers.mqtt.broker import Broker
from drivers.mqtt.settings import ChargerTopics, SetpointCommand, Source
from ems.devices import ChargerStatus, DeviceError, Reading


class TopicCharger:
    """Its status is sent on change only, so a retained one counts, for as long as the charger is `online`."""

    def __init__(
        self, broker: Broker, settings: ChargerTopics, command: Callable[[str, str], Awaitable[None]]
    ) -> None:
        self._broker, self._settings, self._command = broker, settings, command
        self._payloads: dict[Source, bytes] = {}
        self._heard = asyncio.Event()
        self._fallback_a: float | None = None
        for source in filter(
            None, (settings.plugged, settings.session_energy, settings.driver_id, settings.online)
        ):
            broker.listen(source.topic, self._listener(source))

    def members(self) -> dict[str, Any]:
        return {
            "read_charger": self._read,
            "set_current_a": self._set_current_a,
            "set_fallback_a": self._settings.fallback and self._set_fallback_a,
        }

    def _listener(self, source: Source) -> Callable[[bytes, bool], None]:
        def hear(payload: bytes, is_retained: bool) -> None:
            with contextlib.suppress(LookupError):  # one about something else leaves the last in place
                payloads.text(payload, source)
                self._payloads[source] = payload
                if source is self._settings.plugged:
                    self._heard.set()
                if source is self._settings.online:
                    self._fallback_a = None  # it may have restarted

        return hear

    async def _check_online(self) -> None:
        await self._broker.ready()
        online = self._settings.online
        if online and online in self._payloads:
            word = payloads.text(self._payloads[online], online).casefold()
            if word in ("offline", "false", "0", "disconnected"):
                raise DeviceError(
                    f"{online.topic} says that the charger is offline. Check its power and network."
                )

    async def _read(self) -> Reading[ChargerStatus]:
        own, broker = self._settings, self._broker
        await broker.ready()
        await happens(self._heard, broker.connected_at_s + broker.timeout_s - time.monotonic())
        await self._check_online()
        if own.plugged not in self._payloads:
            raise DeviceError(f"Nothing has come on {own.plugged.topic}. Check `topic` and `key`.")
        state = payloads.text(self._payloads[own.plugged], own.plugged).casefold()
        if state in map(str.casefold, own.plugged.off):
            return Reading(ChargerStatus(False), broker.clock.now())
        session_kwh = driver = None
        if own.session_energy in self._payloads:
            with contextlib.suppress(ValueError):
                session_kwh = payloads.number(self._payloads[own.session_energy], own.session_energy)
        if own.driver_id in self._payloads:
            driver = payloads.text(self._payloads[own.driver_id], own.driver_id)[:50]
        return Reading(
            ChargerStatus(True, session_kwh, None if driver in ("", "null") else driver), broker.clock.now()
        )

    async def _set_current_a(self, current_a: float) -> None:
        own = self._settings
        allowed_a = offered_a(current_a, own.min_a, own.step_a)
        await self._check_online()
        if allowed_a or not own.enable:
            await self._send(own.current_limit, allowed_a)
        if own.enable:
            await self._command(own.enable.topic, own.enable.on if allowed_a else own.enable.off)

    async def _set_fallback_a(self, current_a: float) -> None:
        own = self._settings
        assert own.fallback is not None
        await self._check_online()
        if (allowed_a := offered_a(current_a, own.min_a, own.step_a)) != self._fallback_a:
            await self._send(own.fallback, allowed_a)
            self._fallback_a = allowed_a

    async def _send(self, command: SetpointCommand, current_a: float) -> None:
        await self._command(
            command.topic, command.payload.replace("{value}", f"{current_a / command.scale:.10g}")
        )
