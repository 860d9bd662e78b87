"""Which outlets are on. Pure functions; arrays have one element per laptop."""

import numpy as np

from ems.series import Bools, Floats

IDLE_W = 0.5
# An outlet changes only if the error is this much of its draw. Over a half, that is hysteresis.
SWITCH_SHARE = 0.6


def _take(order: np.ndarray, draw_w: Floats, wanted_w: float, share: float) -> np.ndarray:
    """In that order, each one for which what is still wanted covers `share` of its draw."""
    taken = []
    while len(order := order[share * draw_w[order] <= wanted_w]):
        sums_w = np.cumsum(draw_w[order])
        fits = sums_w - (1 - share) * draw_w[order] <= wanted_w
        count = len(order) if fits.all() else max(int(fits.argmin()), 1)
        taken.append(order[:count])
        order, wanted_w = order[count:], wanted_w - sums_w[count - 1]
    return np.concatenate(taken) if taken else order


def by_rule(needy: Bools, soc: Floats, draw_w: Floats, surplus_w: float) -> Bools:
    """The needy; then, emptiest first, each one if the PV left over covers half of what it would draw."""
    on, others = needy.copy(), np.flatnonzero(~needy)
    left_w = max(surplus_w - float(draw_w[needy].sum()), 0.0)
    on[_take(others[soc[others].argsort(kind="stable")], draw_w, left_w, 0.5)] = True
    return on


def to_target(
    on: Bools, free: Bools, soc: Floats, draw_w: Floats, charge_w: Floats, target_w: float, low_soc: float
) -> Bools:
    """Change as few of the `free` outlets as brings their total draw near the target.

    The emptiest go on first. Chargers go off before full laptops do, since charging one battery while
    another drains only loses energy; but not those under `low_soc`, which would soon be back.
    """
    on, movable = on.copy(), free & (draw_w > IDLE_W)
    excess_w = float(draw_w[on].sum()) - target_w
    if excess_w > 0:
        candidates = np.flatnonzero(on & movable)
        rank = soc + ((charge_w > draw_w / 2) & (soc > low_soc))
        # With nothing wanted at all, every outlet that draws goes off, whatever the rounding.
        wanted_w = excess_w if target_w > IDLE_W else np.inf
        on[_take(candidates[(-rank[candidates]).argsort(kind="stable")], draw_w, wanted_w, SWITCH_SHARE)] = (
            False
        )
    else:
        candidates = np.flatnonzero(~on & movable)
        on[_take(candidates[soc[candidates].argsort(kind="stable")], draw_w, -excess_w, SWITCH_SHARE)] = True
    return on


def shed(on: Bools, sheddable: Bools, soc: Floats, peak_w: Floats, excess_w: float) -> Bools:
    """Turn the fullest off until the excess is gone."""
    candidates = np.flatnonzero(on & sheddable & (peak_w > IDLE_W))
    order = candidates[(-soc[candidates]).argsort(kind="stable")]
    on = on.copy()
    on[order[np.cumsum(peak_w[order]) - peak_w[order] < excess_w]] = False
    return on
