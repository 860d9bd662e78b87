"""Where the daemon keeps and shows what happened: history, InfluxDB and the live page."""

from ems.site.table import Positive, Table


class History(Table):
    keep_days: Positive = 400
    """How long readings are kept."""


class Influx(Table):
    url: str
    """The server."""


class Web(Table):
    host: str = "127.0.0.1"
    """The address to listen on."""
    port: int = 8080
    """The port."""
