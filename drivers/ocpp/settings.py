"""The keys of an OCPP link and of its chargers."""

import ipaddress
from typing import Literal, Self

from pydantic import Field, model_validator

from drivers.link import LinkSettings, PortNumber
from ems.site.table import NonNegative, Number, Positive, Secret, SitePath, Table

SHORTEST_REVERT_S = 15


class ServerSettings(LinkSettings):
    host: str = Field("127.0.0.1", min_length=1)
    port: PortNumber = 9000
    cert_file: SitePath | None = None
    key_file: SitePath | None = None
    cards: tuple[str, ...] | None = None
    report_s: int = Field(10, ge=1, le=300)
    revert_s: NonNegative = 300
    timeout_s: Positive = 20

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("`key_file` needs a `cert_file`")
        if 0 < self.revert_s < SHORTEST_REVERT_S:
            raise ValueError(f"`revert_s` is too short to keep renewed. Give {SHORTEST_REVERT_S} or more")
        return self


class ChargerSettings(Table):
    id: str = Field(pattern=r"^[^/:?#\x00-\x1f]{1,48}$")
    connector: int = Field(1, ge=1, le=100)
    password: Secret | None = None
    min_a: Number = Field(6, ge=0, le=80)
    wake_s: Number = Field(0, ge=0, le=300)
    auto_start: bool = False
    relative: bool | None = None
    rate_unit: Literal["A", "W"] | None = None
    phases: Literal[1, 2, 3] = 3
    voltage_v: Number = Field(230, ge=90, le=500)
    currents: bool = True
