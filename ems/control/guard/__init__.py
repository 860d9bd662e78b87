"""The guard: what is enforced after dispatch, whatever the plan says. It needs no plan.

Each rule may overwrite what dispatch and the rules above it decided, so the strongest comes last.
"""

from collections.abc import Callable
from typing import Any

from ems.control.assets.switched import SwitchedController
from ems.control.balance import Balance
from ems.control.context import ControlContext
from ems.control.controller import Controller
from ems.control.fleet.controller import FleetController
from ems.control.guard import cycling, heating, holds, laptops, limits
from ems.control.guard.limits import Demand
from ems.control.zone.controller import ZoneController

Rule = Callable[[Any, ControlContext], None]

# What each rule applies to, and the rule.
RULES: tuple[tuple[type, Rule], ...] = (
    # Wear.
    (SwitchedController, cycling.finish_minimum_run),
    (FleetController, laptops.limit_switching),
    # What people asked for.
    (FleetController, laptops.charge_for_deadlines),
    (Controller, holds.obey_operator),
    # Health, frost and flat batteries.
    (ZoneController, heating.run_hygiene_cycle),
    (ZoneController, heating.protect_from_frost),
    (FleetController, laptops.power_doubted_outlets),
    (FleetController, laptops.keep_reserve),
    # Missing readings.
    (FleetController, laptops.power_unknown_laptops),
    (ZoneController, heating.hand_back_without_reading),
    # The equipment's own limits.
    (ZoneController, heating.stop_overheating),
    (ZoneController, heating.rest_before_reversing),
    (SwitchedController, cycling.finish_minimum_rest),
    (SwitchedController, cycling.finish_uninterruptible_run),
    # The grid connection.
    (Demand, limits.shed_loads),
    (Balance, limits.hold_with_batteries),
    (Balance, limits.curtail_exports),
)


def apply(subject: Controller | Demand | Balance, context: ControlContext) -> None:
    """Apply, in order, the rules that concern one asset, all the loads, or the batteries and PV."""
    for applies_to, rule in RULES:
        if isinstance(subject, applies_to):
            rule(subject, context)
