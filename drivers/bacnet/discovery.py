"""The objects of one controller."""

import asyncio
import re
from collections.abc import Mapping
from typing import Any

from drivers.bacnet.network import REQUESTS_AT_ONCE, Controller, Network, RefusalError
from drivers.bacnet.point import unit_symbol
from drivers.bacnet.settings import TYPES, ObjectDeviceSettings
from drivers.discovery import address_keys, measuring_roles, setting_roles
from drivers.link import device_settings
from ems.devices import DeviceError
from ems.service.discovery import Found, Query

MOST_OBJECTS = 10_000


async def discover(link: Network, query: Query) -> list[Found]:
    route = address_keys(query, "network", "mac")
    own = device_settings(ObjectDeviceSettings, {"object": "analog-input,0", **route}, link.context)
    controller = Controller(link.settings.host, link.settings.port, own.network, own.mac)
    device = _named(await link.identify(controller))
    # A long list does not fit one reply, so it is read entry by entry.
    count = await link.read(controller, device, "object-list", 0)
    if count > MOST_OBJECTS:
        raise DeviceError(
            f"{controller} has {count} objects, over {MOST_OBJECTS}. Use its own list of points."
        )
    found = [Found(f"{await link.read(controller, device, 'object-name')} ({device}) has {count} objects")]

    async def entry(index: int) -> Found | None:
        target = _named(await link.read(controller, device, "object-list", index))
        return await _describe(link, controller, target, route) if target.split(",")[0] in TYPES else None

    for first in range(1, count + 1, REQUESTS_AT_ONCE):
        indices = range(first, min(first + REQUESTS_AT_ONCE, count + 1))
        found += filter(None, await asyncio.gather(*map(entry, indices)))
    return found


def _named(identifier: Any) -> str:
    return f"{identifier[0]},{identifier[1]}"


async def _describe(link: Network, controller: Controller, target: str, route: Mapping[str, Any]) -> Found:
    try:
        name = await link.read(controller, target, "object-name")
        value = await link.read(controller, target, "present-value")
        unit = unit_symbol(await link.read_optional(controller, target, "units"))
    except RefusalError as refusal:
        return Found(str(refusal))
    roles: dict[str, Mapping[str, Any]] = {}
    if target.startswith("binary") and "input" not in target:
        roles["outlet"] = {"switch": target}
    if "output" not in target:
        roles |= measuring_roles(unit, target, is_charge=bool(re.search("(?i)soc|charge|batt", name)))
    if "input" not in target:
        roles |= setting_roles(unit, target)
    if "thermostat" in roles and re.search("(?i)cool|clg", name):
        roles["thermostat"] = {"cooling": target}
    reading = f"{value:g}" if isinstance(value, float) else str(value)
    label = f"{name} ({target}): {reading} {unit or ''}".strip()
    return Found(label, {role: {**route, **keys} for role, keys in roles.items()})
