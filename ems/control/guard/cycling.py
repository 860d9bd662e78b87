"""Rules against short cycling, which wears compressors and relays."""

from ems.control.assets.switched import SwitchedController
from ems.control.context import ControlContext
from ems.control.controller import Need
from ems.control.record import Reason


def finish_minimum_run(load: SwitchedController, context: ControlContext) -> None:
    if load.in_min_run:
        load.keep_running()


def finish_minimum_rest(load: SwitchedController, context: ControlContext) -> None:
    """Handing a load back to its own control may start it too."""
    handed_back = load.setpoint_w is None and load.commanded_w is not None
    if load.resting and (load.setpoint_w or handed_back):
        load.command(0.0, Reason.RESTING)


def finish_uninterruptible_run(load: SwitchedController, context: ControlContext) -> None:
    if load.must_finish and load.held is not False:
        load.command(load.traits.on_setpoint_w, Reason.RUNNING, Need.EQUIPMENT)
