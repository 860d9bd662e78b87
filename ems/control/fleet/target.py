"""What the plan, corrected by the meters, asks of a fleet in this step."""

import numpy as np

from ems.control.context import ControlContext
from ems.control.fleet.outlets import PowerTarget
from ems.series import HOUR_S
from ems.site.storage import Fleet

HYSTERESIS = 0.1
COVERED_SHARES = (0.25, 0.85)
# The plan has run the fleet down when it comes this near the reserve.
TROUGH_SOC = 0.12


def power_target(
    name: str, context: ControlContext, load_w: float, surplus_w: float, low_soc: float, pressure: float
) -> PowerTarget:
    low_w, high_w = context.dispatch_range_w(name)
    power_w = min(max(surplus_w, load_w + low_w), load_w + high_w)
    covered_share, planned = 0.5, context.planned(name)
    if power_w == surplus_w and planned and planned.shadow_price is not None:
        # Outlets cannot match the PV exactly. The more stored energy is worth, the better it is to overshoot.
        covered_share = min(
            max(1 - float(planned.shadow_price.share[context.step]), COVERED_SHARES[0]), COVERED_SHARES[1]
        )
    return PowerTarget(power_w, covered_share, HYSTERESIS * (1 + pressure), low_soc)


def enough_soc(fleet: Fleet, context: ControlContext, reserve: float) -> float | None:
    """The charge with which a laptop lasts, unplugged, until the plan next has the fleet run down.

    A pool that is half full and half empty cannot follow a plan down to its reserve. Giving each laptop
    one turn, up to this level, evens them out with the fewest switchings.
    """
    planned = context.planned(fleet.name)
    if context.plan is None or planned is None or planned.soc is None:
        return None
    soc, forecast = planned.soc[context.step :], context.plan.forecast
    troughs = np.flatnonzero((soc[:-1] <= reserve + TROUGH_SOC) & (soc[1:] >= soc[:-1] - 1e-4))
    if not len(troughs):
        return None
    until = slice(context.step, context.step + troughs[0] + 1)
    hours = np.diff(np.append(context.start_s, forecast.edges_s[1:][until])) / HOUR_S
    used_wh = float(np.broadcast_to(planned.load_w, forecast.steps)[until] @ hours) / fleet.count
    level = float(soc[troughs[0]]) + used_wh / (fleet.curve.efficiency * fleet.battery.capacity_wh)
    return level if used_wh > 0 and level < 0.99 else None
