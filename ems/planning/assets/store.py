"""The energy balance that batteries, fleets and sizing studies share."""

from typing import Any

import cvxpy as cp
import numpy as np

from ems.planning.part import Block, previous
from ems.planning.stakes import Stakes
from ems.series import Bools, Floats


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
    block.balance = stored == carried + gained
    block.constraints.append(block.balance)
    return charged, discharged, stored


def worth(
    stakes: Stakes, stored_per_kwh: Floats, charge_efficiency: Any, discharge_efficiency: Any, wear: Any
) -> tuple[Bools, Bools]:
    """Where using a stored kWh beats importing one, and where storing a kWh beats exporting it."""
    using = stakes.import_value > stored_per_kwh / discharge_efficiency + wear + 1e-7
    storing = stakes.export_value < stored_per_kwh * charge_efficiency + 1e-7
    return using, storing
