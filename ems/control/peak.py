"""The month's highest import, on which a demand charge is due."""

from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo


@dataclass
class MonthPeak:
    """Of the import that each cycle left the building with."""

    month: str = ""
    peak_w: float = 0.0

    def note(self, time_s: float, import_w: float, zone: ZoneInfo) -> None:
        month = datetime.fromtimestamp(time_s, zone).strftime("%Y-%m")
        self.peak_w = max(self.peak_w if month == self.month else 0.0, import_w, 0.0)
        self.month = month
