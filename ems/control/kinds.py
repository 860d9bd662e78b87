"""The control layer's registry: the controller of each kind of asset."""

from collections.abc import Callable
from typing import Any

from ems.control.assets.battery import BatteryController
from ems.control.assets.load import LoadController
from ems.control.assets.pv import PvController
from ems.control.assets.shiftable import ShiftableController
from ems.control.car_park.controller import CarParkController
from ems.control.controller import Controller, Setup
from ems.control.fleet.controller import FleetController
from ems.control.zone.setpoints import zone_controller
from ems.registry import Registry
from ems.site.car_park import CarPark
from ems.site.power import Load, Pv
from ems.site.shiftable import Shiftable
from ems.site.storage import Battery, Fleet
from ems.site.zone import Zone

# In the order of dispatch: the least flexible first, so that those after them can balance the rest.
CONTROLLERS: Registry[Callable[[Any, Setup], Controller]] = Registry(
    "the controllers",
    {
        Pv: PvController,
        Load: LoadController,
        Zone: zone_controller,
        Shiftable: ShiftableController,
        Fleet: FleetController,
        CarPark: CarParkController,
        Battery: BatteryController,
    },
)
