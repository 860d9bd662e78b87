"""How to connect to the operators' broker."""

import asyncio
import logging
import secrets
import socket
import ssl
from collections import deque
from typing import Any, TypeVar

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from ems.errors import InputError
from ems.service.mqtt.client import WatchfulClient
from ems.site.service import Mqtt, host_and_port

T = TypeVar("T")

KEEPALIVE_S, TIMEOUT_S = 20, 10.0
CLUSTER_KEEPALIVE_S = 8
"""A node that falls silent is left after twice this, since there is another to go to."""
MOST_QUEUED, MOST_PACKET_BYTES = 2000, 2**20
BAD_LOGIN = (4, 5, 134, 135)

# The client warns whenever a few messages are on their way together, which is normal here.
_client_log = logging.getLogger(f"{__name__}.client")
_client_log.setLevel(logging.CRITICAL)


class NewestKept(asyncio.Queue[T]):
    """When full it drops the oldest, so that whatever follows a flood gets through."""

    def put_nowait(self, item: T) -> None:
        if self.full():
            self.get_nowait()
        super().put_nowait(item)


class BrokerAccess:
    """The constructor reads the password and the certificate, raising `InputError`, and opens nothing."""

    def __init__(self, settings: Mqtt, login: tuple[str, str | None] | None = None) -> None:
        self.settings, self._tls = settings, None
        if settings.tls or settings.ca_file:
            try:
                self._tls = ssl.create_default_context(cafile=settings.ca_file)
            except OSError as error:
                raise InputError(
                    f"mqtt.ca_file: {settings.ca_file} is not a readable PEM certificate ({error.strerror})."
                ) from None
        self._addresses = deque(settings.addresses)
        self._login = login or (settings.username, settings.password.reveal() if settings.password else None)

    def __str__(self) -> str:
        host, port = self._addresses[0]
        return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"

    @property
    def node_count(self) -> int:
        return len(self._addresses)

    @property
    def subscription_qos(self) -> int:
        """A cluster keeps QoS 1 subscriptions in shared storage, which fails while it elects a leader.

        No session outlives its connection, so QoS 0 loses little, and senders repeat an unanswered id.
        """
        return int(self.node_count == 1)

    def next_node(self) -> None:
        """From now on clients go to the next broker of the list, and after the last to the first."""
        self._addresses.rotate(-1)

    def client(self, version: str, will: aiomqtt.Will | None = None) -> WatchfulClient:
        """With a `will` it is the daemon's, which has no use for large messages."""
        options: dict[str, Any] = {}
        if version == "5":
            options = {"protocol": aiomqtt.ProtocolVersion.V5, "properties": Properties(PacketTypes.CONNECT)}
            if will:
                options["properties"].MaximumPacketSize = MOST_PACKET_BYTES
        return WatchfulClient(
            *self._addresses[0],
            # Two clients with one identifier would evict each other.
            identifier=f"ems-{secrets.token_hex(8)}",
            username=self._login[0],
            password=self._login[1],
            tls_context=self._tls,
            will=will,
            timeout=TIMEOUT_S,
            keepalive=KEEPALIVE_S if self.node_count == 1 else CLUSTER_KEEPALIVE_S,
            queue_type=NewestKept,
            max_queued_incoming_messages=MOST_QUEUED,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_client_log,
            **options,
        )

    def explain(self, error: Exception) -> str:
        if refused_login(error):
            return f"The MQTT broker {self} refuses the login. Check the user and the password."
        return f"No link to the MQTT broker {self} ({error}). Check that it runs, its address, and TLS."


def refused_login(error: Exception) -> bool:
    return isinstance(error, aiomqtt.MqttCodeError) and error.rc in BAD_LOGIN


def settings_at(address: str, others: Mqtt | None = None) -> Mqtt:
    """From a command line's HOST:PORT. The login and TLS stay as in `others`."""
    try:
        host, port = host_and_port(address)
    except ValueError:
        raise InputError("--mqtt: write the broker as HOST:PORT, such as 127.0.0.1:1883.") from None
    return (others or Mqtt(port=None)).model_copy(update={"host": host, "port": port})
