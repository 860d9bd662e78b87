"""The rule for operators' holds."""

from ems.control.context import ControlContext
from ems.control.controller import Controller
from ems.control.orders import ForceOutlet


def obey_operator(controller: Controller, context: ControlContext) -> None:
    """Holds come oldest first, so the latest wins."""
    traits = controller.traits
    for hold in context.orders.active(context.now_s) if traits.switchable else ():
        if isinstance(hold, ForceOutlet) and (
            hold.target == controller.name or hold.target in traits.members
        ):
            controller.hold(hold.target, hold.on)
