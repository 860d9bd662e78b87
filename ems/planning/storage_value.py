"""The marginal value of stored energy under uncertainty, by stochastic dynamic programming.

A step's cost is convex and piecewise linear in the energy that a store gains. So the value of its charge is
concave, and the recursion can work on its slope alone, with no search over actions.

The state is the charge and the scenario. A scenario goes on for some hours, and then gives way to any other.
So errors keep their correlation in time, and yet no decision knows how the day will end.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ems.planning.part import Store
from ems.series import Floats

CELLS = 48
"""The range of charge is cut into this many."""
SCENARIO_LIFE_H = 4.0
"""How long a scenario goes on, on average."""
TINY_KWH = 1e-9


@dataclass(frozen=True, eq=False)
class Outcomes:
    """What a store faces at the meter. Arrays broadcast to (scenarios, steps)."""

    net_load_kwh: Floats
    """Of all but the store."""
    export_per_kwh: Floats
    import_per_kwh: Floats
    export_limit_kwh: Floats
    """More than this earns nothing. It may be infinite, as may the next."""
    import_limit_kwh: Floats
    over_limit_per_kwh: Floats
    """What import over its limit costs more."""


class Course(NamedTuple):
    """What the best policy does if the forecast comes true. Each has shape (steps,)."""

    stored_kwh: Floats
    value_per_kwh: Floats
    """Of one more kWh in the store, over all the scenarios."""


def _slope(store: Store, outcomes: Outcomes, gain_kwh: Floats) -> Floats:
    """What one more kWh in the store costs, in a step in which it gains that much."""
    charging, eta_in, eta_out = gain_kwh > 0, store.charge_efficiency, store.discharge_efficiency
    grid_kwh = outcomes.net_load_kwh + np.where(charging, gain_kwh / eta_in, gain_kwh * eta_out)
    buy = outcomes.import_per_kwh + outcomes.over_limit_per_kwh * (grid_kwh > outcomes.import_limit_kwh)
    sell = outcomes.export_per_kwh
    sell = np.where(grid_kwh > -outcomes.export_limit_kwh, sell, np.minimum(sell, 0.0))
    price = np.where(grid_kwh > 0, buy, sell)
    return np.where(charging, price / eta_in, (price - store.wear_per_kwh) * eta_out)


def _pieces(store: Store, outcomes: Outcomes) -> tuple[Floats, Floats]:
    """The gains at which a step's cost bends, in order on the first axis, and the slopes between them."""
    surplus_kwh = -outcomes.net_load_kwh
    in_kwh = np.clip(surplus_kwh, 0.0, store.max_in_kwh) if store.surplus_only else store.max_in_kwh
    out_kwh = np.clip(-surplus_kwh, 0.0, store.max_out_kwh) if store.shortfall_only else store.max_out_kwh
    bends: list[Floats | float] = [-out_kwh, 0.0, in_kwh, surplus_kwh]
    for limit_kwh in (-outcomes.export_limit_kwh, outcomes.import_limit_kwh):
        # Each bend costs time at every step, and most limits are out of the store's reach.
        at_kwh = surplus_kwh + limit_kwh
        if ((limit_kwh != 0) & (-out_kwh < at_kwh) & (at_kwh < in_kwh)).any():
            bends.append(at_kwh)
    drawn_kwh = np.sort(np.clip(np.broadcast_arrays(*bends), -out_kwh, in_kwh), axis=0)
    gain_kwh = drawn_kwh * np.where(drawn_kwh > 0, store.charge_efficiency, 1 / store.discharge_efficiency)
    slopes = _slope(store, outcomes, (gain_kwh[:-1] + gain_kwh[1:]) / 2)
    # At a negative price, losses pay. Only the plan's own model makes use of that.
    return gain_kwh, np.maximum.accumulate(slopes, axis=0)


