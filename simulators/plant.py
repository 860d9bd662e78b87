"""The simulated building as a `Plant` that reads and switches whole fleets at once, for speed."""

import numpy as np

from ems.clock import Clock
from ems.control.plant import Commands, DeviceHealth, FleetReadings, Readings, Snapshot
from simulators.building import Building
from simulators.building.classroom import Classroom


class SimulatedPlant:
    def __init__(self, building: Building, clock: Clock) -> None:
        self.building, self._clock = building, clock

    async def start(self) -> None:
        """There is nothing to connect to."""

    async def close(self) -> None:
        """Nor to hang up on."""

    def health(self) -> list[DeviceHealth]:
        return []

    async def sense(self, fleets: bool = True) -> Snapshot:
        building, now_s = self.building, self._clock.now()
        building.advance_to(now_s)
        errors = building.meter_error(len(building.equipment) + 1).tolist()
        assets = {
            name: Readings(
                power_w=item.power_w * errors.pop(),
                soc=float(item.charges[0]) if item.traits.storage else None,
                temperature_c=item.temperature_c,
            )
            for name, item in building.equipment.items()
        }
        rooms = building.classrooms if fleets else {}
        readings = {name: self._read_fleet(room, now_s) for name, room in rooms.items()}
        return Snapshot(now_s, building.grid_w * errors.pop(), assets, readings)

    def _read_fleet(self, room: Classroom, now_s: float) -> FleetReadings:
        heard = np.where(room.awake, 1.0, np.nan)
        return FleetReadings(
            soc=room.soc * heard,
            report_s=now_s * heard,
            on_mains=heard * room.on_mains,
            capacity_share=room.capacity_share * heard,
            outlet_w=room.outlet_w * self.building.meter_error(room.fleet.count),
        )

    async def act(self, commands: Commands) -> None:
        self.building.advance_to(self._clock.now())
        for name, on in commands.outlets.items():
            self.building.classrooms[name].on = on.copy()
        for name, power_w in commands.power_w.items():
            self.building.equipment[name].setpoint_w = power_w

    async def release(self) -> None:
        self.building.advance_to(self._clock.now())
        for item in self.building.assets.values():
            item.make_safe()
