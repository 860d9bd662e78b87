"""Links and device addresses. Each driver validates its own keys."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple, get_args

from pydantic import ConfigDict

from ems.site.table import Name, Table

Role = Literal["meter", "sensor", "outlet", "control", "thermostat", "block", "boost"]
ROLES: tuple[Role, ...] = get_args(Role)
SG_READY_ROLES: tuple[Role, ...] = ("block", "boost")


class DriverTable(Table):
    model_config = ConfigDict(extra="allow")

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class LinkTable(DriverTable):
    """A radio, a bus or a broker. Its other keys depend on the driver."""

    name: Name
    """What devices call it."""
    driver: str
    """The driver's name."""


class Device(DriverTable):
    """A device on a link. Its other keys are its address, and depend on the driver."""

    link: str
    """The name of a `[[link]]`."""


class Wired(NamedTuple):
    """One device of the site. `owner` is the name of an asset or of one of its members, or "grid"."""

    owner: str
    role: Role
    device: Device


def devices_of(owner: str, table: Table) -> Iterator[Wired]:
    """Those of the table's keys that are named after a role, and are given."""
    for role in ROLES:
        if device := getattr(table, role, None):
            yield Wired(owner, role, device)
