"""Makes a long run affordable: plans, and the forecasts for them, take most of its time."""

from math import inf

from ems.control.context import ControlContext
from ems.control.cycle import Cycle


def ration_plans(cycle: Cycle, apart_s: float) -> None:
    """It asks for a plan at most that often, and never if that is infinite. The rule fills the gaps."""
    is_due = cycle._plan_is_due

    def is_due_and_allowed(context: ControlContext) -> bool:
        return apart_s < inf and abs(context.now_s - cycle._requested_s) >= apart_s and is_due(context)

    cycle._plan_is_due = is_due_and_allowed  # type: ignore[method-assign]
