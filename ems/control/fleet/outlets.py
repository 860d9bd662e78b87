"""Which outlets are on. Pure functions; arrays have one element per laptop."""

from typing import NamedTuple

import numpy as np

from ems.series import Bools, Floats

IDLE_W = 0.5
SPARE_COVERED_SHARE = 0.75


class LaptopStates(NamedTuple):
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


class PowerTarget(NamedTuple):
    """What a fleet's outlets should draw together, and how to round that to whole outlets."""

    power_w: float
    covered_share: float
    """One more outlet pays once the target covers this share of its draw."""
    hysteresis: float
    low_soc: float
    """A charger under this is among the last to go off, as it would soon be back."""


def take(
    candidates: Bools, rank: Floats, draw_w: Floats, wanted_w: float, share: Floats | float
) -> list[int]:
    """By rising rank, each one for which what is still wanted covers `share` of its draw."""
    least_w, taken = share * draw_w, []
    order = (candidates & (least_w <= wanted_w)).nonzero()[0]
    if len(order):
        order = order[rank[order].argsort(kind="stable")]
        for index, its_least_w, its_w in zip(
            *(x.tolist() for x in (order, least_w[order], draw_w[order])), strict=True
        ):
            if its_least_w <= wanted_w:
                taken.append(index)
                wanted_w -= its_w
    return taken


def by_rule(near_reserve: Bools, laptops: LaptopStates, surplus_w: float) -> Bools:
    """Those near the reserve; then, emptiest first, each one if the spare PV covers half of its draw."""
    on, draw_w = near_reserve.copy(), laptops.draw_w
    on[take(~near_reserve, laptops.soc, draw_w, max(surplus_w - float(draw_w @ near_reserve), 0.0), 0.5)] = (
        True
    )
    return on


def to_target(on: Bools, free: Bools, laptops: LaptopStates, target: PowerTarget) -> Bools:
    """Change as few of the `free` outlets as brings their total draw near the target.

    The emptiest go on first. Chargers go off before full laptops do, since charging one battery while
    another drains only loses energy.
    """
    on, soc, draw_w = on.copy(), laptops.soc, laptops.draw_w
    movable, excess_w = free & (draw_w > IDLE_W), float(draw_w @ on) - target.power_w
    if excess_w > 0:
        rank = soc + ((laptops.charge_w > laptops.load_w) & (soc > target.low_soc))
        # With nothing wanted at all, every outlet that draws goes off, whatever the rounding.
        wanted_w = excess_w if target.power_w > IDLE_W else np.inf
        on[take(on & movable, -rank, draw_w, wanted_w, 1 - target.covered_share + target.hysteresis)] = False
    else:
        on[take(~on & movable, soc, draw_w, -excess_w, target.covered_share + target.hysteresis)] = True
    return on


def in_use_first(on: Bools, free: Bools, in_use: Bools, laptops: LaptopStates, target: PowerTarget) -> Bools:
    """In a small class, a laptop that nobody has taken gets only what those in use leave of the target."""
    spare = free & ~in_use
    if not (in_use.any() and spare.any()):
        return to_target(on, free, laptops, target)
    served = to_target(on & ~spare, free & in_use, laptops, target)
    return to_target(
        served | (on & spare), spare, laptops, target._replace(covered_share=SPARE_COVERED_SHARE)
    )


def relieved(on: Bools, free: Bools, laptops: LaptopStates, enough_soc: float, margin_soc: float) -> Bools:
    """The laptops that have enough, and should give their turn to one that has not."""
    movable = free & (laptops.draw_w > IDLE_W)
    waiting = ~on & movable & (laptops.soc < enough_soc - margin_soc)
    return on & movable & (laptops.soc >= enough_soc) & waiting.any()


def shed(on: Bools, sheddable: Bools, laptops: LaptopStates, excess_w: float) -> Bools:
    """Turn the fullest off until the excess is gone."""
    candidates = np.flatnonzero(on & sheddable & (laptops.peak_w > IDLE_W))
    order = candidates[(-laptops.soc[candidates]).argsort(kind="stable")]
    on, peak_w = on.copy(), laptops.peak_w[order]
    on[order[np.cumsum(peak_w) - peak_w < excess_w]] = False
    return on
