"""Which outlets are on. Pure functions; arrays have one element per laptop."""

from typing import NamedTuple

import numpy as np

from ems.series import Bools, Floats, Ints

IDLE_W = 0.5
SPARE_COVERED_SHARE = 0.75


class Prospects(NamedTuple):
    """Each laptop now, and over the next step."""

    soc: Floats
    load_w: Floats
    charge_w: Floats
    """If its outlet is on."""
    soc_if_off: Floats
    """At its worst likely draw."""
    peak_w: Floats
    """The most that its outlet could deliver at any instant."""

    @property
    def draw_w(self) -> Floats:
        return self.load_w + self.charge_w


class Aim(NamedTuple):
    power_w: float
    covered_share: float
    """One more outlet pays once the aim covers this share of its draw."""
    hysteresis: float
    low_soc: float
    """A charger under this is among the last to go off, as it would soon be back."""


def _take(candidates: Bools, rank: Floats, draw_w: Floats, wanted_w: float, share: float) -> Ints:
    """By rising rank, each one for which what is still wanted covers `share` of its draw."""
    order = np.flatnonzero(candidates & (share * draw_w <= wanted_w))
    order, taken = order[rank[order].argsort(kind="stable")], []
    while len(order):
        sums_w = np.cumsum(draw_w[order])
        fits = sums_w - (1 - share) * draw_w[order] <= wanted_w
        count = len(order) if fits.all() else max(int(fits.argmin()), 1)
        taken.append(order[:count])
        order, wanted_w = order[count:], wanted_w - sums_w[count - 1]
        order = order[share * draw_w[order] <= wanted_w]
    return np.concatenate(taken) if taken else order


def by_rule(needy: Bools, laptops: Prospects, surplus_w: float) -> Bools:
    """The needy; then, emptiest first, each one if the PV left over covers half of what it would draw."""
    on, draw_w = needy.copy(), laptops.draw_w
    on[_take(~needy, laptops.soc, draw_w, max(surplus_w - float(draw_w @ needy), 0.0), 0.5)] = True
    return on


def to_aim(on: Bools, free: Bools, laptops: Prospects, aim: Aim) -> Bools:
    """Change as few of the `free` outlets as brings their total draw near the aim.

    The emptiest go on first. Chargers go off before full laptops do, since charging one battery while
    another drains only loses energy.
    """
    on, soc, draw_w = on.copy(), laptops.soc, laptops.draw_w
    movable, excess_w = free & (draw_w > IDLE_W), float(draw_w @ on) - aim.power_w
    if excess_w > 0:
        rank = soc + ((laptops.charge_w > laptops.load_w) & (soc > aim.low_soc))
        # With nothing wanted at all, every outlet that draws goes off, whatever the rounding.
        wanted_w = excess_w if aim.power_w > IDLE_W else np.inf
        on[_take(on & movable, -rank, draw_w, wanted_w, 1 - aim.covered_share + aim.hysteresis)] = False
    else:
        on[_take(~on & movable, soc, draw_w, -excess_w, aim.covered_share + aim.hysteresis)] = True
    return on


def in_use_first(on: Bools, free: Bools, in_use: Bools, laptops: Prospects, aim: Aim) -> Bools:
    """In a small class, a laptop that nobody has taken gets only what those in use leave of the aim."""
    spare = free & ~in_use
    if not (in_use.any() and spare.any()):
        return to_aim(on, free, laptops, aim)
    served = to_aim(on & ~spare, free & in_use, laptops, aim)
    return to_aim(served | (on & spare), spare, laptops, aim._replace(covered_share=SPARE_COVERED_SHARE))


def relieved(on: Bools, free: Bools, laptops: Prospects, enough_soc: float, margin_soc: float) -> Bools:
    """The laptops that have enough, and should give their turn to one that has not."""
    movable = free & (laptops.draw_w > IDLE_W)
    waiting = ~on & movable & (laptops.soc < enough_soc - margin_soc)
    return on & movable & (laptops.soc >= enough_soc) & waiting.any()


def shed(on: Bools, sheddable: Bools, laptops: Prospects, excess_w: float) -> Bools:
    """Turn the fullest off until the excess is gone."""
    candidates = np.flatnonzero(on & sheddable & (laptops.peak_w > IDLE_W))
    order = candidates[(-laptops.soc[candidates]).argsort(kind="stable")]
    on, peak_w = on.copy(), laptops.peak_w[order]
    on[order[np.cumsum(peak_w) - peak_w < excess_w]] = False
    return on
