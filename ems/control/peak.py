"""The month's highest import, on which a demand charge is due."""

from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo


def _month(time_s: float, zone: ZoneInfo) -> str:
    return datetime.fromtimestamp(time_s, zone).strftime("%Y-%m")


@dataclass
class MonthPeak:
    """Of the import that each cycle left the building with."""

    month: str = ""
    peak_w: float = 0.0

    def paid_w(self, time_s: float, zone: ZoneInfo) -> float:
        """The peak so far in the month of that time."""
        return self.peak_w if _month(time_s, zone) == self.month else 0.0

    def note(self, time_s: float, import_w: float, zone: ZoneInfo) -> None:
        self.peak_w, self.month = max(self.paid_w(time_s, zone), import_w), _month(time_s, zone)
