"""Rules for a fleet's outlets. Each forces some of them on or off; dispatch then chooses among the rest."""

import numpy as np

from ems.control.context import ControlContext
from ems.control.controller import Need
from ems.control.fleet.controller import FleetController
from ems.control.record import Reason
from ems.series import HOUR_S

# A cycle may come this much early, and still find a dwell time complete.
JITTER_S = 30.0
# An outlet is switched off as a test only if its laptop stays this far over the reserve.
TEST_MARGIN_SOC = 0.05


def limit_switching(fleet: FleetController, context: ControlContext) -> None:
    """An outlet stays off for its dwell time, and stays on the longer, the tighter the budget is."""
    laptops, was_on = fleet.laptops, fleet.was_on
    dwelling = context.now_s < fleet.switched_s + 60 * fleet.fleet.dwell_minutes - JITTER_S
    fleet.fix(~was_on & dwelling, False, Reason.DWELL)
    if fleet.charge_value(context):
        return  # dispatch by value pays the budget's price for each switching
    if fleet.budget.spent:
        fleet.fix(was_on, True, Reason.DWELL)
    elif fleet.in_use:
        # It needs no more margin than the classes to come would use.
        booked = np.count_nonzero(context.forecast.usage[fleet.name].in_use[context.row :])
        margin_soc = np.minimum((laptops.soc - laptops.soc_if_off) * booked, fleet.budget.stay_soc)
        short = laptops.soc < fleet.reserve + margin_soc
        fleet.fix(was_on & short & (laptops.load_w > fleet.fleet.idle_w), True, Reason.DWELL)


def charge_for_deadlines(fleet: FleetController, context: ControlContext) -> None:
    """Power each laptop that a later start would leave short of its charge."""
    for time_s, wanted_soc in fleet.deadlines:
        # One spare step covers a charger that is a little slower than its model.
        left_h = max((time_s - context.end_s) / HOUR_S - context.hours, 0.0)
        late = fleet.fleet.curve.hours_to(fleet.laptops.soc_if_off, wanted_soc) > left_h + 1e-9
        fleet.fix(late, True, Reason.READY, Need.WANTED)


def power_doubted_outlets(fleet: FleetController, context: ControlContext) -> None:
    """Where plugs may have been swapped, outlets stay on, apart from the one that is being tested."""
    plugs = fleet.plugs
    if plugs.doubted.any():
        can_spare = fleet.laptops.soc_if_off > fleet.reserve + TEST_MARGIN_SOC
        plugs.begin_check(can_spare & ~fleet.unknown, context.now_s)
        fleet.fix(plugs.doubted, True, Reason.DOUBT, Need.VITAL)
        fleet.fix(np.arange(len(fleet.on)) == plugs.checking, False, Reason.CHECKING)


def keep_reserve(fleet: FleetController, context: ControlContext) -> None:
    """A laptop that does not follow its outlet may be on any of those in doubt."""
    needy = fleet.near_reserve
    if (needy & fleet.plugs.astray).any():
        needy = needy | fleet.plugs.doubted
    fleet.fix(needy, True, Reason.RESERVE, Need.VITAL)


def make_unknown_laptops_safe(fleet: FleetController, context: ControlContext) -> None:
    fleet.make_safe(fleet.unknown)
