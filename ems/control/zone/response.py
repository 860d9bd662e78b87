"""Where a zone's temperature is heading, and how much power it takes to change that."""

import numpy as np

from ems.forecast.forecast import Climate
from ems.models.thermal import Envelope, free_response_c, pulse_response_k_per_w
from ems.series import HOUR_S, Floats

LOOK_AHEAD_H = 24.0


class FreeResponse:
    """Arrays have shape (steps,). They start with the present step, and hold at each step's end."""

    def __init__(self, envelope: Envelope, nodes_c: Floats, climate: Climate, row: int, hours: float) -> None:
        steps = min(round(LOOK_AHEAD_H / hours), len(climate.around_c) - row)
        self.k_per_w = pulse_response_k_per_w(envelope.modes, hours * HOUR_S, steps)
        """The pulse response: the rise for each watt of heat in the present step."""
        ahead, steps_s = slice(row, row + len(self.k_per_w)), np.full(len(self.k_per_w), hours * HOUR_S)
        self.air_c = free_response_c(
            envelope.modes, nodes_c, steps_s, climate.around_c[ahead], climate.gain_w[ahead]
        )
        """With no heating and no cooling."""
        self.too_cold_k = climate.min_c[ahead] - self.air_c
        """How far that is under the comfort band. It is negative inside the band."""
        self.too_warm_k = self.air_c - climate.max_c[ahead]
        self.heating_cop, self.cooling_cop = climate.heating_cop[ahead], climate.cooling_cop[ahead]

    def least_w(self, shortfall_k: Floats, cop: Floats, rating_w: float, idle_steps: int = 1) -> float:
        """The least electric power now that makes up every shortfall, with full power after `idle_steps`.

        This is a thermostat with a perfect optimum start: as late as comfort allows, and no later.
        """
        later_heat_w = rating_w * cop * (np.arange(len(cop)) >= idle_steps)
        left_k = shortfall_k - np.convolve(later_heat_w, self.k_per_w)[: len(shortfall_k)]
        k_per_w = np.maximum(self.k_per_w[: len(shortfall_k)], 1e-15)
        return float(np.clip(np.max(left_k / k_per_w) / cop[0], 0.0, rating_w))

    def most_w(self, headroom_k: Floats, cop: Floats, steps: int) -> float:
        """The most electric power that can be held for that many steps, within that headroom."""
        return max(float(np.min(headroom_k[:steps] / np.cumsum(self.k_per_w[:steps])) / cop[0]), 0.0)
