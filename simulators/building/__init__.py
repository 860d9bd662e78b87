"""The simulated building: the truth behind the demo, the backtest and the rig."""

import heapq
import itertools
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from ems.control.plant import ThermostatOrder
from ems.feeds.inputs import Inputs
from ems.series import DAY_S, HOUR_S, Bools, Floats, step_edges
from ems.site import Site
from ems.site.dimming import DIMMING
from simulators.building.battery import INSTANT_HOURS, BatteryBank
from simulators.building.chargers import ChargingEquipment
from simulators.building.classroom import Classroom
from simulators.building.instruments import Instruments
from simulators.building.inverter import SharedInverter
from simulators.building.kinds import EQUIPMENT
from simulators.building.power import PvArray
from simulators.building.surroundings import Surroundings
from simulators.building.totals import Totals
from simulators.building.zone import ThermalZone
from simulators.faults import READING_FAULTS, Fault, Quantity

LOOK_AHEAD_S = 7 * DAY_S

E = TypeVar("E")


class Building:
    """Command it with `switch` and `set_power_w`, move it on with `advance_to`, and ask it with `read`.

    Names are those of assets, of laptops, of circuits, or "grid". `inputs_for(start_s, end_s)` gives the
    weather, prices and bookings, and is asked a week at a time.
    """

    def __init__(self, site: Site, inputs_for: Callable[[float, float], Inputs], start_s: float) -> None:
        self.site, self.time_s, self._inputs_for = site, start_s, inputs_for
        chance, noise = np.random.default_rng(site.simulation.seed).spawn(2)
        self.assets = {asset.name: EQUIPMENT[asset](asset, site.simulation, chance) for asset in site.assets}
        self.classrooms = self._all(Classroom)
        self.equipment = {name: item for name, item in self.assets.items() if name not in self.classrooms}
        """The assets that have one meter and one set-point."""
        self.panels, self.batteries = self._all(PvArray), self._all(BatteryBank)
        self.rooms = self._all(ThermalZone)
        self.seats = {
            name: (room, seat)
            for room in self.classrooms.values()
            for seat, name in enumerate(room.fleet.laptop_names)
        }
        self.charging = self._all(ChargingEquipment)
        self.bays = {
            name: (bank, row)
            for bank in self.charging.values()
            for row, name in enumerate(bank.traits.members)
        }
        self.nodes = {node.name: node for node in site.limit_tree().walk()}
        """The grid connection, the circuits and the inverters."""
        self._inverters = [SharedInverter(node, self.assets) for node in self.nodes.values() if node.clips]
        self.instruments = Instruments(site.simulation, noise)
        self.faults: list[Fault] = []
        """Those that are in force."""
        self.stuck: set[str] = set()
        """Relays and set-points that ignore what they are told."""
        self.asleep: set[str] = set()
        """Laptops that send no report."""
        self.tripped: set[str] = set()
        """Plugs that have opened by their own protection, and have not been closed since."""
        self.trips: Counter[str] = Counter()
        self._unmetered_w = 0.0
        self._ordered_w: dict[str, float | None] = {}
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self.totals = Totals(site)
        self._look_ahead()
        self._expose()

    def _all(self, kind: type[E]) -> dict[str, E]:
        return {name: item for name, item in self.assets.items() if isinstance(item, kind)}

    # The truth, at this instant.

    @property
    def grid_w(self) -> float:
        laptops_w = sum(room.drawn_w for room in self.classrooms.values())
        return laptops_w + sum(item.drawn_w for item in self.equipment.values()) + self._unmetered_w

    def true(self, name: str, quantity: Quantity = "power") -> float:
        """With the sign that its own meter should show."""
        if name == "grid":
            return self.grid_w
        if name in self.nodes:
            return sum(self.assets[leaf].drawn_w for leaf in self.nodes[name].leaves)
        if name in self.seats:
            room, seat = self.seats[name]
            return float(room.soc[seat]) if quantity == "soc" else room.one_outlet_w(seat)
        if name in self.bays:
            bank, row = self.bays[name]
            return float(bank.each_w[row])
        item = self.assets[name]
        if quantity == "soc":
            return float(item.charges.mean())
        return item.power_w if quantity == "power" else item.temperature_c or 0.0

    def currents_a(self, name: str) -> Floats:
        """Shape (3,): on each of the grid's phases, signed like that meter's power."""
        root = self.nodes["grid"]
        if name in self.nodes:
            drawn_w = {asset: item.drawn_w for asset, item in self.assets.items()}
            own_a = {asset: a for asset, item in self.assets.items() if (a := item.currents_a) is not None}
            unmetered_a = root.phase_shares * self._unmetered_w * (name == "grid") / root.voltage_v
            return self.nodes[name].currents_a(drawn_w, own_a) + unmetered_a
        if name in self.assets and (currents_a := self.assets[name].currents_a) is not None:
            return currents_a
        return (root.path(name) or [root])[0].phase_shares * self.true(name) / root.voltage_v

    def read(self, name: str, quantity: Quantity = "power") -> float | None:
        """As its instrument shows it. None: the instrument is silent."""
        return self.instruments.read(name, quantity, self.true(name, quantity), self.time_s)

    @property
    def dimmed(self) -> bool:
        return any(fault.kind == "dimming" for fault in self.faults)

    def is_on(self, name: str) -> bool:
        if name == DIMMING and self.site.dimming:
            return self.dimmed
        if name in self.seats:
            room, outlet = self.seats[name]
            return bool(room.on[outlet])
        return self.true(name) > 0 if name in self.bays else self.equipment[name].setpoint_w != 0

    # Commands.

    def switch(self, name: str, on: bool) -> None:
        if name in self.stuck:
            return
        self._set_relay(name, on)
        if on:
            self.tripped.discard(name)
            self._trip_if_overloaded(name)

    def switch_outlets(self, fleet: str, on: Bools) -> None:
        room = self.classrooms[fleet]
        if not (self.faults or self.stuck):
            room.switchings += int(np.count_nonzero(on != room.on))
            room.on = on.copy()
            return
        for outlet in np.flatnonzero(on != room.on):
            self.switch(room.fleet.laptop_names[outlet], bool(on[outlet]))

    def set_power_w(self, name: str, power_w: float | None) -> None:
        """None is its own control. Unlike a relay, the device may take a while to follow."""
        if name in self.stuck or name in self.tripped:
            return
        lag_s = self.site.simulation.lag_seconds
        if not lag_s or self._ordered_w.get(name, np.nan) != power_w:
            self._ordered_w[name] = power_w
            self._after(lag_s, partial(self._follow, name, power_w))

    def set_thermostat(self, name: str, order: ThermostatOrder | None) -> None:
        if name not in self.stuck:
            self.rooms[name].set_thermostat(order)

    def set_current_a(self, charger: str, current_a: float) -> None:
        if charger not in self.stuck:
            bank, row = self.bays[charger]
            self._after(self.site.simulation.lag_seconds, partial(bank.offer, row, current_a))

    def set_currents_a(self, name: str, currents_a: Floats) -> None:
        """For all of one asset's chargers."""
        bank = self.charging[name]
        if self.stuck:
            currents_a = np.where(np.isin(bank.traits.members, list(self.stuck)), bank.offered_a, currents_a)
        self._after(self.site.simulation.lag_seconds, partial(bank.offer, slice(None), currents_a))

    def _follow(self, name: str, power_w: float | None) -> None:
        if name not in self.tripped:
            self.equipment[name].follow(power_w)
            self._settle(INSTANT_HOURS)

    def _set_relay(self, name: str, on: bool) -> None:
        if name in self.seats:
            room, outlet = self.seats[name]
            room.switchings += int(room.on[outlet] != on)
            room.on[outlet] = on
        else:
            self._ordered_w.pop(name, None)
            self.equipment[name].switch(on)

    # Faults.

    def schedule(self, fault: Fault) -> None:
        """Its times count from now."""
        begins_s, ends_s = fault.window_s
        self._after(begins_s, partial(self.strike, fault))
        if np.isfinite(ends_s):
            self._after(ends_s, partial(self.lift, fault))

    def strike(self, fault: Fault) -> None:
        self.faults.append(fault)
        for name in fault.names:
            if fault.kind in READING_FAULTS:
                self.instruments.strike(fault, name, self.true(name, fault.quantity), self.time_s)
            elif fault.kind == "trip":
                self._trip_if_overloaded(name)
        self._apply(fault)

    def lift(self, fault: Fault) -> None:
        self.faults.remove(fault)
        for name in fault.names:
            self.instruments.lift(fault, name)
        self._apply(fault)

    def _apply(self, changed: Fault) -> None:
        """Faults may overlap, so each effect is worked out from all that are in force."""
        if changed.kind == "stuck":
            self.stuck = self._struck_by("stuck")
        elif changed.kind == "asleep":
            self.asleep = self._struck_by("asleep")
        elif changed.kind == "swap":
            self.swap(*changed.names)
        for name in changed.names if changed.kind == "surge" else ():
            surge_w = sum(f.value or 0.0 for f in self.faults if f.kind == "surge" and name in f.names)
            if name == "grid":
                self._unmetered_w = surge_w
            else:
                self.assets[name].surge_w = surge_w

    def _struck_by(self, kind: str) -> set[str]:
        return {name for fault in self.faults if fault.kind == kind for name in fault.names}

    def _trip_if_overloaded(self, name: str) -> None:
        if name in self._struck_by("trip") and self.is_on(name):
            self._set_relay(name, False)
            self.tripped.add(name)
            self.trips[name] += 1

    def swap(self, first: str, second: str) -> None:
        """Two laptops of one fleet exchange outlets."""
        (room, one), (_, other) = self.seats[first], self.seats[second]
        room.outlet_of[[one, other]] = room.outlet_of[[other, one]]

    # Time.

    @property
    def steady_until_s(self) -> float:
        """When something next changes by itself: the weather, a load, a class, a fault or a slow device."""
        row_end_s = float(self._surroundings.edges_s[self._row + 1])
        own_s = (item.steady_until_s for item in self.assets.values())
        return min([row_end_s, *own_s, *(event[0] for event in self._events[:1])])

    def _after(self, seconds: float, action: Callable[[], None]) -> None:
        if seconds > 0:
            heapq.heappush(self._events, (self.time_s + seconds, next(self._order), action))
        else:
            action()

    def advance_to(self, time_s: float) -> None:
        """An earlier time changes nothing."""
        while self.time_s < time_s - 1e-6:
            end_s = min(time_s, self.steady_until_s)
            self._advance(end_s)
            if end_s > self._surroundings.edges_s[self._row + 1] - 1e-6:
                self._row += 1
                if self._row == self._surroundings.rows:
                    self._look_ahead()
            self._expose()
            while self._events and self._events[0][0] < end_s + 1e-6:
                heapq.heappop(self._events)[2]()

    def _look_ahead(self) -> None:
        start_s, end_s = self.time_s, self.time_s + LOOK_AHEAD_S
        inputs, edges_s = (
            self._inputs_for(start_s, end_s + DAY_S),
            step_edges(start_s, end_s, self.site.step_s),
        )
        steps = Surroundings(self.site, inputs, edges_s)
        changes_s = np.concatenate([edges_s, *(item.changes_s(steps) for item in self.assets.values())])
        edges_s = np.unique(changes_s[(changes_s >= start_s) & (changes_s <= end_s)])
        self._surroundings, self._row = Surroundings(self.site, inputs, edges_s), 0
        self.totals.look_ahead(self._surroundings)
        for item in self.assets.values():
            item.look_ahead(self._surroundings)

    def _expose(self) -> None:
        for item in self.assets.values():
            item.expose(self._row)
        self._settle(INSTANT_HOURS)

    def _settle(self, hours: float) -> None:
        for inverter in self._inverters:
            inverter.settle(hours)

    def _advance(self, end_s: float) -> None:
        hours = (end_s - self.time_s) / HOUR_S
        self._settle(hours)
        flows = {name: item.advance(hours) for name, item in self.assets.items()}
        self.totals.add(flows, hours * self._unmetered_w, self._row, self.time_s, end_s)
        self.time_s = end_s
