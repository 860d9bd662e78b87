"""The optional copy of the history in InfluxDB, or in any server that speaks its line protocol."""

from ems.service.daemon import Daemon
from ems.service.history import History
from ems.service.influx.copy import InfluxCopy

__all__ = ["attach_influx"]


def attach_influx(daemon: Daemon, history: History) -> None:
    if daemon.site.influx:
        daemon.services.append(InfluxCopy(daemon, daemon.site.influx, history).keep)
