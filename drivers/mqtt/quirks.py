"""What particular MQTT devices and bridges do, that a plain topic does not."""

import json
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from drivers.mqtt import payloads
from drivers.mqtt.broker import Broker
from drivers.mqtt.settings import TripSource
from ems.devices import Reading

ASK_THE_DEAF_EVERY_S = 60


class TripLatch:
    """Keeps the cause of a trip until the relay closes again, as some plugs name it only once."""

    def __init__(
        self,
        broker: Broker,
        sources: Sequence[TripSource],
        read_switch: Callable[[], Awaitable[Reading[bool]]],
    ) -> None:
        self._sources, self._read_switch = sources, read_switch
        self.cause: str | None = None
        for source in sources:
            broker.listen(source.topic, partial(self._hear, source))

    async def read(self) -> Reading[str | None]:
        relay = await self._read_switch()
        return Reading(None if relay.value else self.cause, relay.time_s)

    def is_told_by(self, topic: str, payload: bytes) -> bool:
        return any(source.topic == topic and payloads.trip(payload, source) for source in self._sources)

    def _hear(self, source: TripSource, payload: bytes, is_retained: bool) -> None:
        if not is_retained:
            self.cause = payloads.trip(payload, source) or self.cause


class BridgeCache:
    """Tells a measured power from one that Zigbee2MQTT only repeats.

    The bridge publishes all that it knows of a device whenever any part is set, asked for or reported. A
    plug such as the Tuya TS011F cannot be asked for its power, so an old value rides on every message.
    """

    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self._measures: list[object] | None = None
        self._power_w: float | None = None
        self._echoes_due = 0
        self._asked_s = -float("inf")
        self._echoes_until = self._answer_until = self._settled_at = 0.0
        self.is_answered = True
        """Whether the last request for the power got an answer of its own."""

    def expect_echo(self, is_command: bool) -> None:
        """Something other than the power was asked for, or set."""
        now = time.monotonic()
        self._echoes_due = self._echoes_due + 1 if now < self._echoes_until else 1
        self._echoes_until = now + self._broker.timeout_s
        if is_command:
            # It may bring several messages, all before the plug has measured again.
            self._settled_at = self._echoes_until

    def begin_asking(self) -> bool:
        """False if it is too soon: the bridge logs an error for each request that it cannot serve."""
        now_s = self._broker.clock.now()
        if not self.is_answered and 0 <= now_s - self._asked_s < ASK_THE_DEAF_EVERY_S:
            return False
        self._asked_s, self._answer_until = now_s, time.monotonic() + self._broker.timeout_s
        self.is_answered = False
        return True

    def is_measured(self, power_w: float, payload: bytes) -> bool:
        now, fields = time.monotonic(), _fields(payload)
        is_echo = self._echoes_due > 0 and now < self._echoes_until
        self._echoes_due -= is_echo
        is_answer = not is_echo and now < self._answer_until
        if is_answer:
            self.is_answered, self._answer_until = True, 0.0
        before_w, before = self._power_w, self._measures
        self._power_w, self._measures = power_w, [fields.get(k) for k in ("voltage", "current", "energy")]
        if before_w is not None and power_w != before_w:
            return True
        if fields.get("state") == "OFF":
            return power_w == 0
        if now < self._settled_at:
            return False
        return is_answer or (not is_echo if before is None else self._measures != before)


def _fields(payload: bytes) -> dict[str, object]:
    try:
        return dict(json.loads(payload))
    except (ValueError, TypeError, RecursionError):
        return {}
