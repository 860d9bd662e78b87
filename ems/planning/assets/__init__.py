"""One file for each kind of asset, and the registry through which the planner finds them."""

from collections.abc import Callable, Sequence
from typing import Any

from ems.planning.assets import battery, car_park, fleet, load, pv, shiftable, zone
from ems.planning.part import Part, PlanContext
from ems.registry import Registry
from ems.site.car_park import CarPark
from ems.site.power import Load, Pv
from ems.site.shiftable import Shiftable
from ems.site.storage import Battery, Fleet
from ems.site.zone import Zone

PartFactory = Callable[[PlanContext, Sequence[Any]], list[Part]]
"""Makes the parts for all of a site's assets of one kind. There may be no such assets."""

PARTS: Registry[PartFactory] = Registry(
    "the planner",
    {
        Pv: pv.parts,
        Load: load.parts,
        Fleet: fleet.parts,
        Battery: battery.parts,
        Zone: zone.parts,
        Shiftable: shiftable.parts,
        CarPark: car_park.parts,
    },
)
