"""What each kind of simulated equipment gives the building."""

from typing import NamedTuple

import numpy as np

from ems.forecast.forecast import Forecast
from ems.series import Bools, Floats
from ems.site.asset import Asset
from ems.site.schema import Simulation

NO_CHARGES, NO_RELAYS = np.zeros(0), np.zeros(0, dtype=bool)
SAFE_SETPOINT_W = {"release": None, "on": np.inf, "off": 0.0, "hold": 0.0}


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

    def __init__(self, asset: Asset, options: Simulation, rng: np.random.Generator) -> None:
        self.traits = asset.traits

    def expose(self, truth: Forecast, row: int) -> None:
        """The weather, demand and bookings in that row of `truth` hold from now."""

    @property
    def power_w(self) -> float:
        """At this instant, with the sign that its own meter shows."""
        raise NotImplementedError

    @property
    def drawn_w(self) -> float:
        return -self.power_w if self.traits.produces else self.power_w

    def advance(self, hours: float) -> Flows:
        return Flows(load_wh=hours * self.power_w)

    def switch(self, on: bool) -> None:
        """Close or open a relay in its supply."""
        self.setpoint_w = np.inf if on else 0.0

    def make_safe(self) -> None:
        if self.traits.safe_state != "keep":
            self.setpoint_w = SAFE_SETPOINT_W[self.traits.safe_state]

    @property
    def charges(self) -> Floats:
        """The state of charge of each battery in it."""
        return NO_CHARGES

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
