"""The energy balance that batteries, fleets and sizing studies share."""

from typing import Any

import cvxpy as cp
import numpy as np

from ems.planning.part import Block, previous
from ems.planning.plan import ShadowPrice
from ems.planning.weights import CYCLING_PER_KWH, ObjectiveWeights
from ems.series import Floats


def add_store(
    block: Block,
    shape: tuple[int, ...],
    *,
    max_in_kwh: Any,
    max_out_kwh: Any,
    min_kwh: Any,
    max_kwh: Any,
    charge_efficiency: Any,
    discharge_efficiency: Any,
    start_kwh: Any = None,
    retention: Any = 1.0,
    lost_kwh: Any = 0.0,
) -> tuple[cp.Variable, cp.Variable, cp.Variable]:
    """Adds the variables "charged" and "discharged" (on the AC side) and "stored" (at each step's end).

        stored[t] = retention stored[t-1] + charge_efficiency charged[t]
                    - discharged[t] / discharge_efficiency - lost_kwh[t]

    Time is the last axis of `shape`. With no `start_kwh` the store is cyclic: it ends as it starts.
    `retention` is the share that self-discharge leaves over a step. `start_kwh` must already include the
    first step's, since cvxpy's parametrised form (DPP) cannot multiply two parameters.
    """
    charged = block.variable("charged", shape, upper=max_in_kwh)
    discharged = block.variable("discharged", shape, upper=max_out_kwh)
    stored = block.variable("stored", shape, lower=min_kwh, upper=max_kwh)
    if start_kwh is None:
        carried = cp.multiply(retention, previous(stored, stored[..., -1]))
    else:
        none = np.zeros(shape)
        carried = cp.multiply(retention, previous(stored, none[..., 0])) + previous(none, start_kwh)
    gained = cp.multiply(charge_efficiency, charged) - cp.multiply(1 / discharge_efficiency, discharged)
    block.balance = stored == carried + gained - lost_kwh
    block.constraints.append(block.balance)
    return charged, discharged, stored


def shadow_price(
    weights: ObjectiveWeights,
    per_kwh: Floats,
    charge_efficiency: float,
    discharge_efficiency: float,
    wear: float,
) -> ShadowPrice:
    """`per_kwh` is the dual of the store's energy balance, and `wear` is per kWh discharged."""
    return ShadowPrice(
        discharge_pays=weights.import_per_kwh
        > per_kwh / discharge_efficiency + wear + CYCLING_PER_KWH + 1e-7,
        charge_pays=weights.export_per_kwh < per_kwh * charge_efficiency + 1e-7,
        share=(per_kwh - weights.export_per_kwh)
        / np.maximum(weights.import_per_kwh - weights.export_per_kwh, 1e-6),
    )
