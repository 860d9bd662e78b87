"""The guard: what is enforced after dispatch, whatever the plan says. It needs no plan.

Each rule may overwrite what dispatch and the rules above it decided, so the strongest comes last.
"""

from collections.abc import Callable
from functools import cache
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
    # Deadlines and health.
    (FleetController, laptops.charge_for_deadlines),
    (ZoneController, heating.run_hygiene_cycle),
    # Missing or doubted readings, and a wrong clock.
    (FleetController, laptops.power_doubted_outlets),
    (FleetController, laptops.make_unknown_laptops_safe),
    (Controller, holds.take_safe_state),
    # Operators. An alarm tells them of any later rule that overrules a hold.
    (Controller, holds.obey_operator),
    # Frost and flat batteries.
    (ZoneController, heating.protect_from_frost),
    (FleetController, laptops.keep_reserve),
    # The equipment's own limits.
    (ZoneController, heating.stop_overheating),
    (ZoneController, heating.rest_before_reversing),
    (SwitchedController, cycling.finish_minimum_rest),
    (SwitchedController, cycling.finish_uninterruptible_run),
    # The grid connection, and each circuit and phase. The fast loop applies these between cycles too.
    (Demand, limits.fall_back_without_meter),
    (Demand, limits.shed_loads),
    (Balance, limits.charge_less_without_meter),
    (Balance, limits.hold_with_batteries),
    (Balance, limits.curtail_exports),
)


def apply(subject: Controller | Demand | Balance, context: ControlContext) -> None:
    """Apply, in order, the rules that concern one asset, all the loads, or the batteries and PV."""
    kind: type = type(subject)
    for rule in _rules_for(kind):
        rule(subject, context)


@cache
def _rules_for(kind: type) -> tuple[Rule, ...]:
    return tuple(rule for applies_to, rule in RULES if issubclass(kind, applies_to))
