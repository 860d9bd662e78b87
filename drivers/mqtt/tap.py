"""The latest value of one quantity, from the topics that carry it."""

import asyncio
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Generic, TypeVar

from drivers.link import happens
from drivers.mqtt.broker import Broker
from drivers.mqtt.quirks import BridgeCache
from drivers.mqtt.settings import Publication, Source
from ems.devices import DeviceError, Reading

ASK_AFTER_S = 10

T = TypeVar("T")
S = TypeVar("S", bound=Source)


class Tap(Generic[T]):
    def __init__(self, broker: Broker, sources: Sequence[S], parse: Callable[[bytes, S], T]) -> None:
        self._broker = broker
        self.on_ask: Callable[[], None] = lambda: None
        self._ask = next((source.ask for source in sources if source.ask), None)
        self._latest: Reading[T] | None = None
        self._news = asyncio.Event()
        topics = " or ".join(dict.fromkeys(source.topic for source in sources))
        self._problem = f"Nothing has come on {topics}. Check `topic`, and that the device is online."
        for source in sources:
            broker.listen(source.topic, partial(self._hear, source, parse))

    def doubt(self) -> None:
        """A command has probably changed the value, so the next read asks for it."""
        self._news.clear()

    async def read(self) -> Reading[T]:
        broker = self._broker
        await broker.ready()
        is_recent = self._latest and 0 <= broker.clock.now() - self._latest.time_s < ASK_AFTER_S
        if self._ask and not (is_recent and self._news.is_set()):
            await self._request(self._ask)
        elif self._latest is None:
            await happens(self._news, broker.connected_at_s + broker.timeout_s - time.monotonic())
        if self._latest is None:
            raise DeviceError(self._problem)
        return self._latest

    async def _request(self, ask: Publication) -> None:
        self._news.clear()
        self.on_ask()
        await self._broker.publish(ask.topic, ask.payload)
        await happens(self._news, self._broker.timeout_s)

    def _accept(self, value: T, payload: bytes) -> None:
        self._latest = Reading(value, self._broker.clock.now())
        self._news.set()

    def _hear(self, source: S, parse: Callable[[bytes, S], T], payload: bytes, is_retained: bool) -> None:
        if is_retained:
            self._problem = f"{source.topic} has only a retained value, of unknown age. Is the device online?"
            return
        try:
            value = parse(payload, source)
        except LookupError as error:
            self._problem = f"{source.topic}: {error}."
        except ValueError as error:
            self._latest, self._problem = None, f"{source.topic}: {error}."
            self._news.set()
        else:
            self._accept(value, payload)


class CachedTap(Tap[float]):
    """A power behind a bridge that repeats old values. A repeat leaves the reading as old as it is."""

    def __init__(self, broker: Broker, sources: Sequence[S], parse: Callable[[bytes, S], float]) -> None:
        super().__init__(broker, sources, parse)
        self.cache = BridgeCache(broker)

    async def _request(self, ask: Publication) -> None:
        is_worth_waiting = self.cache.is_answered or self._latest is None
        if self.cache.begin_asking():
            self._news.clear()
            await self._broker.publish(ask.topic, ask.payload)
            if is_worth_waiting:
                await happens(self._news, self._broker.timeout_s)

    def _accept(self, value: float, payload: bytes) -> None:
        was_answered = self.cache.is_answered
        if self.cache.is_measured(value, payload):
            super()._accept(value, payload)
        elif self._latest is None:
            self._problem = "The bridge only repeats a power of unknown age. Have it poll the plug's power."
        if self.cache.is_answered and not was_answered:
            self._news.set()
