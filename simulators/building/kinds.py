"""The simulators' registry: the equipment that stands for each kind of asset."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ems.registry import Registry
from ems.site.car_park import CarPark
from ems.site.power import Load, Pv
from ems.site.schema import Simulation
from ems.site.shiftable import Shiftable
from ems.site.storage import Battery, Fleet
from ems.site.zone import Zone
from simulators.building.battery import BatteryBank
from simulators.building.car_park import SimulatedCarPark
from simulators.building.classroom import Classroom
from simulators.building.equipment import Equipment
from simulators.building.power import PlainLoad, PvArray
from simulators.building.shiftable import Appliance
from simulators.building.zone import ThermalZone

EQUIPMENT: Registry[Callable[[Any, Simulation, np.random.Generator], Equipment]] = Registry(
    "the simulated building",
    {
        Pv: PvArray,
        Load: PlainLoad,
        Fleet: Classroom,
        Battery: BatteryBank,
        Zone: ThermalZone,
        Shiftable: Appliance,
        CarPark: SimulatedCarPark,
    },
)