def _marginal_values(
    store: Store, outcomes: Outcomes, chances: Floats, hours: Floats, cells_kwh: Floats
) -> Floats:
    """The expected value of each cell's energy at the end of each step, shape (steps, CELLS)."""
    gain_kwh, slopes = _pieces(store, outcomes)
    scenarios, steps = np.arange(len(chances)), np.arange(len(hours))
    # Gains are rounded to whole cells with a low-discrepancy dither, so that small ones still add up.
    dither = (0.618034 * scenarios[:, None] + 0.754877 * steps) % 1
    shifts = np.floor(gain_kwh / (cells_kwh[1] - cells_kwh[0]) + dither).clip(-CELLS, CELLS).astype(np.intp)
    starts = (shifts + (3 * scenarios[:, None] + 1) * CELLS).transpose(2, 0, 1)
    next_slopes = np.ascontiguousarray(slopes.transpose(2, 0, 1))[..., None]
    # Each scenario's row has a margin on either side: no price buys a charge under empty or over full.
    padded = np.tile(np.repeat([np.inf, 0.0, -np.inf], CELLS), (len(chances), 1))
    values, shifted = padded[:, CELLS : 2 * CELLS], sliding_window_view(padded.ravel(), CELLS)
    floor_per_kwh, under_floor = 2 * np.abs(slopes).max(), cells_kwh.searchsorted(store.floor_kwh).tolist()
    goes_on, expected = np.exp(-hours / SCENARIO_LIFE_H).tolist(), np.empty((len(hours), CELLS))
    mean = np.zeros(CELLS)
    for step in steps[::-1].tolist():
        if under := under_floor[step]:
            values[:, :under] = mean[:under] = floor_per_kwh
        expected[step] = mean
        # One more kWh is either kept, at the value beyond a bend, or traded, at the slope after that bend.
        reached = shifted[starts[step]]
        up_to_last = reached[:-1]
        np.minimum(up_to_last, next_slopes[step], out=up_to_last)
        before = np.maximum.reduce(reached)
        mean = chances.dot(before)
        before *= goes_on[step]
        np.add(before, (1 - goes_on[step]) * mean, out=values)
    return np.minimum.accumulate(expected, axis=1)


def best_course(
    store: Store, forecast: Outcomes, scenarios: Outcomes, chances: Floats, hours: Floats
) -> Course:
    """`chances` has one weight for each scenario, and they add up to 1."""
    lowest_kwh = min(float(store.floor_kwh.min()), store.start_kwh)
    highest_kwh = max(float(store.max_kwh.max()), store.start_kwh)
    width_kwh = (highest_kwh - lowest_kwh) / CELLS
    cells_kwh = lowest_kwh + width_kwh * (np.arange(CELLS, dtype=np.float64) + 0.5)
    values = _marginal_values(store, scenarios, chances, hours, cells_kwh)
    gain_kwh, slopes = _pieces(store, forecast)
    stored_kwh, value_per_kwh = np.empty((2, len(hours)))
    now_kwh = store.start_kwh
    by_step = zip(gain_kwh.T.tolist(), -slopes.T, -values, strict=True)
    for step, ((least_kwh, *gains_kwh), costs, rising) in enumerate(by_step):
        # At each slope, it pays to hold all the charge that is worth more than that.
        worth_kwh = np.interp(costs, rising, cells_kwh, lowest_kwh, highest_kwh).tolist()
        reached_kwh = map(min, worth_kwh, [now_kwh + gain for gain in gains_kwh])
        stored_kwh[step] = now_kwh = min(max(now_kwh + least_kwh, *reached_kwh), highest_kwh)
        value_per_kwh[step] = np.interp(now_kwh, cells_kwh, values[step])
    # The value lies between the slopes on either side of what it did.
    gained_kwh = np.diff(stored_kwh, prepend=store.start_kwh)
    least = np.where(gained_kwh > gain_kwh[:-1] + TINY_KWH, slopes, -np.inf).max(axis=0)
    most = np.where(gained_kwh < gain_kwh[1:] - TINY_KWH, slopes, np.inf).min(axis=0)
    value_per_kwh = np.clip(value_per_kwh, least, most)
    return Course(stored_kwh, value_per_kwh)
