"""What each kind of simulated equipment gives the building."""

from typing import NamedTuple

import numpy as np

from ems.series import Bools, Floats
from ems.site.asset import Asset
from ems.site.schema import Simulation
from simulators.building.surroundings import Surroundings

NOTHING, NO_RELAYS = np.zeros(0), np.zeros(0, dtype=bool)


class Flows(NamedTuple):
    """What one piece of equipment did over an interval."""

    pv_wh: float = 0.0
    load_wh: float = 0.0
    storage_wh: float = 0.0
    """Into storage, net."""
    discharged_wh: float = 0.0
    unserved_wh: float = 0.0
    discomfort_kh: float = 0.0


class Equipment:
    """By default, a load that draws `power_w`."""

    setpoint_w: float | None = None
    """With the signs of `Commands.power_w`. None is its own control."""
    inverter_share = 1.0
    """The share of its power that a shared inverter lets through."""
    surge_w = 0.0
    """What a fault adds to its demand."""

    def __init__(self, asset: Asset, options: Simulation, rng: np.random.Generator) -> None:
        self.traits, self.options, self.rng = asset.traits, options, rng

    def model_error(self, weight: float = 1.0) -> float:
        """A new random factor, from a value in the site file to the true one."""
        error = weight * self.options.model_error
        return 1 + error * self.rng.uniform(-1, 1) if error else 1.0

    def changes_s(self, around: Surroundings) -> Floats:
        """When something happens to it between the control steps that `around` has as rows."""
        return NOTHING

    def look_ahead(self, around: Surroundings) -> None:
        """Take in the same days again, now with a row for each of those changes."""

    def expose(self, row: int) -> None:
        """That row holds from now."""

    @property
    def power_w(self) -> float:
        """At this instant, with the sign that its own meter shows."""
        raise NotImplementedError

    @property
    def drawn_w(self) -> float:
        return -self.power_w if self.traits.produces else self.power_w

    @property
    def currents_a(self) -> Floats | None:
        """Shape (3,), on the grid's phases. None: it loads all the phases of its circuit alike."""
        return None

    @property
    def steady_until_s(self) -> float:
        """When it next changes by itself, where that depends on its commands."""
        return np.inf

    @property
    def figures(self) -> dict[str, dict[str, float]]:
        """Totals of its own for a backtest's summary, by group. Those of several assets add up."""
        return {}

    def advance(self, hours: float) -> Flows:
        return Flows(load_wh=hours * self.power_w)

    def follow(self, setpoint_w: float | None) -> None:
        self.setpoint_w = setpoint_w

    def switch(self, on: bool) -> None:
        """Close or open a relay in its supply."""
        self.setpoint_w = np.inf if on else 0.0

    @property
    def charges(self) -> Floats:
        """The state of charge of each battery in it."""
        return NOTHING

    @property
    def stored_wh(self) -> float:
        return 0.0

    @property
    def temperature_c(self) -> float | None:
        return None

    @property
    def relays(self) -> Bools:
        """Whether each of its contacts is closed. Their changes count as switchings."""
        return NO_RELAYS
