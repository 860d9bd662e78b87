"""The simulated building as its devices meet it, by the name of an asset, a laptop or "grid"."""

from collections import Counter
from dataclasses import replace

from ems.clock import Clock
from ems.control.plant import HeatRequest, ThermostatOrder
from ems.devices import BatteryReport, ChargerStatus, Setpoints
from ems.feeds import generated
from ems.feeds.inputs import Inputs
from ems.feeds.load import load_inputs
from ems.forecast.rest import with_rest
from ems.service.hardware.rig_clock import SteppedClock
from ems.site import Site
from ems.site.wiring import SG_READY_ROLES
from simulators.building import Building
from simulators.faults import Fault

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
    return with_rest(site, inputs)


def contact_name(zone: str, role: str) -> str:
    """An SG-Ready contact is switched under this name."""
    return f"{zone}.{role}"


class Terminals:
    """Each call first brings the building up to the clock's time. A reading is None if it is silent."""

    def __init__(self, site: Site, clock: Clock) -> None:
        self.clock = clock
        self.building = Building(site, lambda *window_s: offline_inputs(site, *window_s), clock.now())
        self.seats = self.building.seats
        self.switchings = 0
        self._contacts = {
            contact_name(wired.owner, wired.role): wired
            for wired in site.devices()
            if wired.role in SG_READY_ROLES
        }
        self.closed_contacts: dict[str, set[str]] = {wired.owner: set() for wired in self._contacts.values()}
        """By heat pump, the roles of those that are closed."""
        self.both_closed: Counter[str] = Counter()
        """How often each heat pump's two contacts came to be closed together."""

    def catch_up(self, exactly: bool = False) -> None:
        now_s = self.clock.now()
        exactly |= isinstance(self.clock, SteppedClock)
        instant_s = 0.0 if exactly else min(SAME_INSTANT_REAL_S * self.clock.speed, LONGEST_INSTANT_S)
        if now_s - self.building.time_s > instant_s:
            self.building.advance_to(now_s)

    def true_power_w(self, name: str) -> float:
        self.catch_up()
        return self.building.true(name)

    def power_w(self, name: str) -> float | None:
        self.catch_up()
        return self.building.read(name)

    def temperature_c(self, name: str) -> float | None:
        self.catch_up()
        return self.building.read(name, "temperature")

    def battery(self, name: str) -> BatteryReport | None:
        """None too from a laptop that is asleep or flat."""
        self.catch_up()
        if (soc := self.building.read(name, "soc")) is None:
            return None
        if name not in self.seats:
            return BatteryReport(soc, power_w=self.building.read(name))
        room, seat = self.seats[name]
        if name in self.building.asleep or not room.awake[seat]:
            return None
        design_wh = room.fleet.battery.capacity_wh
        return BatteryReport(
            soc=soc,
            on_mains=bool(room.on[room.outlet_of[seat]]),
            full_wh=design_wh * float(room.capacity_share[seat]),
            design_wh=design_wh,
        )

    def charger(self, name: str) -> ChargerStatus | None:
        if self.power_w(name) is None:
            return None
        bank, row = self.building.bays[name]
        return bank.status(row)

    def is_on(self, name: str) -> bool:
        self.catch_up()
        if contact := self._contacts.get(name):
            return contact.role in self.closed_contacts[contact.owner]
        return self.building.is_on(name)

    def switch(self, name: str, on: bool) -> None:
        self.catch_up(exactly=True)
        was_on = self.is_on(name)
        if contact := self._contacts.get(name):
            self._switch_contact(contact.owner, contact.role, on)
        else:
            self.building.switch(name, on)
        self.switchings += was_on != self.is_on(name)

    def _switch_contact(self, zone: str, role: str, on: bool) -> None:
        closed = self.closed_contacts[zone]
        if zone in self.building.stuck or on == (role in closed):
            return
        closed ^= {role}
        self.both_closed[zone] += len(closed) == 2
        # Both together force a heat pump on.
        request: HeatRequest = "boost" if "boost" in closed else "block" if closed else "normal"
        self.building.set_thermostat(zone, ThermostatOrder(Setpoints(), request))

    def set_power_w(self, name: str, power_w: float | None) -> None:
        """None is its own control."""
        self.catch_up(exactly=True)
        self.building.set_power_w(name, power_w)

    def set_thermostat(self, name: str, setpoints: Setpoints | None) -> None:
        """None is the programme that it came with."""
        self.catch_up(exactly=True)
        self.building.set_thermostat(name, ThermostatOrder(setpoints) if setpoints else None)

    def setpoints(self, name: str) -> Setpoints:
        self.catch_up()
        return self.building.rooms[name].setpoints

    def strike(self, fault: Fault) -> None:
        self.catch_up(exactly=True)
        self.building.strike(fault)

    def lift(self, fault: Fault) -> None:
        self.catch_up(exactly=True)
        self.building.lift(fault)
