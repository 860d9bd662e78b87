"""Links and device addresses. Each driver validates its own keys."""

from typing import Any

from pydantic import ConfigDict

from ems.site.table import Name, Table


class DriverTable(Table):
    model_config = ConfigDict(extra="allow")

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class Link(DriverTable):
    """A radio, a bus or a broker. Its other keys depend on the driver."""

    name: Name
    """What devices call it."""
    driver: str
    """The driver's name."""


class Device(DriverTable):
    """A device on a link. Its other keys are its address, and depend on the driver."""

    link: str
    """The name of a `[[link]]`."""
