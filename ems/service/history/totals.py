"""The totals of every day. They are kept for good, and in memory, as ten years take only a few megabytes."""

from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from ems.service.history.sums import METERS, Sums, combined, total

VERSION = 1
MONTH, YEAR = len("2025-03"), len("2025")
# A clock that has lost its time starts in 1970, and must not stretch the history back to then.
FIRST_DAY = "2000-01-01"


class Totals:
    """A period is a local day, month or year, as "2025-03-10", "2025-03" or "2025", or else "all"."""

    def __init__(self, zone: ZoneInfo, days: Mapping[str, Sums], save: Callable[[str, Sums], None]) -> None:
        self._zone, self._days, self._save = zone, dict(days), save
        self.meters = dict.fromkeys(METERS, 0.0)
        """Counters that only rise."""
        self._months: dict[str, Sums] = {}
        for day, sums in days.items():
            self._add_to_month(day, sums)

    def _add_to_month(self, day: str, sums: Sums) -> None:
        self._months[day[:MONTH]] = combined(self._months.get(day[:MONTH], {}), sums)

    def day_of(self, time_s: float, back: int = 0) -> str:
        return (datetime.fromtimestamp(time_s, self._zone).date() - timedelta(days=back)).isoformat()

    @property
    def first_day(self) -> str | None:
        return min(self._days, default=None)

    def add(self, time_s: float, gains: Sums) -> None:
        self.meters = {key: kwh + gains.get(key, 0.0) for key, kwh in self.meters.items()}
        if (day := self.day_of(time_s)) < FIRST_DAY:
            return
        if day not in self._days:
            gains = {**gains, "days": 1}
        self._days[day] = combined(self._days.get(day, {}), gains)
        self._add_to_month(day, gains)
        self._save(day, self._days[day])

    def of(self, period: str) -> Sums:
        if period == "all" or len(period) == YEAR:
            return total(self.parts(period).values())
        return (self._months if len(period) == MONTH else self._days).get(period, {})

    def parts(self, period: str) -> dict[str, Sums]:
        """The years of all, the months of a year, or the days of a month, in order."""
        if period == "all":
            return {year: self.of(year) for year in sorted({month[:YEAR] for month in self._months})}
        within = self._months if len(period) == YEAR else self._days
        return {part: within[part] for part in sorted(key for key in within if key.startswith(f"{period}-"))}

    def over(self, days: int, now_s: float) -> Sums:
        """The last local days, today included."""
        return total(self.of(self.day_of(now_s, back)) for back in range(days))

    def memory(self) -> dict[str, Any]:
        """The days have a table of their own. The empty key lets release 0.1 still read the counters."""
        return {"version": VERSION, "meters": self.meters, "days": {}}

    def restore(self, memory: Mapping[str, Any]) -> None:
        if memory["version"] != VERSION:
            raise ValueError(f"they are of version {memory['version']}")
        self.meters = {key: float(memory["meters"][key]) for key in METERS}
