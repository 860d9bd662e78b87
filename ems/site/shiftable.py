"""Loads that can wait: pumps, appliances, a car's charger."""

from collections.abc import Iterator
from math import ceil
from typing import TYPE_CHECKING, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, model_validator

from ems.devices import PowerControl, PowerMeter, Switch
from ems.models.schedule import DAY_MINUTES, occurrences
from ems.site.asset import STANDBY_SHARE, MeteredAsset, ShedRank, Traits
from ems.site.table import DwellMinutes, NonNegative, Number, Period, Positive
from ems.site.wiring import Device

if TYPE_CHECKING:
    from ems.site.schema import Site


class Shiftable(MeteredAsset):
    kind = "shiftable"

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
    def traits(self) -> Traits:
        return Traits(
            label="Shiftable",
            colour="grid",
            rating_w=self.power_w,
            least_w=self.min_power_w if self.modulating else self.power_w,
            min_off_s=60 * self.min_off_minutes,
            standby_w=STANDBY_SHARE * self.power_w,
            switchable=True,
            shed_rank=ShedRank.DEFERRABLE_LOAD,
            priority=self.priority,
            deferrable=True,
            window_need_wh=self.need_wh,
            timing_matters=True,
            needs_equal_steps=True,
            roles={"meter": PowerMeter, "outlet": Switch, "control": PowerControl},
            safe_state=self.safe_state,
            simulated_roles=("meter", "control"),
            on_setpoint_w=self.power_w,
            unmanaged_setpoint_w=self.power_w,
        )

    def warnings(self, site: "Site") -> Iterator[str]:
        step = site.control.step_minutes
        whole_steps = min((w.from_ + w.daily.minutes) // step - ceil(w.from_ / step) for w in self.windows)
        if self.need_wh > self.power_w * whole_steps * step / 60 + 1e-6:
            yield f"'{self.name}' will miss deadlines: a window has too few whole control steps for it."

    @property
    def need_wh(self) -> float:
        return self.energy_wh or self.power_w * (self.run_minutes or 0.0) / 60

    def windows_s(self, zone: ZoneInfo, start_s: float, end_s: float) -> list[tuple[float, float]]:
        return sorted(
            span for window in self.windows for span in occurrences(window.daily, zone, start_s, end_s)
        )
