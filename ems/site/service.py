"""How operators reach the daemon: MQTT, and notifications."""

from ems.site.table import Table


class Mqtt(Table):
    host: str = "127.0.0.1"
    """The broker."""
    port: int = 1883
    """Its port."""


class Notify(Table):
    webhook_url: str | None = None
    """Each alarm is posted here as JSON."""
