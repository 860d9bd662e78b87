"""Where the daemon keeps and shows what happened: history, InfluxDB and the live page."""

from ipaddress import ip_address
from typing import Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from ems.site.table import Name, Positive, Secret, Table


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class History(Table):
    keep_days: Positive = 400.0
    """How long readings, decisions, alarms and commands are kept."""
    keep_plans_days: Positive = 14.0
    """How long plans are kept. They are much larger."""


class Influx(Table):
    url: str
    """The server, as "http://localhost:8086"."""
    database: Name = "ems"
    """For the 1.x API, which is used unless `bucket` is set. It is created if it is missing."""
    username: Name | None = None
    """For the 1.x API."""
    password: Secret | None = None
    """That user's."""
    bucket: Name | None = None
    """Setting it chooses the v2 API."""
    org: Name = "-"
    """For the v2 API. Only InfluxDB 2 needs it."""
    token: Secret | None = None
    """For the v2 API."""

    @field_validator("url")
    @classmethod
    def _plain_url(cls, url: str) -> str:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError('this is not a server\'s address. Write it as "http://localhost:8086"')
        if parts.username or parts.query:
            raise ValueError("give only the server here. Use `username` and `password`, or `token`")
        return url.rstrip("/")

    @model_validator(mode="after")
    def _one_api(self) -> Self:
        others = {"database", "username", "password"} if self.bucket else {"org", "token"}
        if strays := sorted(others & self.model_fields_set):
            raise ValueError(
                f"`{strays[0]}` belongs to the other API. Use `bucket`, `org` and `token` for v2, "
                "or `database`, `username` and `password` for 1.x"
            )
        if (self.username is None) != (self.password is None):
            raise ValueError("`username` and `password` go together. Give both")
        return self


class Web(Table):
    host: Name = "127.0.0.1"
    """The address to listen on. Beyond loopback, every request needs the token."""
    port: int = Field(8080, strict=True, ge=1, le=65535)
    """The port."""
    token: Secret | None = None
    """Needed for commands. Default, on loopback only: a random one, in the state folder's `web.token`."""

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if self.token is None and not is_loopback(self.host):
            raise ValueError(
                f'{self.host} is open to others, so it needs a token. Add `token = {{ file = "..." }}`'
            )
        return self
