"""What concerns all assets at once: sharing the surplus, and holding the limits at the grid connection."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ems.control.assets.battery import BatteryController
from ems.control.assets.pv import PvController
from ems.control.assets.switched import SwitchedController
from ems.control.controller import BALANCED_W, ControlContext, Controller, Need
from ems.control.record import Reason
from ems.site.power import Grid

TOLERANCE_W = 1e-3
SHED_FIRST = ("load", "shiftable", "zone", "fleet")


@dataclass(frozen=True)
class Limits:
    peak_w: float
    operator_w: float
    import_w: float
    export_w: float

    @property
    def lowest_w(self) -> float:
        return min(self.peak_w, self.operator_w, self.import_w)


def limits_at(grid: Grid, context: ControlContext) -> Limits:
    import_w, export_w = (
        np.inf if limit is None else limit for limit in (grid.import_limit_w, grid.export_limit_w)
    )
    if context.strategy == "uncontrolled":
        return Limits(np.inf, np.inf, np.inf, export_w)
    operator_w = context.orders.import_limit_w(context.now_s, context.end_s)
    return Limits(
        context.plan.peak_w + BALANCED_W if context.plan else np.inf, operator_w, import_w, export_w
    )


def _rank(controller: Controller) -> tuple[int, int, bool]:
    """At equal priority the planner's ranks hold, and a load that would start yields to one that runs."""
    running = isinstance(controller, SwitchedController) and controller.running
    return controller.priority, SHED_FIRST.index(controller.kind), running


def shed(flexible: Sequence[Controller], fixed_w: float, limits: Limits) -> None:
    """Lesser needs go first, and within each the lowest priority. `fixed_w` counts the batteries' help."""
    by_priority = sorted(flexible, key=_rank)
    for need, limit_w in (
        (Need.OPTIONAL, limits.lowest_w),
        (Need.WANTED, min(limits.operator_w, limits.import_w)),
        (Need.VITAL, limits.import_w),
    ):
        reason = Reason.PEAK if limit_w < min(limits.operator_w, limits.import_w) else Reason.SHED
        for controller in by_priority if np.isfinite(limit_w) else ():
            excess_w = fixed_w + sum(other.peak_w for other in flexible) - limit_w
            if excess_w > TOLERANCE_W:
                controller.shed(excess_w, need, reason)


def run_batteries(
    batteries: Sequence[BatteryController],
    context: ControlContext,
    drawn_w: float,
    peak_w: float,
    limits: Limits,
    spare_pv_w: float,
) -> None:
    """Each takes the surplus that the others leave. Then they give way to the limits, whatever the plan says.

    `drawn_w` and `peak_w` are the net of all else, and `spare_pv_w` is the PV that could be curtailed.
    """
    for battery in batteries:
        battery.power_w = battery.planned_w

    def surplus_w(battery: BatteryController) -> float:
        return -drawn_w - sum(other.power_w for other in batteries if other is not battery)

    for battery in batteries:
        battery.decide(context, surplus_w(battery))
    for battery in batteries:
        stored_w = sum(other.power_w for other in batteries)
        over_w = peak_w + stored_w - limits.lowest_w
        spilt_w = -(drawn_w + stored_w) - limits.export_w
        # Curtailing may take up a surplus, but never a battery's own discharge.
        spilt_w = max(spilt_w - spare_pv_w, min(spilt_w, -battery.power_w))
        if over_w > TOLERANCE_W:
            reason = Reason.PEAK if limits.lowest_w == limits.peak_w else Reason.SHED
            battery.run_at(battery.power_w - over_w, surplus_w(battery), reason)
        elif spilt_w > TOLERANCE_W:
            battery.run_at(battery.power_w + spilt_w, surplus_w(battery))


def curtail(
    arrays: Sequence[PvController],
    batteries: Sequence[BatteryController],
    context: ControlContext,
    drawn_w: float,
    limits: Limits,
) -> None:
    """Set the PV ceilings. `drawn_w` is the net of all but these arrays and the batteries."""
    # Leave room for all that the batteries would take, or a held-down array would hide its surplus from them.
    room_w = drawn_w + sum(max(battery.range_w[1], battery.power_w) for battery in batteries)
    ceiling_w = room_w + limits.export_w
    if context.plan:
        forecast, step = context.plan.forecast, context.step
        if forecast.export_price[step] < 0:
            ceiling_w = min(ceiling_w, room_w + max(-context.plan.grid_w[step], 0.0))
        planned_w = sum(float(context.plan.assets[pv.name].setpoint_w[step]) for pv in arrays)
        if (
            forecast.import_price[step] < 0
            and planned_w < sum(forecast.pv_w[pv.name][step] for pv in arrays) - BALANCED_W
        ):
            stored_w = sum(battery.power_w for battery in batteries)
            ceiling_w = min(ceiling_w, max(planned_w, drawn_w + stored_w - limits.lowest_w))
    available_w = sum(pv.available_w for pv in arrays)
    # What is to spare goes to all alike, or an array that gives nothing now could never start.
    share = min(max(ceiling_w, 0.0) / available_w, 1.0) if available_w > 0 else 0.0
    spare_w = max(ceiling_w - available_w, 0.0) / len(arrays)
    for pv in arrays:
        pv.hold_under(float(pv.available_w * share + spare_w) if np.isfinite(ceiling_w) else None)
