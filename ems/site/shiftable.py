"""Loads that can wait: pumps, appliances, a car's charger."""

from typing import Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, model_validator

from ems.models.schedule import DAY_MINUTES, occurrences
from ems.site.power import Asset
from ems.site.table import DwellMinutes, NonNegative, Number, Period, Positive
from ems.site.wiring import Device


class Shiftable(Asset):
    power_w: Positive
    """Its power when on, or the most if it modulates."""
    energy_wh: Positive | None = None
    """Energy needed in each window."""
    run_minutes: Number | None = Field(None, ge=1, le=DAY_MINUTES)
    """In place of `energy_wh`: one run in each window, never interrupted."""
    windows: tuple[Period, ...] = Field(min_length=1)
    """When it may run. Each window's end is a deadline."""
    modulating: bool = False
    """Whether it takes any power up to `power_w`."""
    min_power_w: NonNegative = 0.0
    """Least power of a modulating load that is on, such as a car's 6 A."""
    min_on_minutes: DwellMinutes = 0.0
    """Shortest run."""
    min_off_minutes: DwellMinutes = 0.0
    """Shortest rest."""
    priority: int = 0
    """At the grid limit, the lowest is shed first."""
    outlet: Device | None = None
    """Its switch."""
    control: Device | None = None
    """What takes a modulating set-point."""
    safe_state: Literal["keep", "on", "off", "release"] = "keep"
    """When the daemon stops."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.energy_wh is None) == (self.run_minutes is None):
            raise ValueError("give either `energy_wh` or `run_minutes`")
        if self.modulating and (self.run_minutes or (self.outlet and not self.control)):
            raise ValueError("a fixed run or a plain outlet cannot modulate. Remove `modulating`")
        if self.min_power_w > self.power_w:
            raise ValueError("min_power_w is above power_w. Lower it")
        minutes = [
            (day * DAY_MINUTES + window.from_ + minute) % (7 * DAY_MINUTES)
            for window in self.windows
            for day in window.days
            for minute in range(window.daily.minutes)
        ]
        if len(set(minutes)) < len(minutes):
            raise ValueError("two windows overlap. Join them, or make two loads")
        return self

    @property
    def need_wh(self) -> float:
        return self.energy_wh or self.power_w * (self.run_minutes or 0.0) / 60

    def windows_s(self, zone: ZoneInfo, start_s: float, end_s: float) -> list[tuple[float, float]]:
        """The whole windows that touch [start, end), in order."""
        return sorted(
            span for window in self.windows for span in occurrences(window.daily, zone, start_s, end_s)
        )
