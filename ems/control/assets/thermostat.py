"""What a zone will do: its walls' temperatures from the one sensor, and the least heat that keeps comfort."""

from functools import lru_cache

import numpy as np

from ems.forecast.forecast import Climate
from ems.models.thermal import Envelope, free_response_c, pulse_response_k_per_w
from ems.series import HOUR_S, Floats

SENSOR_NOISE_K = 0.1
# How far each node may stray from the model in an hour. The air takes every unmodelled gain.
AIR_DRIFT_K, WALL_DRIFT_K = 0.3, 0.05
START_DOUBT_K = 2.0
LOOK_AHEAD_H = 24.0


class WallObserver:
    """A Kalman filter on the RC model."""

    def __init__(self, envelope: Envelope, nodes_c: Floats) -> None:
        self.nodes_c, self._discretise = nodes_c, lru_cache(4)(envelope.discretise)
        self._doubt = np.eye(len(nodes_c)) * START_DOUBT_K**2
        self._drift = np.diag(np.append(AIR_DRIFT_K, np.full(len(nodes_c) - 1, WALL_DRIFT_K)) ** 2)

    def advance(self, hours: float, heat_w: float, around_c: float) -> None:
        carry, per_w, per_k = self._discretise(round(hours * HOUR_S))
        self.nodes_c = carry @ self.nodes_c + per_w * heat_w + per_k * around_c
        self._doubt = carry @ self._doubt @ carry.T + self._drift * hours

    def correct(self, air_c: float) -> None:
        gain = self._doubt[0] / (self._doubt[0, 0] + SENSOR_NOISE_K**2)
        self.nodes_c = self.nodes_c + gain * (air_c - self.nodes_c[0])
        self.nodes_c[0] = air_c  # the guard must act on what is measured
        self._doubt = self._doubt - np.outer(gain, self._doubt[0])


class Prospect:
    """The air temperature at the end of this step and those after it, if nothing is done."""

    def __init__(self, envelope: Envelope, nodes_c: Floats, climate: Climate, row: int, hours: float) -> None:
        steps = min(round(LOOK_AHEAD_H / hours), len(climate.around_c) - row)
        self.k_per_w = pulse_response_k_per_w(envelope.modes, hours * HOUR_S, steps)
        """The rise at each step's end, per watt of heat in this step."""
        self.ahead = ahead = slice(row, row + len(self.k_per_w))
        steps_s = np.full(len(self.k_per_w), hours * HOUR_S)
        self.free_c = free_response_c(
            envelope.modes, nodes_c, steps_s, climate.around_c[ahead], climate.gain_w[ahead]
        )

    def least_w(self, short_k: Floats, cop: Floats, most_w: float, idle_steps: int = 1) -> float:
        """The least power now that makes up every shortfall, with full power again after `idle_steps`.

        This is a thermostat with a perfect optimum start: as late as comfort allows, and no later.
        """
        later_w = most_w * cop * (np.arange(len(cop)) >= idle_steps)
        left_k = short_k - np.convolve(later_w, self.k_per_w)[: len(short_k)]
        k_per_w = np.maximum(self.k_per_w[: len(short_k)], 1e-15)
        return float(np.clip(np.max(left_k / k_per_w) / cop[0], 0.0, most_w))

    def most_w(self, room_k: Floats, cop: Floats, steps: int) -> float:
        """The most power that can be held for that many steps, with that much room in each."""
        return max(float(np.min(room_k[:steps] / np.cumsum(self.k_per_w[:steps])) / cop[0]), 0.0)
