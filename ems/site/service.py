"""How operators reach the daemon: MQTT, and notifications."""

from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ems.site.table import Positive, Secret, SitePath, Table


def _topic_prefix(prefix: str) -> str:
    if not prefix.isprintable() or set(prefix) & set("+#$") or not prefix.strip("/"):
        raise ValueError(f"{prefix!r} cannot start a topic. Write it with no '+', '#' or '$'")
    return prefix.strip("/")


def _host(host: str) -> str:
    if not host.isprintable() or not host or set(host) & set("/ @") or host.count(":") == 1:
        raise ValueError('write only a name or an address, such as "broker.lan". The port has its own key')
    return host


def host_and_port(address: str) -> tuple[str, int | None]:
    """Of "broker.lan", "broker.lan:1883" or "[::1]:1883"."""
    try:
        parts = urlsplit(f"//{address.removeprefix('mqtt://')}")
        if parts.path or parts.username or parts.port == 0:
            raise ValueError
        return _host(parts.hostname or ""), parts.port
    except ValueError:
        raise ValueError('write each broker as HOST or HOST:PORT, such as "node1.lan:1883"') from None


def _hosts(given: Any) -> Any:
    if isinstance(given, str):
        return _host(given)
    if not (isinstance(given, list | tuple) and given and all(isinstance(each, str) for each in given)):
        raise ValueError('write a name, or a list such as ["node1.lan", "node2.lan:1884"]')
    for each in given:
        host_and_port(each)
    return given


def http_address(url: str) -> str:
    # The message leaves the address out, as it may hold a secret.
    parts = urlsplit(url.strip())
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ValueError("this is not a web address. Start it with https://")
    return url.strip()


def _address_or_secret(given: Any) -> Any:
    return http_address(given) if isinstance(given, str) else given


Address = Annotated[str | Secret, BeforeValidator(_address_or_secret)]
Version = Annotated[Literal["3.1.1", "5"], BeforeValidator(str)]


class Mqtt(Table):
    host: Annotated[str | tuple[str, ...], BeforeValidator(_hosts)] = "127.0.0.1"
    """The broker. For a cluster, a list of its nodes as "HOST" or "HOST:PORT", which are tried in turn."""
    port: int | None = Field(None, strict=True, ge=1, le=65535)
    """Its port. Default: 1883, or 8883 with TLS."""
    username: str | None = None
    """The daemon's login."""
    password: Secret | None = None
    """Its password."""
    tls: bool = False
    """Encrypt, and check the broker's certificate against the system's authorities."""
    ca_file: SitePath | None = None
    """Your own authority's certificate, as PEM. It turns TLS on."""
    version: Version | None = None
    """The protocol: "3.1.1" or "5". Default: 5 if the broker speaks it."""
    home_assistant: bool = True
    """Announce sensors and controls to Home Assistant."""
    discovery_prefix: Annotated[str, AfterValidator(_topic_prefix)] = "homeassistant"
    """Where Home Assistant looks for them."""

    @property
    def addresses(self) -> tuple[tuple[str, int], ...]:
        """Each broker's host and port."""
        usual_port = self.port or (8883 if self.tls or self.ca_file else 1883)
        given = [(self.host, None)] if isinstance(self.host, str) else map(host_and_port, self.host)
        return tuple(dict.fromkeys((host, port or usual_port) for host, port in given))

    @model_validator(mode="after")
    def _has_a_user(self) -> Self:
        if self.password and not self.username:
            raise ValueError("`password` needs a `username`. Add it")
        return self


class Notify(Table):
    webhook_url: Address | None = None
    """Each alarm is posted here as JSON, when it is raised, acknowledged and cleared. It may be a secret."""
    heartbeat_url: Address | None = None
    """Fetched regularly while the cycle makes progress, so that a monitor notices a dead server."""
    heartbeat_minutes: Positive = 5.0
    """Time between heartbeats."""
