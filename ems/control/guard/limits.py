"""Rules that hold the limits at the grid connection."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ems.control.balance import Balance
from ems.control.context import ControlContext
from ems.control.controller import Controller, Need
from ems.control.limits import Limits
from ems.control.record import Reason

TOLERANCE_W = 1e-3


@dataclass(frozen=True)
class Demand:
    """All the loads, as dispatched."""

    loads: Sequence[Controller]
    fixed_w: float
    """The net of all else, with the batteries discharging as hard as they can."""
    limits: Limits


def shed_loads(demand: Demand, context: ControlContext) -> None:
    """Lesser needs go first, and within each the lowest priority.

    The month's peak sheds only what is optional, an operator's limit also what is wanted, and the
    connection's own limit even what is vital.
    """
    limits = demand.limits
    if np.isinf(limits.lowest_import_w):
        return
    hard_limit_w = min(limits.operator_w, limits.import_w)
    in_order = sorted((load for load in demand.loads if load.traits.shed_rank is not None), key=_shed_order)
    for need, limit_w in (
        (Need.OPTIONAL, limits.lowest_import_w),
        (Need.WANTED, hard_limit_w),
        (Need.VITAL, limits.import_w),
    ):
        reason = Reason.PEAK if limit_w < hard_limit_w else Reason.SHED
        for load in in_order:
            excess_w = demand.fixed_w + sum(other.peak_w for other in demand.loads) - limit_w
            if excess_w <= TOLERANCE_W:
                break
            load.shed(excess_w, need, reason)


def _shed_order(load: Controller) -> tuple[int, int, bool]:
    return load.traits.priority, load.traits.shed_rank or 0, load.running


def hold_with_batteries(balance: Balance, context: ControlContext) -> None:
    """Discharge against an import over its limit, and charge against an export over its limit."""
    limits = balance.limits
    for battery in balance.batteries:
        excess_import_w = balance.peak_net_load_w + balance.storage_w - limits.lowest_import_w
        excess_export_w = -(balance.net_load_w + balance.storage_w) - limits.export_w
        # Curtailing may take up a surplus, but never a battery's own discharge.
        excess_export_w = max(excess_export_w - balance.curtailable_w, min(excess_export_w, -battery.power_w))
        if excess_import_w > TOLERANCE_W:
            reason = Reason.PEAK if limits.lowest_import_w == limits.peak_w else Reason.SHED
            battery.run_at(battery.power_w - excess_import_w, balance.surplus_w(battery), reason)
        elif excess_export_w > TOLERANCE_W:
            battery.run_at(battery.power_w + excess_export_w, balance.surplus_w(battery))


def curtail_exports(balance: Balance, context: ControlContext) -> None:
    if balance.arrays:
        balance.pv_ceiling_w = balance.absorbable_w + balance.limits.export_w
