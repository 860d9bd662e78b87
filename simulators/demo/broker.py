"""The embedded MQTT broker, from the extra `demo`."""

import warnings
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.util import find_spec

HOST = "127.0.0.1"
HOW_TO_GET = "  Broker  none. Run `pip install 'predis-ems[demo]'`, or give --mqtt HOST:PORT."


def is_installed() -> bool:
    return find_spec("amqtt") is not None


@asynccontextmanager
async def embedded_broker(port: int) -> AsyncIterator[None]:
    """Anonymous, on loopback. It speaks MQTT 3.1.1 only."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        from amqtt.broker import Broker

        broker = Broker(
            {
                "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}},
                "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
            }
        )
    await broker.start()
    try:
        yield
    finally:
        await broker.shutdown()
