"""A zone's state: the temperatures of its walls, estimated from the one thermometer in its air."""

from functools import lru_cache

import numpy as np

from ems.forecast.forecast import Climate
from ems.models.thermal import Envelope
from ems.series import HOUR_S, Floats

# Standard deviations.
MEASUREMENT_NOISE_K = 0.1
INITIAL_ERROR_K = 2.0
# Process noise over an hour. The air's is larger, as it takes every gain that is not modelled.
AIR_NOISE_K, WALL_NOISE_K = 0.3, 0.05
# With no reading, frost is judged on a zone that was this much colder, and that leaks this much more.
BLIND_MARGIN_K, BLIND_LOSS = 3.0, 1.5


class WallObserver:
    """A Kalman filter on the RC model. `nodes_c` has shape (nodes,), and node 0 is the air."""

    def __init__(self, envelope: Envelope, nodes_c: Floats) -> None:
        self.nodes_c = nodes_c
        self._discretise = lru_cache(4)(envelope.discretise)
        self._covariance = np.eye(len(nodes_c)) * INITIAL_ERROR_K**2
        self._process_noise = np.diag(np.append(AIR_NOISE_K, np.full(len(nodes_c) - 1, WALL_NOISE_K)) ** 2)

    def advance(self, hours: float, heat_w: float, around_c: float) -> None:
        transition, per_w, per_k = self._discretise(round(hours * HOUR_S))
        self.nodes_c = transition @ self.nodes_c + per_w * heat_w + per_k * around_c
        self._covariance = transition @ self._covariance @ transition.T + self._process_noise * hours

    def correct(self, air_c: float) -> None:
        gain = self._covariance[0] / (self._covariance[0, 0] + MEASUREMENT_NOISE_K**2)
        self.nodes_c = self.nodes_c + gain * (air_c - self.nodes_c[0])
        self.nodes_c[0] = air_c  # the guard must act on what is measured
        self._covariance = self._covariance - np.outer(gain, self._covariance[0])


class WallFollower:
    """Where the heat is not known, the air is taken as measured, and each wall lags behind it."""

    def __init__(self) -> None:
        self.nodes_c: Floats | None = None

    def update(self, envelope: Envelope, air_c: float | None, around_c: float, elapsed_h: float) -> None:
        if air_c is None:
            return
        nodes_c = envelope.steady_c(air_c, around_c)
        if self.nodes_c is not None and len(self.nodes_c) == len(nodes_c):
            for node, wall in enumerate(envelope.walls, 1):
                rate_per_s = (1 / wall.inner_k_per_w + 1 / wall.outer_k_per_w) / wall.c_j_per_k
                nodes_c[node] += (self.nodes_c[node] - nodes_c[node]) * np.exp(
                    -HOUR_S * elapsed_h * rate_per_s
                )
        self.nodes_c = nodes_c


class ZoneEstimator:
    """Runs the observer from cycle to cycle. It starts at the first reading, from a steady state."""

    def __init__(self, envelope: Envelope, usual_c: float) -> None:
        self._envelope, self._usual_c = envelope, usual_c
        self._observer: WallObserver | None = None
        self._since_last: tuple[Climate, int] | None = None
        """The climate, and its row, that has held since the last update."""
        self._coldest: WallObserver | None = None
        self.coldest_c = np.inf
        """While there is no reading: the coldest that the air may be."""

    @property
    def nodes_c(self) -> Floats | None:
        return self._observer.nodes_c if self._observer else None

    def update(
        self, air_c: float | None, electric_w: float, elapsed_h: float, climate: Climate, row: int
    ) -> None:
        """`electric_w` held since the last update, and is negative for cooling."""
        if air_c is not None:
            self._coldest = None
        elif self._coldest is None:
            guess_c = self._envelope.steady_c(self._usual_c, climate.around_c[row])
            nodes_c = guess_c if self.nodes_c is None else self.nodes_c
            self._coldest = WallObserver(self._envelope, nodes_c - BLIND_MARGIN_K)
        if self._since_last and elapsed_h > 0:
            past, then = self._since_last
            heat_w = electric_w * (past.heating_cop if electric_w > 0 else past.cooling_cop)[then]
            if self._observer:
                self._observer.advance(elapsed_h, heat_w + past.gain_w[then], past.around_c[then])
            if self._coldest:
                least_w = heat_w / BLIND_LOSS if heat_w > 0 else heat_w
                self._coldest.advance(BLIND_LOSS * elapsed_h, least_w, past.around_c[then])
        self._since_last = climate, row
        self.coldest_c = float(self._coldest.nodes_c[0]) if self._coldest else np.inf
        if air_c is None:
            return
        if self._observer is None:
            steady_c = self._envelope.steady_c(air_c, climate.around_c[row])
            self._observer = WallObserver(self._envelope, steady_c)
        self._observer.correct(air_c)
