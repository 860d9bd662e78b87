"""What a meter that zones share says of their size, and of when their heat costs more."""

from typing import NamedTuple

import numpy as np

from ems.series import HOUR_S, Bools, Floats

CAPACITY_QUANTILE, LEAST_CONDITIONED_ROWS = 0.97, 20
# A shared meter gives the zones' size only if their heat explains this share of its variance.
LEAST_EXPLAINED = 0.2
MOST_OUT_OF_HOURS_COST = 2.0
# Of the zones' full power. A larger step in the base load is lights and appliances.
MOST_FANS_SHARE = 0.4
LEADS_S = HOUR_S * np.arange(0, 4.5, 0.5)
# A heat pump's COP may follow the weather less than the ideal one does, or more with a back-up heater.
COP_EXPONENTS, WORTHWHILE = (1.0, 0.5, 1.5), 0.97


class MeterFit(NamedTuple):
    wh_per_k_per_w: float
    """The air's heat capacity, for each watt of rating."""
    out_of_hours_cost: float = 1.0
    """How much more the same heat costs when fans and pumps run for it alone."""
    lead_s: float = 0.0
    """How long before each comfort period they start anyway."""
    cop_exponent: float = 1.0
    """The power to which the heating COP's share of its rated value is raised."""


def in_hours(start_s: Floats, occupied: Floats, lead_s: float) -> Bools:
    """The rows that are occupied, or that start within `lead_s` of one that is."""
    next_s = np.minimum.accumulate(np.where(occupied > 0.5, start_s, np.inf)[::-1])[::-1]
    return next_s - start_s <= lead_s


def fit_meter(
    start_s: Floats, occupied: Floats, drawn_by_exponent: Floats, meter_w: Floats
) -> MeterFit | None:
    """Arrays are by row, and NaN is unknown.

    `drawn_by_exponent` has a row for each of `COP_EXPONENTS`. It is the zones' power by their models, for a
    `wh_per_k_per_w` of 1.
    """
    known = np.isfinite(drawn_by_exponent[0] + meter_w + occupied)
    candidates = dict(zip(COP_EXPONENTS, drawn_by_exponent[:, known], strict=True))
    drawn, meter_w = candidates[1.0], meter_w[known]
    if np.count_nonzero(drawn) < LEAST_CONDITIONED_ROWS:
        return None
    # Lights, fans and other loads on that meter follow the working day, which may start before the comfort.
    splits = {float(lead_s): in_hours(start_s, occupied, lead_s)[known] for lead_s in LEADS_S}
    lead_s = min(splits, key=lambda lead_s: _unexplained(splits[lead_s], drawn, meter_w))
    working = splits[lead_s]
    unexplained = {exponent: _unexplained(working, its, meter_w) for exponent, its in candidates.items()}
    unexplained[1.0] *= WORTHWHILE
    exponent = min(unexplained, key=unexplained.__getitem__)
    drawn = candidates[exponent]
    heat, meter = _centred(working, drawn), _centred(working, meter_w)
    if heat @ meter <= np.sqrt(LEAST_EXPLAINED * (heat @ heat) * (meter @ meter)):
        return None
    in_slope, out_slope = (
        _slope(heat[rows], meter[rows]) * (np.count_nonzero(drawn[rows]) >= LEAST_CONDITIONED_ROWS)
        for rows in (working, ~working)
    )
    if in_slope <= 0 or working.all():
        return MeterFit(_slope(heat, meter), cop_exponent=exponent)
    # Fresh air steepens the slope of the working hours, and so hides what fans cost at other times. They
    # also show as the step in the base load, and at best they run only while the zones take full power.
    others_w = meter_w - in_slope * drawn
    fans_w = np.median(others_w[working]) - np.median(others_w[~working])
    fans_share = min(fans_w / (in_slope * capacity(drawn)), MOST_FANS_SHARE)
    cost = float(np.clip(max(out_slope / in_slope, 1 + fans_share), 1.0, MOST_OUT_OF_HOURS_COST))
    return MeterFit(float(max(in_slope, out_slope / cost)), cost, lead_s, exponent)


def capacity(values: Floats) -> float:
    """What can be taken, from what was. It is infinite until enough rows have any."""
    active = values[values > 0]
    return float(np.quantile(active, CAPACITY_QUANTILE)) if len(active) >= LEAST_CONDITIONED_ROWS else np.inf


def _centred(working: Bools, values: Floats) -> Floats:
    """Less the mean of the working hours, or of the others."""
    means = np.bincount(working, values, 2) / np.maximum(np.bincount(working, minlength=2), 1)
    return values - means[working.astype(int)]


def _slope(x: Floats, y: Floats) -> float:
    return float(x @ y / (x @ x)) if x.any() else 0.0


def _unexplained(working: Bools, drawn: Floats, meter_w: Floats) -> float:
    """The sum of squares that is left, if working hours and others each have a base load and a slope."""
    heat, meter = _centred(working, drawn), _centred(working, meter_w)
    return sum(
        float(np.sum((meter[rows] - _slope(heat[rows], meter[rows]) * heat[rows]) ** 2))
        for rows in (working, ~working)
    )
