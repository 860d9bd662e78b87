"""A thermostat that is described by its topics. It may run on batteries, and so is seldom asked."""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

from drivers.link import happens
from drivers.mqtt import payloads
from drivers.mqtt.broker import Broker
from drivers.mqtt.settings import ModeSource, NumberSource, SetpointSource, TopicSettings
from drivers.thermostat import StoredSetpoint, StoredThermostat
from ems.devices import DeviceError, Reading

ASK_AFTER_S, ASK_THE_UNHEARD_EVERY_S = 300, 60
SAME_K = 0.05

N = TypeVar("N", bound=NumberSource)
Parser = Callable[[bytes, NumberSource], float]
Command = Callable[[str, str], Awaitable[None]]


class Report(Generic[N]):
    """The last temperature that a thermostat told of, in the first of the sources that it uses."""

    def __init__(self, broker: Broker, sources: Sequence[N], parse: Parser, takes_retained: bool) -> None:
        self._broker, self._sources, self._parse = broker, sources, parse
        self._takes_retained = takes_retained
        self.source: N | None = None
        self.latest: Reading[float] | None = None
        self.on_news: Callable[[float], None] = lambda value_c: None
        self._news = asyncio.Event()
        self._asked_s = -math.inf
        self._problem = (
            f"Nothing has come on {sources[0].topic}. Check `topic`, and wake the thermostat with a button."
        )
        for source in sources:
            broker.listen(source.topic, partial(self._hear, source))

    def _hear(self, source: N, payload: bytes, is_retained: bool) -> None:
        outranked = self.source and self._sources.index(self.source) < self._sources.index(source)
        if outranked or (is_retained and not self._takes_retained):
            return
        try:
            value_c = self._parse(payload, source)
        except LookupError as error:
            self._problem = f"{source.topic}: {error}."
        except ValueError as error:
            self._problem = f"{source.topic}: {error}."
            if source is self.source:
                self.latest = None
        else:
            self.source, self.latest = source, Reading(value_c, self._broker.clock.now())
            self.on_news(value_c)
            self._news.set()

    async def read(self) -> Reading[float]:
        broker = self._broker
        await broker.ready()
        now_s = broker.clock.now()
        last_s = max(self._asked_s, self.latest.time_s) if self.latest else self._asked_s
        is_due = abs(now_s - last_s) >= (ASK_AFTER_S if self.latest else ASK_THE_UNHEARD_EVERY_S)
        asked = is_due and await self.ask()
        if self.latest is None:
            self._news.clear()
            from_s = time.monotonic() if asked else broker.connected_at_s
            await happens(self._news, from_s + broker.timeout_s - time.monotonic())
        if self.latest is None:
            raise DeviceError(self._problem)
        return self.latest

    async def ask(self) -> bool:
        """False if it cannot be asked."""
        self._asked_s = self._broker.clock.now()
        asks = [source.ask for source in ([self.source] if self.source else self._sources) if source.ask]
        for ask in asks:
            await self._broker.publish(ask.topic, ask.payload)
        return bool(asks)

    def shows(self, value_c: float) -> bool:
        return self.latest is not None and abs(self.latest.value - value_c) < SAME_K

    async def comes_to_show(self, value_c: float) -> bool:
        deadline_s = time.monotonic() + self._broker.timeout_s
        while not self.shows(value_c):
            self._news.clear()
            if not await happens(self._news, deadline_s - time.monotonic()):
                break
        return self.shows(value_c)


class Mode:
    def __init__(self, broker: Broker, source: ModeSource | None) -> None:
        self.is_off = False
        if source:
            broker.listen(source.topic, partial(self._hear, source))

    def _hear(self, source: ModeSource, payload: bytes, is_retained: bool) -> None:
        with contextlib.suppress(LookupError):
            self.is_off = payloads.text(payload, source).casefold() in map(str.casefold, source.off)


class TopicSetpoint(StoredSetpoint):
    """It is sent on change, so the last one stands however old it is, and a retained one counts."""

    def __init__(
        self,
        broker: Broker,
        settings: TopicSettings,
        sources: Sequence[SetpointSource],
        parse: Parser,
        command: Command,
        mode: Mode,
    ) -> None:
        self._broker, self._sources, self._command, self._mode = broker, sources, command, mode
        self.range = settings
        self._report = Report(broker, sources, parse, takes_retained=True)
        self._report.on_news = self._note_shown
        self._unconfirmed_c: float | None = None
        """The last that was sent, until it is reported. A valve that sleeps may yet take it."""
        self._has_been_set = False

    def _note_shown(self, value_c: float) -> None:
        if self._unconfirmed_c is not None and abs(value_c - self._unconfirmed_c) < SAME_K:
            self._unconfirmed_c = None

    @property
    def _source(self) -> SetpointSource:
        """After a crash, what was kept tells which source a quiet thermostat uses."""
        originals = self._broker.writes.originals
        kept = (source for source in self._sources if source.place[1] in originals(source.place[0]))
        return next(kept, None) or self._report.source or self._sources[0]

    @property
    def place(self) -> tuple[str, str]:
        return self._source.place

    def is_switched_off(self) -> bool:
        return self._mode.is_off

    async def read_c(self) -> float | None:
        reading = await self._report.read()
        return None if self._mode.is_off else reading.value

    async def write_c(self, value_c: float) -> None:
        self._has_been_set = True
        if self._unconfirmed_c is not None or not self._report.shows(value_c):
            await self._send(value_c)

    async def _send(self, value_c: float) -> None:
        command = self._source.command
        self._unconfirmed_c = value_c
        value = f"{value_c / command.scale + 0.0:.10g}"
        await self._command(command.topic, command.payload.replace("{value}", value))
        if not await self._report.comes_to_show(value_c):
            await self._report.ask()

    async def restore_c(self, value_c: float) -> None:
        if not self._has_been_set:
            with contextlib.suppress(DeviceError):  # to hear whether it is switched off
                await self._report.read()
            self._unconfirmed_c = value_c  # a process that died may have left a set-point on its way
        if self._mode.is_off:
            return
        await self.write_c(value_c)
        if not await self._report.comes_to_show(value_c):
            raise DeviceError(
                f"Its old set-point of {value_c:g} °C was sent, and {self._source.topic} does not show it. "
                "If it sleeps, it may yet take it: run `ems release` again later."
            )


def thermostat_members(broker: Broker, own: TopicSettings, parse: Parser, command: Command) -> dict[str, Any]:
    mode = Mode(broker, own.mode)
    heating, cooling = (
        TopicSetpoint(broker, own, sources, parse, command, mode) if sources else None
        for sources in (own.heating, own.cooling)
    )
    members = StoredThermostat(broker, heating, cooling).members()
    if own.temperature:
        air = Report(broker, own.temperature, parse, takes_retained=False)

        async def read_temperature_c() -> Reading[float]:
            reading = await air.read()
            return Reading(reading.value, min(reading.time_s + own.report_s, broker.clock.now()))

        members["read_temperature_c"] = read_temperature_c
    return members
