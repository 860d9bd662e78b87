"""A client that notices when the broker's access list refuses its topics, which aiomqtt passes over."""

import time
from collections import deque
from typing import Any

import aiomqtt
from paho.mqtt.reasoncodes import ReasonCode

FAILURE = 0x80
"""Reason codes from here on are refusals."""
RETURN_S = 10.0
"""A subscribed topic that has not come back by then was dropped."""


class RefusalNotingClient(aiomqtt.Client):
    """It watches subscriptions, and the topics that are published retained at QoS 1.

    MQTT 5 gives a reason in each acknowledgement. MQTT 3.1.1 acknowledges what it drops, so the only sign is
    that a topic does not come back to a client that subscribes to it.
    """

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        self.awaited_back: set[str] = set()
        """Topics that the owner subscribes to, and reports to `came_back`."""
        self._refused: set[str] = set()
        self._unreturned_s: dict[str, float] = {}
        self._unacknowledged: deque[str | None] = deque()

    def refused(self) -> set[str]:
        sent_by_s = time.monotonic() - RETURN_S
        return self._refused | {topic for topic, sent_s in self._unreturned_s.items() if sent_s < sent_by_s}

    def came_back(self, topic: str) -> None:
        self._unreturned_s.pop(topic, None)

    async def subscribe(self, topic: Any, *arguments: Any, **named: Any) -> Any:
        codes = await super().subscribe(topic, *arguments, **named)
        if isinstance(topic, str) and any(getattr(code, "value", code) >= FAILURE for code in codes):
            self._refused.add(topic)
        return codes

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
