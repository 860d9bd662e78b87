"""Tariffs and bills. Grid power is positive on import."""

import numpy as np
from numpy.typing import ArrayLike

from ems.series import Floats


def import_price_per_kwh(
    spot_per_kwh: Floats, period_per_kwh: Floats, fee_per_kwh: float, vat: float
) -> Floats:
    """The spot price, the period's rate and the fee add up, and VAT is due on their sum."""
    return (spot_per_kwh + period_per_kwh + fee_per_kwh) * (1 + vat)


def step_costs(
    grid_w: ArrayLike, hours: ArrayLike, import_price: ArrayLike, export_price: ArrayLike
) -> Floats:
    """Each step's share of the energy bill: imports minus exports."""
    energy_kwh = np.multiply(grid_w, hours) / 1000
    return energy_kwh * np.where(energy_kwh > 0, import_price, export_price)
