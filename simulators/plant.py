"""The simulated building as a `Plant` that reads and switches whole fleets at once, for speed."""

import numpy as np

from ems.clock import Clock
from ems.control.limits import metered_nodes
from ems.control.plant import ChargerReadings, Commands, DeviceHealth, FleetReadings, Readings, Snapshot
from ems.series import Floats
from simulators.building import Building
from simulators.building.chargers import ChargingEquipment
from simulators.building.classroom import Classroom
from simulators.faults import Quantity

SAFE_SETPOINT_W = {"release": None, "on": np.inf, "off": 0.0, "hold": 0.0}


class SimulatedPlant:
    def __init__(self, building: Building, clock: Clock) -> None:
        self.building, self._clock = building, clock
        metered = metered_nodes(building.site) | {"grid"}
        self._circuits = sorted(metered - {"grid"})
        nodes = building.site.limit_tree().walk()
        self._fused = {
            node.name: node.phases for node in nodes if node.name in metered and node.limit_a < np.inf
        }

    async def start(self) -> None:
        """There is nothing to connect to."""

    async def close(self) -> None:
        """Nor to hang up on."""

    async def finish_rests(self) -> None:
        """A backtest ends with its last step."""

    def health(self) -> list[DeviceHealth]:
        return []

    async def sense(self, fleets: bool = True) -> Snapshot:
        building, now_s = self.building, self._clock.now()
        building.advance_to(now_s)
        assets = {
            name: Readings(
                power_w=building.read(name),
                soc=building.read(name, "soc") if item.traits.storage else None,
                temperature_c=building.read(name, "temperature") if item.traits.has_temperature else None,
                tripped=name in building.tripped,
            )
            for name, item in building.equipment.items()
        }
        rooms = building.classrooms if fleets else {}
        readings = {name: self._read_fleet(room, now_s) for name, room in rooms.items()}
        circuits_w = {name: building.read(name) for name in self._circuits}
        currents_a = {
            name: tuple(building.currents_a(name)[list(phases)]) for name, phases in self._fused.items()
        }
        chargers = {name: self._read_chargers(bank) for name, bank in building.charging.items()}
        return Snapshot(
            now_s,
            building.read("grid"),
            assets,
            readings,
            circuits_w,
            currents_a,
            chargers=chargers,
            dimmed=building.dimmed,
        )

    def _read_chargers(self, bank: ChargingEquipment) -> ChargerReadings:
        """A silent charger keeps its last limit."""
        silent = [name for fault in self.building.faults if fault.kind == "silent" for name in fault.names]
        names = bank.traits.members
        return bank.readings(~np.isin(names, silent) if silent else np.ones(len(names), dtype=bool))

    def _read_fleet(self, room: Classroom, now_s: float) -> FleetReadings:
        soc, awake = self._read_each(room, "soc", room.soc), room.awake
        if self.building.asleep:
            awake = awake & ~np.isin(room.fleet.laptop_names, list(self.building.asleep))
        heard = np.where(awake & np.isfinite(soc), 1.0, np.nan)
        return FleetReadings(
            soc=soc * heard,
            report_s=now_s * heard,
            on_mains=heard * room.on_mains,
            capacity_share=room.capacity_share * heard,
            outlet_w=self._read_each(room, "power", room.outlet_w),
        )

    def _read_each(self, room: Classroom, quantity: Quantity, true_values: Floats) -> Floats:
        instruments, now_s = self.building.instruments, self.building.time_s
        values = np.asarray(instruments.blur(quantity, true_values))
        if instruments.sound:
            return values
        named = zip(room.fleet.laptop_names, values, strict=True)
        return np.array(
            [instruments.distort(name, quantity, value, now_s) for name, value in named], dtype=float
        )

    async def act(self, commands: Commands) -> None:
        self.building.advance_to(self._clock.now())
        for name, on in commands.outlets.items():
            self.building.switch_outlets(name, on)
        for name, currents_a in commands.currents_a.items():
            self.building.set_currents_a(name, currents_a)
        for name, power_w in commands.power_w.items():
            self.building.set_power_w(name, power_w)
        for name, order in commands.thermostats.items():
            self.building.set_thermostat(name, order)

    async def release(self) -> None:
        commands = Commands()
        for name, item in self.building.assets.items():
            if (state := item.traits.safe_state) == "keep":
                continue
            if name in self.building.charging:
                asset = next(asset for asset in self.building.site.assets if asset.name == name)
                commands.currents_a[name] = np.array(asset.current_limits(self.building.site).fallback_a)
            elif item.traits.members:
                commands.outlets[name] = np.full(len(item.traits.members), state == "on")
            else:
                commands.power_w[name] = SAFE_SETPOINT_W[state]
            if name in self.building.rooms:
                commands.thermostats[name] = None
        await self.act(commands)
