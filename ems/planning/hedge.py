"""How much to store by the end of the next cheap hours, in case the forecast is wrong.

A plan on one forecast buys just what that forecast needs. Yet a kWh too few is bought at the day's price,
while a kWh too many is lost only if the sun fills the battery first. This weighs the two over past errors.
"""

from typing import NamedTuple

import numpy as np

from ems.planning.stakes import Stakes
from ems.series import Floats

CHEAP_SHARE = 0.3
"""Of the way from the lowest price to the highest."""
KEPT_WORTH = 0.9
"""Energy still there at the next cheap hours is worth a little less than it cost."""
LEVELS = 41


class Store(NamedTuple):
    """All batteries as one. Limits are per step, on the AC side."""

    band_kwh: float
    most_in_kwh: Floats
    most_out_kwh: Floats
    charge_efficiency: float
    discharge_efficiency: float
    wear_per_kwh: float


class Hedge(NamedTuple):
    step: int
    kwh: float
    """Above the reserve, at that step's end."""
    worth_per_kwh: float


def hedge(stakes: Stakes, needs_kwh: Floats, store: Store) -> Hedge:
    """`needs_kwh` has a row for each way that load less PV may turn out."""
    buy, sell = stakes.import_value, stakes.export_value
    cheap_under = buy.min() + CHEAP_SHARE * np.ptp(buy)
    turns = np.flatnonzero(np.diff(buy <= cheap_under)) + 1
    first, last, until = [*([0] if buy[0] <= cheap_under else []), *turns, len(buy), len(buy)][:3]
    if last == len(buy):
        return Hedge(0, 0.0, 0.0)
    dear, cost = slice(last, until), float(buy[first:last].mean()) / store.charge_efficiency
    out_kwh = np.clip(needs_kwh[:, dear], -store.most_in_kwh[dear], store.most_out_kwh[dear])
    spent_kwh = np.cumsum(
        np.where(out_kwh > 0, out_kwh / store.discharge_efficiency, out_kwh * store.charge_efficiency), axis=1
    )
    # One more kWh counts when the battery first runs empty, or first runs full.
    levels_kwh = np.linspace(0, store.band_kwh, LEVELS)[:, None, None]
    empty_at = (np.maximum.accumulate(spent_kwh, axis=1) <= levels_kwh).sum(axis=2)
    full_at = (np.minimum.accumulate(spent_kwh, axis=1) >= levels_kwh - store.band_kwh).sum(axis=2)
    saves = np.append(buy[dear] - store.wear_per_kwh, 0) * store.discharge_efficiency
    earns = np.append(np.maximum(sell[dear], 0) / store.charge_efficiency, min(KEPT_WORTH * cost, cost))
    gains = (np.where(empty_at < full_at, saves[empty_at], earns[full_at]) - cost).mean(axis=1)
    best = int(np.cumsum(np.append(0, gains[:-1] + gains[1:])).argmax())
    return Hedge(
        last - 1, float(levels_kwh[best, 0, 0]), max(float(cheap_under), 0.0) / store.charge_efficiency
    )
