"""An operator, who sends commands as `ems ctl` does and looks at the page."""

import asyncio
from typing import Any

import aiohttp

from benchmarks.service.processes import PATIENCE_S
from ems.service.mqtt.broker import BrokerAccess
from ems.service.mqtt.remote import NoAnswerError, ask
from ems.service.mqtt.topics import Topics
from ems.site import Site


async def send(site: Site, command: dict[str, Any] | None) -> dict[str, Any]:
    """The reply, or an empty one if none comes. With no command, the published state."""
    assert site.mqtt
    try:
        return await ask(BrokerAccess(site.mqtt), Topics(site.name), command, PATIENCE_S)
    except NoAnswerError:
        return {}


async def back_online(site: Site, seconds: float = PATIENCE_S) -> None:
    async with asyncio.timeout(seconds):
        while "time" not in await send(site, None):
            await asyncio.sleep(0.05)


async def look(site: Site) -> None:
    """Fetches all that a browser and a monitor would."""
    assert site.web
    async with aiohttp.ClientSession(f"http://{site.web.host}:{site.web.port}") as session:
        for path in ("/", "/api/state", "/metrics"):
            async with session.get(path, raise_for_status=True) as response:
                await response.read()
