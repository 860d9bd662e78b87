"""Dispatch by value. Each laptop bids what power is worth to it: those that bid the import price get power
from the grid, and the spare PV goes to the highest of the rest. Arrays have one element per laptop.
"""

import numpy as np

from ems.control.context import ControlContext
from ems.control.fleet.outlets import IDLE_W, LaptopStates, take
from ems.planning.plan import ChargeValue
from ems.series import Bools, Floats
from ems.site.storage import Fleet

# All are shares of the import price. The first two are multiplied by the switching budget's price.
STAY = 0.04
"""An outlet that is on pays this much more than its bid, rather than go off."""
TURN = 0.25
"""Another laptop must bid this much more, to take its place in the sun."""
IN_USE_FIRST, EMPTIEST_FIRST = 0.2, 0.05
# Keeps those shares meaningful in an hour when energy is free.
LEAST_PRICE_PER_KWH = 0.01


def _bids_per_kwh(
    fleet: Fleet, laptops: LaptopStates, in_use: Floats, value: ChargeValue, context: ControlContext
) -> Floats:
    """What each kWh from its outlet is worth. A full laptop in use bids the most, as it has no losses."""
    stored_w, drained_w = (
        laptops.charge_w * value.charge_efficiency,
        laptops.load_w / value.discharge_efficiency,
    )
    midway_soc = laptops.soc + (stored_w - drained_w) * (context.hours / 2 / fleet.battery.capacity_wh)
    per_kwh = np.interp(midway_soc, value.soc, value.per_kwh[context.step])
    per_kwh *= value.weights + (1 - value.weights) * in_use
    worth = per_kwh * (stored_w + drained_w) + fleet.wear_per_kwh * laptops.load_w
    return worth / np.maximum(laptops.draw_w, IDLE_W)


def by_value(
    fleet: Fleet,
    laptops: LaptopStates,
    on: Bools,
    free: Bools,
    value: ChargeValue,
    context: ControlContext,
    surplus_w: float,
    switching_price: float,
) -> tuple[Bools, Bools]:
    """Chooses the `free` outlets. Also gives those that would be on as well, if they were free."""
    buy, sell = float(value.import_per_kwh[context.step]), float(value.export_per_kwh[context.step])
    if sell > buy and surplus_w > 0:
        buy = sell
    scale, draw_w = max(abs(buy), LEAST_PRICE_PER_KWH), laptops.draw_w
    in_use = np.minimum((laptops.load_w - fleet.idle_w) / max(fleet.load_w - fleet.idle_w, 1.0), 1.0)
    bids = _bids_per_kwh(fleet, laptops, in_use, value, context)
    # The share of its draw that the sun must cover, for an outlet to be worth the rest.
    share = (buy - bids - STAY * switching_price * scale * on) / max(buy - sell, 1e-9) - 1e-6
    if value.floor_soc:  # under it, a laptop in use buys at any price
        share[(laptops.soc < value.floor_soc) & (in_use > 0)] = -1.0
    draws = draw_w > IDLE_W
    movable = free & draws
    chosen = np.where(movable, share <= 0, on)
    if (left_w := surplus_w - float(draw_w @ chosen)) > 0:
        rank = (
            EMPTIEST_FIRST * laptops.soc - bids / scale - TURN * switching_price * on - IN_USE_FIRST * in_use
        )
        chosen[take(movable & ~chosen & (share <= 1), rank, draw_w, left_w, share)] = True
        left_w = surplus_w - float(draw_w @ chosen)
    return chosen, draws & (share <= 1) & (share * draw_w <= max(left_w, 0.0))
