"""What a forecast is, and what a forecaster does."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ems.feeds.inputs import Inputs
from ems.series import HOUR_S, Bools, Floats


@dataclass(frozen=True, eq=False)
class Usage:
    """A fleet's timetable."""

    in_use: Floats
    """Mean number of laptops in class."""
    load_w: float
    """What one laptop draws in class."""
    idle_w: float
    class_starts_s: Floats

    def total_w(self, count: int) -> Floats:
        return self.in_use * self.load_w + (count - self.in_use) * self.idle_w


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

    @property
    def steps(self) -> int:
        return len(self.edges_s) - 1

    @property
    def hours(self) -> Floats:
        return np.diff(self.edges_s) / HOUR_S


@dataclass(frozen=True)
class Observation:
    """What the site's own meters showed over one cycle. What was not measured is left out."""

    start_s: float
    end_s: float
    power_w: Mapping[str, float]
    """By `[[pv]]` and `[[load]]` name. Left out while curtailed or shed."""
    fleet_load_w: Mapping[str, float]
    """What a whole fleet's laptops consumed, charging apart."""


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

    def net_load_scenarios_w(self, now_s: float, forecast: Forecast) -> Floats | None:
        """Equally likely outcomes of load less PV, shape (scenarios, steps). None for a perfect forecast."""

    def observe(self, observation: Observation) -> None: ...

    def prepare(self, inputs: Inputs) -> None:
        """Optional, on any thread: the slow part of taking in those inputs, which `forecast` then skips."""

    def update(self, inputs: Inputs) -> None:
        """The feeds have brought something new."""

    def skill(self) -> Mapping[str, Skill]: ...

    def memory(self) -> dict[str, Any]:
        """What it has learnt, as bounded JSON."""

    def restore(self, memory: Mapping[str, Any]) -> None: ...
