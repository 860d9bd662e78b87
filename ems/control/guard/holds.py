"""The rules for operators' holds, and for safe states."""

from ems.control.context import ControlContext
from ems.control.controller import Controller
from ems.control.orders import ForceOutlet


def take_safe_state(controller: Controller, context: ControlContext) -> None:
    """Without the readings that it needs, or the right time, an asset is left as its `safe_state` says."""
    if controller.traits.switchable and (controller.lacks_readings or not context.clock_sound):
        controller.take_safe_state()


def obey_operator(controller: Controller, context: ControlContext) -> None:
    """Holds come oldest first, so the latest wins."""
    traits = controller.traits
    for hold in context.orders.active(context.now_s) if traits.switchable else ():
        if isinstance(hold, ForceOutlet) and (
            hold.target == controller.name or hold.target in traits.members
        ):
            controller.hold(hold.target, hold.on)
