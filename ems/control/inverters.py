"""What an inverter's AC limit leaves to the PV arrays and batteries behind it."""

from collections.abc import Sequence

from ems.control.assets.battery import BatteryController
from ems.control.assets.pv import PvController
from ems.control.limits import Feeder

# An output this near the AC limit is taken to be clipped.
CLIPPING_SHARE = 0.98


def note_clipping(inverter: Feeder, arrays: Sequence[PvController], output_w: float) -> None:
    """At the limit, the arrays' meters do not show all that the sun gives."""
    if output_w >= CLIPPING_SHARE * inverter.rated.export_w:
        for pv in filter(inverter.share, arrays):
            pv.note_clipped()


def share_inverter(
    inverter: Feeder, arrays: Sequence[PvController], batteries: Sequence[BatteryController]
) -> None:
    """Batteries take what would be clipped if the plan lets them, and discharge only beside the PV."""
    ac_w, arrays = inverter.rated.export_w, list(filter(inverter.share, arrays))
    batteries = list(filter(inverter.share, batteries))
    offered_w = sum(pv.available_w for pv in arrays)
    discharge_w, charge_w = (sum(abs(b.power_limits_w[side]) for b in batteries) for side in (0, 1))
    usable_w = min(offered_w, ac_w + sum(max(battery.dispatch_range_w[1], 0.0) for battery in batteries))
    for pv in arrays if usable_w < offered_w else ():
        pv.available_w *= usable_w / offered_w
    for battery in batteries:
        lowest_w, highest_w = battery.power_limits_w
        discharge_share, charge_share = -lowest_w / (discharge_w or 1.0), highest_w / (charge_w or 1.0)
        least_w = (usable_w - ac_w) * (charge_share if usable_w > ac_w else discharge_share)
        battery.narrow_to(least_w, (usable_w + ac_w) * charge_share)
