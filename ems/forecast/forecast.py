"""What a forecast is, and what a forecaster does."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ems.feeds.inputs import Inputs
from ems.forecast.sessions import SessionForecast
from ems.models.sessions import Session
from ems.series import HOUR_S, Bools, Floats

BAND_QUANTILES = (0.1, 0.9)


@dataclass(frozen=True, eq=False)
class Usage:
    """A fleet's timetable."""

    in_use: Floats
    """Mean number of laptops that are booked."""
    load_w: float
    """What one laptop draws in class."""
    idle_w: float
    class_starts_s: Floats
    attendance: float = 1.0
    """The share of those booked that are expected to be used."""

    def total_w(self, count: int) -> Floats:
        used = self.in_use * self.attendance
        return used * self.load_w + (count - used) * self.idle_w


@dataclass(frozen=True, eq=False)
class Climate:
    """A zone's disturbances and comfort band, of shape (steps,)."""

    around_c: Floats
    """Outdoors, or the room that a tank stands in."""
    gain_w: Floats
    """Sun and occupants, less hot water drawn."""
    heating_cop: Floats
    cooling_cop: Floats
    min_c: Floats
    """The comfort band at each step's end: the tighter of the bands on either side of that moment."""
    max_c: Floats


@dataclass(frozen=True, eq=False)
class Forecast:
    """Means over each step between `edges_s`, of shape (steps,) and with no gaps.

    Prices are per kWh. PV and loads are both positive. Mappings are by asset name.
    """

    edges_s: Floats
    import_price: Floats
    export_price: Floats
    price_estimated: Bools
    """True where the spot price is not published, and has been estimated."""
    co2_g_per_kwh: Floats
    pv_w: Mapping[str, Floats] = field(default_factory=dict)
    load_w: Mapping[str, Floats] = field(default_factory=dict)
    usage: Mapping[str, Usage] = field(default_factory=dict)
    climate: Mapping[str, Climate] = field(default_factory=dict)
    sessions: Mapping[str, SessionForecast] = field(default_factory=dict)

    @property
    def steps(self) -> int:
        return len(self.edges_s) - 1

    @property
    def hours(self) -> Floats:
        return np.diff(self.edges_s) / HOUR_S


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Equally likely errors of one forecast, as the outcome less the forecast. Shape (scenarios, steps).

    Net load is the `[[load]]` tables less PV.
    """

    net_load_w: Floats
    """The forecast itself, shape (steps,)."""
    net_load_error_w: Floats
    import_price_error: Floats
    export_price_error: Floats
    """Both are 0 where prices are published."""
    worst_error_w: float
    """The most by which net load has exceeded its forecast, on any past day."""
    past_net_load_w: Floats
    """The last weeks, as a row for each day, with NaN for what is unknown."""
    past_edges_s: Floats
    """Of its elements, row after row."""

    @property
    def error_band_w(self) -> Floats:
        """Shape (2, steps). These quantiles leave a new outcome inside as often as they say."""
        return np.quantile(self.net_load_error_w, BAND_QUANTILES, axis=0, method="weibull")


@dataclass(frozen=True)
class Observation:
    """What the site's own meters showed over one cycle. What was not measured is left out."""

    start_s: float
    end_s: float
    power_w: Mapping[str, float]
    """By `[[pv]]` and `[[load]]` name. Left out while curtailed or shed."""
    fleet_load_w: Mapping[str, float]
    """What a whole fleet's laptops consumed, charging apart."""
    fleet_present: Mapping[str, float] = field(default_factory=dict)
    """How many of a fleet's laptops were in use in class."""


@dataclass(frozen=True)
class Skill:
    """Day-ahead error, beside that of "same as yesterday" on the same steps."""

    rmse: float
    naive_rmse: float
    hours: float
    unit: str


class Forecaster(Protocol):
    """`forecast` runs on the planner's thread. The other methods run on the event loop, and never block."""

    def forecast(self, now_s: float, edges_s: Floats) -> Forecast: ...

    def scenarios(self, now_s: float, forecast: Forecast) -> Scenarios | None:
        """None for a perfect forecast, and until there is a past day's error to go by."""

    def observe(self, observation: Observation) -> None: ...

    def observe_sessions(self, name: str, sessions: Sequence[Session]) -> None:
        """Those cars have left that asset's chargers."""

    def observe_present(self, start_s: float, end_s: float, power_w: Mapping[str, float]) -> None:
        """What the meters show now, by name as in `Observation`. It is taken to hold over that step."""

    def prepare(self, inputs: Inputs) -> None:
        """Optional, on any thread: the slow part of taking in those inputs, which `forecast` then skips."""

    def update(self, inputs: Inputs) -> None:
        """The feeds have brought something new."""

    def skill(self) -> Mapping[str, Skill]: ...

    def memory(self) -> dict[str, Any]:
        """What it has learnt, as bounded JSON."""

    def restore(self, memory: Mapping[str, Any]) -> None: ...
