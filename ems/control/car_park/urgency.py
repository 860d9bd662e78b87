"""Which cars go first."""

import numpy as np

from ems.series import Bools, Floats

# Each of these hours of laxity makes a car's claim e times weaker.
LAXITY_SCALE_H = 2.0
# No car leaves with less than this part of an equal share, unless it is full.
FAIR_PART, FAIR_MARGIN_H, LEAST_OWED_KWH = 0.4, 0.2, 0.3
# From this claim on, a car cannot wait: it has about five minutes to spare.
URGENT = 0.955


def laxity_h(stays_h: Floats, needs_kwh: Floats, power_kw: Floats) -> Floats:
    """How long each car could wait and still be filled, in each of its outcomes."""
    return stays_h - needs_kwh / power_kw[:, None]


def claims(laxities_h: Floats) -> Floats:
    """The chance that a kWh not given now is never given. For sure cars, this is least laxity first."""
    return np.exp(-np.maximum(laxities_h, 0.0) / LAXITY_SCALE_H).mean(axis=1)


def starving(stays_h: Floats, owed_kwh: Floats, power_kw: Floats) -> Bools:
    """Those that may leave before they could be given what they are owed."""
    early_h = stays_h[:, stays_h.shape[1] // 4]
    return (owed_kwh > LEAST_OWED_KWH) & (early_h - owed_kwh / power_kw < FAIR_MARGIN_H)
