"""The latest that is known of one laptop."""

import asyncio

from drivers.battery_reports.export import read_export
from drivers.battery_reports.formats import ExportError
from ems.devices import BatteryReport, Reading


class Inbox:
    def __init__(self) -> None:
        self.latest: Reading[BatteryReport] | None = None
        self.problem: str | None = None
        self.filled = asyncio.Event()
        self._event: tuple[str | None, BatteryReport] | None = None

    def take(self, raw: bytes, time_s: float, source: str) -> bool:
        """Keep a report. If it cannot be read, the last good one stays, and `problem` says why."""
        try:
            export = read_export(raw)
        except ExportError as error:
            self.problem = f"{source} cannot be read: {error}."
            return False
        # A log whose last event has been seen before is no news, however often it is sent.
        if export.event_time is None or (export.event_time, export.report) != self._event:
            self.latest = Reading(export.report, time_s)
        self._event, self.problem = (export.event_time, export.report), None
        self.filled.set()
        return True
