"""Whether a car should wait for a lower price, given that it may leave first."""

import numpy as np

from ems.series import Bools, Floats

SLOT_H = 0.25
# Anyone may be called away, whatever the past says: this often in an hour.
CALLED_AWAY_PER_H = 0.002


def should_wait(
    stays_h: Floats, needs_kwh: Floats, power_kw: Floats, prices: Floats, lost_per_kwh: float
) -> Bools:
    """For each car, by dynamic programming over the slots from now, which each have a price.

    A car's need is cut into portions that each take one slot. A portion that is put in a slot earns what a
    missed kWh would cost, less the price, times the chances that the car is still there and still wants it.
    """
    slots = np.arange(min(len(prices), int(stays_h.max() / SLOT_H) + 1))
    needs = needs_kwh / power_kw[:, None] / SLOT_H
    there = (stays_h[:, :, None] / SLOT_H - slots).clip(0, 1).mean(axis=1)
    earns = there * np.exp(-CALLED_AWAY_PER_H * SLOT_H * slots) * (lost_per_kwh - prices[slots])
    wanted = (needs[:, :, None] - slots[: int(needs.max()) + 1]).clip(0, 1).mean(axis=1)
    # The most that the later slots can earn, by how many portions have been given before them.
    later = np.zeros((len(needs), wanted.shape[1] + 1))
    for slot in slots[:0:-1]:
        np.maximum(later[:, :-1], wanted * earns[:, slot, None] + later[:, 1:], out=later[:, :-1])
    return later[:, 0] > wanted[:, 0] * earns[:, 0] + later[:, 1]
