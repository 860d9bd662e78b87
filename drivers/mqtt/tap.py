"""The latest value of one quantity, from the topics that carry it."""

import asyncio
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Generic, TypeVar

from drivers.link import happens
from drivers.mqtt.broker import Broker
from drivers.mqtt.settings import Source
from ems.devices import DeviceError, Reading

ASK_AFTER_S = 10

T = TypeVar("T")
S = TypeVar("S", bound=Source)


class Tap(Generic[T]):
    def __init__(self, broker: Broker, sources: Sequence[S], parse: Callable[[bytes, S], T]) -> None:
        self._broker = broker
        self._ask = next((source.ask for source in sources if source.ask), None)
        self._latest: Reading[T] | None = None
        self._news = asyncio.Event()
        topics = " or ".join(source.topic for source in sources)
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
            self._news.clear()
            await broker.publish(self._ask.topic, self._ask.payload)
            await happens(self._news, broker.timeout_s)
        elif self._latest is None:
            await happens(self._news, broker.connected_at_s + broker.timeout_s - time.monotonic())
        if self._latest is None:
            raise DeviceError(self._problem)
        return self._latest

    def _hear(self, source: S, parse: Callable[[bytes, S], T], payload: bytes, is_retained: bool) -> None:
        if is_retained:
            self._problem = f"{source.topic} has only a retained value, of unknown age. Is the device online?"
            return
        try:
            self._latest = Reading(parse(payload, source), self._broker.clock.now())
        except LookupError as error:
            self._problem = f"{source.topic}: {error}."
            return
        except ValueError as error:
            self._latest, self._problem = None, f"{source.topic}: {error}."
        self._news.set()
