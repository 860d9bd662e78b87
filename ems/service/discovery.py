"""Asks one link what it has. Each driver's way of asking is in the entry-point group `ems.discovery`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from yarl import URL

from ems.clock import SystemClock
from ems.devices import DriverContext
from ems.errors import InputError
from ems.service.hardware.wiring import make_driver
from ems.site.wiring import LinkTable

ADDRESSES = "modbus://HOST, bacnet://HOST, mqtt://HOST, p1://HOST:PORT, or Home Assistant's http://HOST:8123"


@dataclass(frozen=True)
class Query:
    address: Mapping[str, Any] = field(default_factory=dict)
    """The device keys that choose what to ask, such as a Modbus `unit`."""
    listen_s: float = 12.0
    """Long enough for a device that reports every ten seconds."""


@dataclass(frozen=True)
class Found:
    label: str
    """Its name and its reading, in its own words."""
    roles: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """For each role that it could fill, the device's keys but `link`."""


def link_at(address: str, login: Mapping[str, Any]) -> LinkTable:
    """The link that an address stands for. `login` has more of its keys."""
    try:
        url = URL(address)
        host, port = url.host, url.explicit_port
    except ValueError:
        host = None
    if not host or url.user or url.password:
        raise InputError(f"This is not an address, or it holds a login. Write {ADDRESSES}.")
    place: dict[str, Any] = {"host": host} | ({"port": port} if port else {})
    known: dict[str, tuple[str, dict[str, Any]]] = {
        "modbus": ("modbus", place),
        "bacnet": ("bacnet", place),
        "mqtt": ("mqtt", place),
        "mqtts": ("mqtt", place | {"tls": True}),
        "p1": ("p1", {"port": str(url.with_scheme("socket").origin())}),
        **dict.fromkeys(("http", "https", "ws", "wss"), ("home-assistant", {"url": address})),
    }
    if url.scheme not in known:
        raise InputError(f"{url.scheme}:// is not known. Write {ADDRESSES}.")
    driver, keys = known[url.scheme]
    if driver != "home-assistant" and url.path.strip("/"):
        raise InputError(f"Give one host, with no {url.path[:40]}. No network is scanned.")
    if driver == "home-assistant" and "token" not in login:
        raise InputError("Home Assistant needs a long-lived access token. Give --token-file.")
    return LinkTable.model_validate({"name": driver, "driver": driver, **keys, **login})


async def discover(link: LinkTable, folder: Path, query: Query) -> list[Found]:
    """Raises `DeviceError` if it does not answer."""
    askers = entry_points(group="ems.discovery")
    if link.driver not in askers.names:
        able = ", ".join(sorted(askers.names))
        raise InputError(f"The driver '{link.driver}' cannot list its devices. Those that can: {able}.")
    driver = make_driver(link, DriverContext(link.name, SystemClock(), folder, read_only=True))
    await driver.start()
    try:
        return await askers[link.driver].load()(driver, query)
    finally:
        await driver.close()
