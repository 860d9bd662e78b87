"""Having a plug come on after a mains cut, whichever attribute its maker uses for that."""

import logging
from collections.abc import Awaitable, Callable

from drivers.xbee import zcl

# The standard's StartUpOnOff, and then Tuya's own. In both, 1 is on.
ATTRIBUTES, ON = (0x4003, 0x8002), 1
ADVICE = "It cannot be set to come on after a mains cut, and may stay off until the daemon switches it."

log = logging.getLogger(__name__)


class StartUp:
    """`request` is to the plug's On/Off cluster."""

    def __init__(
        self, name: str, request: Callable[[zcl.Frame], Awaitable[zcl.Frame]], count: Callable[[str], None]
    ) -> None:
        self._name, self._request, self._count = name, request, count

    async def set_on(self) -> None:
        present = await self._read()
        if ON in present.values():
            return
        # A plug that shows neither may still take a write.
        for attribute in present or ATTRIBUTES:
            self._count(f"{attribute:04X}")
            if zcl.is_written(await self._request(zcl.write_enum8(attribute, ON))):
                return
        log.warning("%s: %s", self._name, ADVICE)

    async def advice(self) -> str | None:
        return None if await self._read() else ADVICE

    async def _read(self) -> dict[int, float | None]:
        return zcl.attributes(await self._request(zcl.read(*ATTRIBUTES)))
