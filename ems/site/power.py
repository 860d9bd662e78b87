"""The grid connection, PV arrays and uncontrolled loads."""

from typing import Literal, Self

from pydantic import Field, model_validator

from ems.devices import PowerControl, PowerMeter, Switch
from ems.site.asset import MeteredAsset, ShedRank, Traits
from ems.site.sources import PvForecast, SeriesFile
from ems.site.table import Efficiency, NonNegative, Number, Positive, Table
from ems.site.wiring import Device

LOAD_STANDBY_W = 10.0
NO_CEILING_W = 1e6


class Grid(Table):
    import_limit_w: NonNegative | None = None
    """Most power that may be drawn."""
    export_limit_w: NonNegative | None = None
    """Most power that may be fed in. Export beyond it is not paid for."""
    limit_a: Positive | None = None
    """The main fuse: most current on each phase, either way."""
    voltage_v: Number = Field(default=230.0, ge=50, le=100_000)
    """Phase to neutral."""
    phases: int = Field(default=3, strict=True, ge=1, le=3)
    """An asset is taken to load all the phases of its circuit alike."""
    series: SeriesFile | None = None
    """The connection's measured past: import less export. A load with `rest = true` is worked out from it."""
    co2: SeriesFile | None = None
    """The grid's carbon intensity in g/kWh, for the objective `co2`."""
    meter: Device | None = None
    """The meter at the connection, positive on import."""


class Pv(MeteredAsset):
    kind = "pv"

    peak_w: Positive | None = None
    """Rated power. With `[weather]`, it gives the production."""
    tilt_deg: Number = Field(30.0, ge=0, le=90)
    """From horizontal."""
    azimuth_deg: Number = Field(180.0, ge=0, le=360)
    """Clockwise from north: 180 is south."""
    system_efficiency: Efficiency = 0.9
    """Share left after the inverter, wiring and dirt."""
    series: SeriesFile | None = None
    """Measured production, in place of `peak_w`."""
    forecast: PvForecast | None = None
    """A live forecast of this array."""
    curtailable: bool = False
    """Whether its output can be turned down."""
    control: Device | None = None
    """The inverter that takes the ceiling."""

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if (self.peak_w is None) == (self.series is None):
            raise ValueError("give either `peak_w` or `series`")
        return self

    @property
    def traits(self) -> Traits:
        return Traits(
            label="Solar",
            colour="pv",
            rating_w=self.peak_w or 0.0,
            produces=True,
            roles={"meter": PowerMeter, "control": PowerControl},
            simulated_roles=("meter", "control") if self.curtailable else ("meter",),
            on_setpoint_w=self.peak_w or NO_CEILING_W,
            unmanaged_setpoint_w=self.peak_w or NO_CEILING_W,
            series=self.series,
        )


class GeneratedLoad(Table):
    profile: Literal["home", "office", "constant"]
    """The shape of the day."""
    mean_w: NonNegative
    """Its mean power."""


class Load(MeteredAsset):
    kind = "load"

    series: SeriesFile | None = None
    """Measured consumption. A live site may have only a `meter`, and learns from it."""
    generated: GeneratedLoad | None = None
    """A made-up consumption, for demos."""
    rest: bool = False
    """Whether it is what the grid meter shows beyond the other assets. `grid.series` gives its past."""
    sheddable: bool = False
    """Whether it may be cut to stay under the grid limit."""
    priority: int = 0
    """At the grid limit, the lowest is shed first."""
    outlet: Device | None = None
    """The switch that sheds it."""
    safe_state: Literal["on", "off", "keep"] = "on"
    """Its outlet when the daemon stops."""

    @model_validator(mode="after")
    def _has_origin(self) -> Self:
        if (self.series and self.generated) or not (self.series or self.generated or self.meter or self.rest):
            raise ValueError("give `series` or `generated` (not both), a `meter`, or `rest = true`")
        return self

    @property
    def traits(self) -> Traits:
        return Traits(
            label="Load",
            standby_w=LOAD_STANDBY_W,
            switchable=self.sheddable,
            shed_rank=ShedRank.PLAIN_LOAD if self.sheddable else None,
            priority=self.priority,
            roles={"meter": PowerMeter, "outlet": Switch},
            safe_state=self.safe_state,
            simulated_roles=("meter", "outlet") if self.sheddable else ("meter",),
            series=self.series,
            other_origin="generated" if self.generated else "its meter",
        )
