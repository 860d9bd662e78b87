"""The optional copy of the history in InfluxDB, or in any server that speaks its line protocol."""

from ems.service.influx.copy import InfluxCopy

__all__ = ["InfluxCopy"]
