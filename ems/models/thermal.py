"""RC models of a room or a tank. Node 0 is the air (or the water): it takes all heat, and has the sensor."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ems.series import Floats

WATER_J_PER_L_K = 4186.0
LASTING_TIME_CONSTANTS = 5


class Modes(NamedTuple):
    """The network as independent first-order lags, whose sum is the air temperature.

    Each lag relaxes towards `k_per_w * heat + outdoor_share * outdoor temperature`.
    """

    tau_s: Floats
    k_per_w: Floats
    outdoor_share: Floats
    from_nodes: Floats
    """Node temperatures to lags."""


@dataclass(frozen=True)
class Wall:
    c_j_per_k: float
    outer_k_per_w: float
    inner_k_per_w: float


@dataclass(frozen=True)
class Envelope:
    """An air node, linked to outdoors directly (unless that resistance is None) and through each wall."""

    air_j_per_k: float
    direct_k_per_w: float | None
    walls: tuple[Wall, ...] = ()

    @cached_property
    def capacity_j_per_k(self) -> Floats:
        return np.array([self.air_j_per_k, *(wall.c_j_per_k for wall in self.walls)])

    @cached_property
    def _conductances_w_per_k(self) -> tuple[Floats, Floats]:
        direct = 1 / self.direct_k_per_w if self.direct_k_per_w else 0.0
        outward = np.array([direct, *(1 / wall.outer_k_per_w for wall in self.walls)])
        inner = np.array([1 / wall.inner_k_per_w for wall in self.walls])
        between = np.diag(outward + np.append(inner.sum(), inner))
        between[0, 1:] = between[1:, 0] = -inner
        return between, outward

    @cached_property
    def heat_loss_w_per_k(self) -> float:
        return float(1 / self.modes.k_per_w.sum())

    @cached_property
    def modes(self) -> Modes:
        between, outward = self._conductances_w_per_k
        root = np.sqrt(self.capacity_j_per_k)
        rate, shapes = np.linalg.eigh(between / np.outer(root, root))
        at_air = shapes[0] / root[0]
        return Modes(
            tau_s=1 / rate,
            k_per_w=at_air**2 / rate,
            outdoor_share=at_air * (shapes.T @ (outward / root)) / rate,
            from_nodes=at_air[:, None] * shapes.T * root,
        )

    def steady_c(self, air_c: float, outdoor_c: float) -> Floats:
        """Node temperatures after the air has been held at one temperature for a long time."""
        shares = [wall.outer_k_per_w / (wall.outer_k_per_w + wall.inner_k_per_w) for wall in self.walls]
        return outdoor_c + (air_c - outdoor_c) * np.array([1.0, *shares])

    def discretise(self, step_s: float) -> tuple[Floats, Floats, Floats]:
        """The exact (A, b, d) of `next = A @ nodes + b * heat_w + d * outdoor_c`, for inputs held a step."""
        between, outward = self._conductances_w_per_k
        root = np.sqrt(self.capacity_j_per_k)
        rate, shapes = np.linalg.eigh(between / np.outer(root, root))
        left = shapes / root[:, None]
        gain = (left * (-np.expm1(-rate * step_s) / rate)) @ left.T
        return (left * np.exp(-rate * step_s)) @ (shapes.T * root), gain[:, 0], gain @ outward


def free_response_c(
    modes: Modes, nodes_c: Floats, steps_s: Floats, outdoor_c: Floats, gain_w: Floats
) -> Floats:
    """The air temperature at each step's end, with no heating or cooling."""
    kept = np.exp(-steps_s / modes.tau_s[:, None])
    added = (1 - kept) * (np.outer(modes.k_per_w, gain_w) + np.outer(modes.outdoor_share, outdoor_c))
    # A prefix scan: each pass doubles the number of steps that a column has absorbed.
    reach = 1
    while reach < len(steps_s):
        added[:, reach:] += kept[:, reach:] * added[:, :-reach]
        kept[:, reach:] = kept[:, reach:] * kept[:, :-reach]
        reach *= 2
    return (modes.from_nodes @ nodes_c) @ kept + added.sum(axis=0)


def pulse_response_k_per_w(modes: Modes, step_s: float, steps: int) -> Floats:
    """The air's rise at each step's end, per watt of heat in the first. It ends when it has faded."""
    kept = np.exp(-step_s / modes.tau_s)
    steps = min(steps, 1 + int(LASTING_TIME_CONSTANTS * modes.tau_s.max() / step_s))
    return (modes.k_per_w * (1 - kept)) @ kept[:, None] ** np.arange(steps)


def one_node(r_k_per_w: float, c_j_per_k: float) -> Envelope:
    """1R1C."""
    return Envelope(c_j_per_k, r_k_per_w)


def two_nodes(
    inner_k_per_w: float, outer_k_per_w: float, air_j_per_k: float, wall_j_per_k: float
) -> Envelope:
    """2R2C: air, wall and outdoors in a row."""
    return Envelope(air_j_per_k, None, (Wall(wall_j_per_k, outer_k_per_w, inner_k_per_w),))


def typical_room(heat_loss_w_per_k: float) -> Envelope:
    """A guess: half its loss is through the walls, its air settles in hours, and its walls in days."""
    half_k_per_w, hour_j_per_k = 2 / heat_loss_w_per_k, 3600 * heat_loss_w_per_k
    wall = Wall(60 * hour_j_per_k, 0.9 * half_k_per_w, 0.1 * half_k_per_w)
    return Envelope(8 * hour_j_per_k, half_k_per_w, (wall,))


# Table 1 of Dinh et al. (2015): outer wall, garage, and the two basements.
DINH_9R5C = Envelope(
    air_j_per_k=3747281.44,
    direct_k_per_w=0.00738,
    walls=(
        Wall(38832547.60, 0.00789, 0.00417),
        Wall(233332.53, 0.17195, 0.16600),
        Wall(3038849.96, 0.06713, 0.01350),
        Wall(8110949.64, 0.12775, 0.00220),
    ),
)


def heat_pump_cop(
    rated_cop: float,
    rated_outdoor_c: float,
    supply_c: float,
    outdoor_c: ArrayLike,
    least_lift_k: float = 15.0,
) -> Floats:
    """Heat moved per unit of electricity: a fixed share of the Carnot limit, so inverse to the lift.

    It serves for cooling too, with a supply colder than the rating point. The least lift stands for the
    heat exchangers, and keeps the result finite in mild weather. It never falls under 1.
    """
    sign = np.sign(supply_c - rated_outdoor_c)
    lift_k = np.maximum(sign * np.subtract(supply_c, outdoor_c), least_lift_k)
    return np.maximum(rated_cop * max(abs(supply_c - rated_outdoor_c), least_lift_k) / lift_k, 1.0)
