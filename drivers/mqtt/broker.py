"""The connection to a broker."""

import contextlib
import logging
import socket
import ssl
import time
from collections.abc import Callable
from typing import Self

import aiomqtt
from pydantic import Field, model_validator

from drivers.link import Link, LinkSettings, PortNumber, reveal
from ems.devices import DeviceError, DriverContext
from ems.site.table import Secret, SitePath

KEEPALIVE_S = 15
MOST_QUEUED = 10_000
BAD_LOGIN = (4, 5, 134, 135)

# The client warns whenever a few commands are on their way together, which is normal here.
_client_log = logging.getLogger(f"{__name__}.client")
_client_log.setLevel(logging.CRITICAL)


class BrokerSettings(LinkSettings):
    host: str = Field("127.0.0.1", min_length=1)
    port: PortNumber | None = None
    username: str | None = None
    password: Secret | None = None
    tls: bool = False
    ca_file: SitePath | None = None

    @model_validator(mode="after")
    def _has_a_user(self) -> Self:
        if self.password and not self.username:
            raise ValueError("`password` needs a `username`")
        return self


class Broker(Link):
    def __init__(self, settings: BrokerSettings, context: DriverContext) -> None:
        super().__init__(settings, context)
        self._settings = settings
        self._uses_tls = bool(settings.tls or settings.ca_file)
        self._port = settings.port or (8883 if self._uses_tls else 1883)
        self._listeners: dict[str, list[Callable[[bytes, bool], None]]] = {}
        self._client: aiomqtt.Client | None = None
        self.connected_at_s = 0.0
        """On the monotonic clock."""

    def listen(self, topic: str, listener: Callable[[bytes, bool], None]) -> None:
        """The listener gets each payload, and whether it is a retained one."""
        self._listeners.setdefault(topic, []).append(listener)
        if self._client:
            self.spawn(self._subscribe_late(self._client, topic))

    async def _subscribe_late(self, client: aiomqtt.Client, topic: str) -> None:
        # If the connection has just failed, the next one subscribes to everything.
        with contextlib.suppress(aiomqtt.MqttError):
            await client.subscribe(topic)

    async def publish(self, topic: str, payload: str) -> None:
        """Never retained, and never queued for a later connection: a late command is a wrong one."""
        await self.ready()
        try:
            if self._client is None:
                raise aiomqtt.MqttError("not connected")
            await self._client.publish(topic, payload, qos=1, timeout=self.timeout_s)
        except aiomqtt.MqttError as error:
            raise DeviceError(f"The broker did not take a message ({error}). Check the network.") from None

    async def _serve(self) -> None:
        try:
            async with self.new_client() as client:
                self._client = client
                if self._listeners:
                    await client.subscribe([(topic, 0) for topic in self._listeners])
                self.connected_at_s = time.monotonic()
                self._mark_up()
                async for message in client.messages:
                    for listener in self._listeners.get(message.topic.value, ()):
                        listener(message.payload, message.retain)
        except (aiomqtt.MqttError, UnicodeError) as error:
            is_login = isinstance(error, aiomqtt.MqttCodeError) and error.rc in BAD_LOGIN
            keys = (
                "`username` and `password`"
                if is_login
                else "that it runs, `host`, `port`, `tls` and `ca_file`"
            )
            raise DeviceError(
                f"the broker {self._settings.host}:{self._port}: {error}. Check {keys}."
            ) from None
        finally:
            self._client = None

    def new_client(self) -> aiomqtt.Client:
        own = self._settings
        try:
            tls = ssl.create_default_context(cafile=own.ca_file) if self._uses_tls else None
        except OSError as error:
            raise DeviceError(f"{own.ca_file} is not a readable PEM certificate ({error}).") from None
        return aiomqtt.Client(
            own.host,
            self._port,
            username=own.username,
            password=reveal(own.password) if own.password else None,
            tls_context=tls,
            timeout=max(self.timeout_s, 2),
            keepalive=KEEPALIVE_S,
            max_queued_incoming_messages=MOST_QUEUED,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_client_log,
        )
