"""How much to store by the end of the next cheap hours, in case the forecast is wrong.

A plan on one forecast buys only what that forecast needs. Under-charging then forces imports at peak prices,
while over-charging costs something only if PV would have filled the battery anyway. This is a newsvendor
problem, solved over net-load scenarios.
"""

from typing import NamedTuple

import numpy as np

from ems.planning.weights import ObjectiveWeights
from ems.series import Floats

CHEAP_SHARE = 0.3
"""A step is cheap if its price is in this lowest share of the horizon's range of prices."""
SALVAGE_SHARE = 0.9
"""Energy that is left at the next cheap hours is valued at this share of what it cost."""
LEVELS = 41
"""How many charge levels are tried."""


class PooledBattery(NamedTuple):
    """All batteries as one. Limits are per step, on the AC side."""

    usable_kwh: float
    max_in_kwh: Floats
    max_out_kwh: Floats
    charge_efficiency: float
    discharge_efficiency: float
    wear_per_kwh: float


class Hedge(NamedTuple):
    """A soft floor on the stored energy."""

    step: int
    kwh: float
    """Above the reserve, at that step's end."""
    penalty_per_kwh: float


def hedge(weights: ObjectiveWeights, net_load_kwh: Floats, battery: PooledBattery) -> Hedge:
    """`net_load_kwh` is load less PV, shape (scenarios, steps)."""
    buy, sell = weights.import_per_kwh, weights.export_per_kwh
    eta_in, eta_out = battery.charge_efficiency, battery.discharge_efficiency
    cheap_under = buy.min() + CHEAP_SHARE * np.ptp(buy)
    changes = np.flatnonzero(np.diff(buy <= cheap_under)) + 1
    boundaries = [*([0] if buy[0] <= cheap_under else []), *changes, len(buy), len(buy)]
    cheap_start, cheap_end, peak_end = boundaries[:3]
    if cheap_end == len(buy):
        return Hedge(0, 0.0, 0.0)
    peak, cost = slice(cheap_end, peak_end), float(buy[cheap_start:cheap_end].mean()) / eta_in
    out_kwh = np.clip(net_load_kwh[:, peak], -battery.max_in_kwh[peak], battery.max_out_kwh[peak])
    spent_kwh = np.cumsum(np.where(out_kwh > 0, out_kwh / eta_out, out_kwh * eta_in), axis=1)
    # The step at which the battery first runs empty, and first runs full. Shape (levels, scenarios).
    levels_kwh = np.linspace(0, battery.usable_kwh, LEVELS)[:, None, None]
    empty_at = (np.maximum.accumulate(spent_kwh, axis=1) <= levels_kwh).sum(axis=2)
    full_at = (np.minimum.accumulate(spent_kwh, axis=1) >= levels_kwh - battery.usable_kwh).sum(axis=2)
    # One more kWh avoids an import if it runs empty first, and otherwise is exported or left over.
    saves = np.append(buy[peak] - battery.wear_per_kwh, 0) * eta_out
    earns = np.append(np.maximum(sell[peak], 0) / eta_in, min(SALVAGE_SHARE * cost, cost))
    marginal_gain = (np.where(empty_at < full_at, saves[empty_at], earns[full_at]) - cost).mean(axis=1)
    best = int(np.cumsum(np.append(0, marginal_gain[:-1] + marginal_gain[1:])).argmax())
    return Hedge(cheap_end - 1, float(levels_kwh[best, 0, 0]), max(float(cheap_under), 0.0) / eta_in)
