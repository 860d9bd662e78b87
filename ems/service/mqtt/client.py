"""A client that notices what aiomqtt passes over: refused topics, and a broker that hangs up at once.

It overrides private methods, so pyproject.toml caps aiomqtt at the tested release.
"""

import time
from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, Self

import aiomqtt
from paho.mqtt.reasoncodes import ReasonCode

FAILURE = 0x80
"""Reason codes from here on are refusals."""
RETURN_S = 10.0
"""A subscribed topic that has not come back by then was dropped."""
SUBSCRIBE_AGAIN_S = 5.0


class WatchfulClient(aiomqtt.Client):
    """It watches subscriptions, and the topics that are published retained at QoS 1.

    MQTT 5 gives a reason in each acknowledgement. MQTT 3.1.1 acknowledges what it drops, so the only sign is
    that a topic does not come back to a client that subscribes to it.
    """

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        self.awaited_back: set[str] = set()
        """Topics that the owner subscribes to, and reports to `came_back`."""
        self._refused: set[str] = set()
        self._unsubscribed: dict[str, tuple[float, Callable[[], Awaitable[Any]]]] = {}
        self._unreturned_s: dict[str, float] = {}
        self._unacknowledged: deque[str | None] = deque()
        # If the broker goes while nobody waits on this, asyncio would log its error with a traceback.
        self._disconnected.add_done_callback(lambda lost: lost.cancelled() or lost.exception())

    async def __aenter__(self) -> Self:
        try:
            return await super().__aenter__()
        except BaseException:
            # Left open, the connection could still be accepted, and its will would fire some day.
            self._client.disconnect()
            raise

    def _on_disconnect(self, *arguments: Any, **named: Any) -> None:
        if not self._connected.done():
            # aiomqtt would wait out its time-out. A cluster's node hangs up so during an election.
            self._connected.set_exception(aiomqtt.MqttError("the broker hung up"))
            self._connected.exception()  # nobody may be waiting any more
        elif not self._connected.cancelled():
            super()._on_disconnect(*arguments, **named)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """aiomqtt asks for its writer a turn later, when the socket may be closed and its number reused."""

        def write() -> None:
            try:
                client.loop_write()
            except OSError as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def watch() -> None:
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(watch)

    def refused(self) -> set[str]:
        sent_by_s = time.monotonic() - RETURN_S
        dropped = {topic for topic, sent_s in self._unreturned_s.items() if sent_s < sent_by_s}
        return self._refused | dropped | set(self._unsubscribed)

    def came_back(self, topic: str) -> None:
        self._unreturned_s.pop(topic, None)

    async def subscribe(self, topic: Any, *arguments: Any, **named: Any) -> Any:
        codes = await super().subscribe(topic, *arguments, **named)
        if isinstance(topic, str):
            self._unsubscribed.pop(topic, None)
            if any(getattr(code, "value", code) >= FAILURE for code in codes):
                self._unsubscribed[topic] = (
                    time.monotonic(),
                    partial(self.subscribe, topic, *arguments, **named),
                )
        return codes

    async def subscribe_again(self) -> None:
        """A cluster that is electing a leader refuses subscriptions too, and grants them moments later."""
        for refused_s, subscribe in list(self._unsubscribed.values()):
            if time.monotonic() - refused_s >= SUBSCRIBE_AGAIN_S:
                await subscribe()

    async def publish(  # type: ignore[override]
        self, topic: str, payload: Any = None, qos: int = 1, retain: bool = False, **named: Any
    ) -> None:
        """Always at QoS 1, whose acknowledgements come in the order of sending."""
        self._unacknowledged.append(topic if retain and payload else None)
        if topic in self.awaited_back:
            self._unreturned_s.setdefault(topic, time.monotonic())
        await super().publish(topic, payload, 1, retain, **named)

    def _on_publish(
        self, client: Any, userdata: Any, mid: int, reason_code: ReasonCode, properties: Any
    ) -> None:
        if self._unacknowledged and (topic := self._unacknowledged.popleft()):
            (self._refused.add if reason_code.value >= FAILURE else self._refused.discard)(topic)
        super()._on_publish(client, userdata, mid, reason_code, properties)
