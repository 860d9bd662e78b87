"""The simulated building as its devices meet it, by the name of an asset, a laptop or "grid"."""

from dataclasses import replace

from ems.clock import Clock
from ems.devices import BatteryReport
from ems.feeds import generated
from ems.feeds.inputs import Inputs
from ems.feeds.load import load_inputs
from ems.service.hardware.rig_clock import SteppedClock
from ems.site import Site
from simulators.building import Building
from simulators.building.classroom import Classroom

# Readings this close in real time see the same instant, so that a cycle moves the building once.
SAME_INSTANT_REAL_S, LONGEST_INSTANT_S = 0.02, 30.0


def offline_inputs(site: Site, start_s: float, end_s: float) -> Inputs:
    """The site's files, with generated prices and weather in place of live services."""
    inputs, place = load_inputs(site, start_s, end_s), site.site
    if site.prices and site.prices.source and not len(inputs.spot_per_kwh):
        prices = generated.prices_per_kwh(site.tz, start_s, end_s)
        inputs = replace(inputs, spot_per_kwh=prices, generated=(*inputs.generated, "prices"))
    sunlit = any(pv.peak_w for pv in site.pv)
    if (site.weather.source if site.weather else sunlit) and not len(inputs.ghi_w_m2):
        ghi, air = generated.weather(place.latitude or 0.0, place.longitude or 0.0, start_s, end_s)
        inputs = replace(inputs, ghi_w_m2=ghi, outdoor_c=air, generated=(*inputs.generated, "weather"))
    return inputs


class Terminals:
    """Faults are names put into `stuck` or `asleep`, and calls of `freeze` and `swap`."""

    def __init__(self, site: Site, clock: Clock) -> None:
        self.clock = clock
        self.building = Building(site, lambda *window_s: offline_inputs(site, *window_s), clock.now())
        self.seats: dict[str, tuple[Classroom, int]] = {
            name: (room, seat)
            for room in self.building.classrooms.values()
            for seat, name in enumerate(room.fleet.laptop_names)
        }
        self.stuck: set[str] = set()
        """Relays and set-points that ignore what they are told."""
        self.asleep: set[str] = set()
        """Laptops that send no report."""
        self.switchings = 0
        self._relayed: set[str] = set()
        self._frozen_w: dict[str, float] = {}

    def catch_up(self, exactly: bool = False) -> None:
        now_s = self.clock.now()
        exactly |= isinstance(self.clock, SteppedClock)
        instant_s = 0.0 if exactly else min(SAME_INSTANT_REAL_S * self.clock.speed, LONGEST_INSTANT_S)
        if now_s - self.building.time_s > instant_s:
            self.building.advance_to(now_s)
            self._cut_out()

    def true_power_w(self, name: str) -> float:
        self.catch_up()
        if name == "grid":
            return self.building.grid_w
        if name not in self.seats:
            return self.building.equipment[name].power_w
        room, outlet = self.seats[name]
        if not room.on[outlet]:
            return 0.0
        plugged = room.outlet_of == outlet
        return float((room.fleet.curve.outlet_w_at(room.soc[plugged]) + room.load_w[plugged]).sum())

    def power_w(self, name: str) -> float:
        """As its meter reads it."""
        if name in self._frozen_w:
            return self._frozen_w[name]
        return self.true_power_w(name) * float(self.building.meter_error()[0])

    def temperature_c(self, name: str) -> float:
        self.catch_up()
        temperature_c = self.building.equipment[name].temperature_c
        assert temperature_c is not None
        return temperature_c

    def battery(self, name: str) -> BatteryReport | None:
        """None from a laptop that is asleep or flat."""
        self.catch_up()
        if store := self.building.equipment.get(name):
            return BatteryReport(float(store.charges[0]), power_w=store.power_w)
        room, seat = self.seats[name]
        if name in self.asleep or not room.awake[seat]:
            return None
        design_wh = room.fleet.battery.capacity_wh
        return BatteryReport(
            soc=float(room.soc[seat]),
            on_mains=bool(room.on[room.outlet_of[seat]]),
            full_wh=design_wh * float(room.capacity_share[seat]),
            design_wh=design_wh,
        )

    def is_on(self, name: str) -> bool:
        if name in self.seats:
            room, outlet = self.seats[name]
            return bool(room.on[outlet])
        return self.building.equipment[name].setpoint_w != 0

    def switch(self, name: str, on: bool) -> None:
        if name in self.stuck:
            return
        self.catch_up(exactly=True)
        self.switchings += on != self.is_on(name)
        if name in self.seats:
            room, outlet = self.seats[name]
            room.on[outlet] = on
        elif on and name in self.building.rooms:
            self._relayed.add(name)
            self._cut_out()
        else:
            self._relayed.discard(name)
            self.building.equipment[name].switch(on)

    def _cut_out(self) -> None:
        """A heater behind a closed relay runs flat out, until its own thermostat finds it too hot."""
        for name in self._relayed:
            room = self.building.rooms[name]
            full_w = room.zone.heat_w or -room.zone.cool_w
            room.setpoint_w = None if full_w > 0 and room.temperature_c > room.zone.highest_c else full_w

    def set_power_w(self, name: str, power_w: float | None) -> None:
        """None is its own control."""
        if name not in self.stuck:
            self.catch_up(exactly=True)
            self._relayed.discard(name)
            self.building.equipment[name].setpoint_w = power_w

    def freeze(self, name: str, frozen: bool = True) -> None:
        """Its meter repeats the present reading."""
        self._frozen_w.pop(name, None)
        if frozen:
            self._frozen_w[name] = self.power_w(name)

    def swap(self, first: str, second: str) -> None:
        """Two laptops of one fleet exchange outlets."""
        self.catch_up(exactly=True)
        (room, one), (_, other) = self.seats[first], self.seats[second]
        room.outlet_of[[one, other]] = room.outlet_of[[other, one]]
