"""The energy balance that batteries, fleets and sizing studies share."""

from typing import Any

import cvxpy as cp
import numpy as np

from ems.planning.part import Block, previous
from ems.planning.plan import ShadowPrice
from ems.planning.stakes import CYCLING_PER_KWH, Stakes
from ems.series import Floats


def add_store(
    block: Block,
    shape: tuple[int, ...],
    *,
    most_in_kwh: Any,
    most_out_kwh: Any,
    least_kwh: Any,
    most_kwh: Any,
    charge_efficiency: Any,
    discharge_efficiency: Any,
    start_kwh: Any = None,
    kept: Any = 1.0,
    lost_kwh: Any = 0.0,
) -> tuple[cp.Variable, cp.Variable, cp.Variable]:
    """Adds energy in, energy out (both on the AC side) and energy stored at each step's end.

    Time is the last axis of `shape`. With no `start_kwh` the store is cyclic: it ends as it starts.
    `kept` is what self-discharge leaves over a step. `start_kwh` is already net of it, since DPP cannot
    multiply two parameters.
    """
    charged = block.variable("charged", shape, upper=most_in_kwh)
    discharged = block.variable("discharged", shape, upper=most_out_kwh)
    stored = block.variable("stored", shape, lower=least_kwh, upper=most_kwh)
    if start_kwh is None:
        carried = cp.multiply(kept, previous(stored, stored[..., -1]))
    else:
        none = np.zeros(shape)
        carried = cp.multiply(kept, previous(stored, none[..., 0])) + previous(none, start_kwh)
    gained = cp.multiply(charge_efficiency, charged) - cp.multiply(1 / discharge_efficiency, discharged)
    block.balance = stored == carried + gained - lost_kwh
    block.constraints.append(block.balance)
    return charged, discharged, stored


def shadow_price(
    stakes: Stakes, per_kwh: Floats, charge_efficiency: float, discharge_efficiency: float, wear: float
) -> ShadowPrice:
    """From the dual of the store's energy balance."""
    return ShadowPrice(
        discharge_pays=stakes.import_value > per_kwh / discharge_efficiency + wear + CYCLING_PER_KWH + 1e-7,
        charge_pays=stakes.export_value < per_kwh * charge_efficiency + 1e-7,
        share=(per_kwh - stakes.export_value) / np.maximum(stakes.import_value - stakes.export_value, 1e-6),
    )
