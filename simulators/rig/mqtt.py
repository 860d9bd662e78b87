"""Fake MQTT devices on a loopback broker: the one that is running there, or else one that the rig starts."""

import asyncio
import logging
import socket
import ssl
from contextlib import suppress
from functools import partial
from typing import Any

import aiomqtt

from ems.errors import InputError
from ems.site.table import Secret
from ems.site.validate import validate
from ems.site.wiring import LinkTable, Wired
from simulators.rig.link import Bench, FakeLink, Line, loopback
from simulators.rig.mqtt_devices import Messages, fakes_for

REPORT_S, SHORTEST_REAL_REPORT_S = 10.0, 0.2
MOST_WAITING = 10_000
DELIVERY_REAL_S, UNUSED_TOPIC = 5.0, "ems-rig/unused"


class FakeMqtt(FakeLink):
    def __init__(self, link: LinkTable, devices: list[Wired], bench: Bench, line: Line) -> None:
        super().__init__(link, devices, bench, line)
        settings, folder = self.settings, bench.site.folder
        tls = settings.get("tls") or "ca_file" in settings
        self._host = loopback(settings.get("host", "127.0.0.1"), self.where)
        self._port = settings.get("port", 8883 if tls else 1883)
        self.place = f"{self._host}:{self._port}"
        self._options: dict[str, Any] = {"username": settings.get("username")}
        if "password" in settings:
            self._options["password"] = validate(Secret, settings["password"], self.where, folder).reveal()
        if tls:
            authority = folder / settings["ca_file"] if "ca_file" in settings else None
            self._options["tls_context"] = context = ssl.create_default_context(cafile=authority)
            context.check_hostname = False
        self._fakes = [fake for wired in devices for fake in fakes_for(wired, bench)]
        self._outbox: asyncio.Queue[tuple[str, bytes]] = asyncio.Queue(MOST_WAITING)
        self._broker: Any = None
        self._plugged = False
        self._subscribed = asyncio.Event()
        self._session: asyncio.Task[None] | None = None
        self._client: aiomqtt.Client | None = None

    async def plug_in(self) -> None:
        self._plugged = True
        if self._session is None:
            await self._find_broker()
            self._session = asyncio.create_task(self._stay_connected())
            try:
                await asyncio.wait_for(self._subscribed.wait(), 20)
            except TimeoutError:
                raise InputError(
                    f"{self.where}: the broker on {self.place} refuses the rig. Check the user and password."
                ) from None

    async def unplug(self) -> None:
        """The devices lose their network. The broker stays."""
        self._plugged = False

    async def close(self) -> None:
        while self._session and not self._session.done():
            self._session.cancel()
            await asyncio.wait([self._session], timeout=0.3)
        if self._broker:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._broker.shutdown(), 3)

    async def run(self) -> None:
        while True:
            self._publish([message for fake in self._fakes for message in fake.pushed()])
            await self.bench.pause(REPORT_S, SHORTEST_REAL_REPORT_S)

    async def deliver(self) -> None:
        """The broker answers a request only after what came before it."""
        with suppress(aiomqtt.MqttError, TimeoutError):
            async with asyncio.timeout(DELIVERY_REAL_S):
                if client := self._client:
                    await self._outbox.join()
                    await client.unsubscribe(UNUSED_TOPIC)

    async def _find_broker(self) -> None:
        with suppress(OSError), socket.create_connection((self._host, self._port), timeout=2):
            return
        missing = (
            f"{self.where}: no broker listens on {self.place}. Start one, such as `mosquitto -p {self._port}`"
        )
        if "tls_context" in self._options:
            raise InputError(f"{missing}, with TLS.")
        try:
            from amqtt.broker import Broker
        except ImportError:
            raise InputError(
                f"{missing}, or install predis-ems[demo] for the rig to bring its own."
            ) from None
        for name in ("amqtt", "transitions"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        anonymous = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        self._broker = Broker(
            {"listeners": {"default": {"type": "tcp", "bind": self.place}}, "plugins": anonymous}
        )
        await self._broker.start()

    async def _stay_connected(self) -> None:
        no_delay = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while True:
            try:
                async with (
                    aiomqtt.Client(
                        self._host, self._port, socket_options=[no_delay], **self._options
                    ) as client,
                    asyncio.TaskGroup() as group,
                ):
                    for topic in {topic for fake in self._fakes for topic in fake.topics}:
                        await client.subscribe(topic)
                    self._subscribed.set()
                    self._client = client
                    group.create_task(self._send_all(client))
                    async for message in client.messages:
                        self._hear(message)
            except* aiomqtt.MqttError:
                self._client = None
                await asyncio.sleep(0.5)

    async def _send_all(self, client: aiomqtt.Client) -> None:
        # In Python 3.11 `publish` can swallow a cancellation, and a task group cancels only once.
        task = asyncio.current_task()
        while task and not task.cancelling():
            message = await self._outbox.get()
            try:
                await client.publish(*message)
            finally:
                self._outbox.task_done()

    def _hear(self, message: aiomqtt.Message) -> None:
        if not self._plugged or self.line.drops():
            return
        payload = message.payload.decode(errors="replace") if isinstance(message.payload, bytes) else ""
        addressed = [fake for fake in self._fakes if any(map(message.topic.matches, fake.topics))]
        # A plug that is both a meter and an outlet answers once, after it has switched.
        addressed.sort(key=lambda fake: fake.wired.role == "meter")
        self._publish([answer for fake in addressed for answer in fake.hear(message.topic.value, payload)])

    def _publish(self, messages: Messages) -> None:
        for topic, payload in dict(messages).items() if self._plugged else ():
            self.line.send(partial(self._queue, topic), payload.encode(), framed=False)

    def _queue(self, topic: str, payload: bytes) -> None:
        with suppress(asyncio.QueueFull):  # the broker is away
            self._outbox.put_nowait((topic, payload))
