"""The gauges and actuators of one asset or laptop."""

import math
from typing import Any

from ems.control.plant import Readings, ThermostatOrder
from ems.devices import (
    BatteryReport,
    BatterySensor,
    ModeControl,
    PhaseMeter,
    PowerMeter,
    SwitchSensor,
    Thermometer,
    ThermostatSensor,
)
from ems.service.hardware.actuator import Actuator, Switchboard
from ems.service.hardware.gauge import Gauge, Polling
from ems.service.hardware.modes import ModeSetpoint
from ems.service.hardware.outlet import Outlet, Witnesses
from ems.service.hardware.setpoint import Rating, Setpoint
from ems.service.hardware.sg_ready import SgReadyContact
from ems.service.hardware.thermostat import ThermostatWriter
from ems.service.hardware.wiring import Wiring
from ems.site.asset import Traits
from ems.site.wiring import SG_READY_ROLES, Role

GRID = Traits(label="Grid", bidirectional=True)
CONTACT = Traits(label="Contact", roles={"sensor": SwitchSensor})
# A power reading that is older than this is not compared with fresh ones.
AGED_S = 30.0


class Station:
    """For a member of an asset, such as a laptop, `traits` are that asset's."""

    def __init__(
        self,
        name: str,
        traits: Traits,
        wiring: Wiring,
        polling: Polling,
        board: Switchboard,
        by_phase: bool = False,
    ) -> None:
        self.name = name
        self.gauges: list[Gauge[Any]] = []

        def gauge(ability: type, method: str, *roles: Role, may_sleep: bool = False) -> Gauge[Any] | None:
            endpoint = wiring.find(name, ability, *roles)
            if endpoint is None:
                return None
            self.gauges.append(Gauge(endpoint, getattr(endpoint.device, method), polling, may_sleep))
            return self.gauges[-1]

        sensor = traits.roles.get("sensor")
        self.meter: Gauge[float] | None = gauge(PowerMeter, "read_power_w", "meter", "control")
        self.currents: Gauge[tuple[float, ...]] | None = None
        if by_phase:
            # Many meters that could tell their currents are not set up to, which is no fault.
            self.currents = gauge(PhaseMeter, "read_currents_a", "meter", may_sleep=True)
        self.battery: Gauge[BatteryReport] | None = None
        self.thermometer: Gauge[float] | None = None
        if sensor is BatterySensor:
            self.battery = gauge(
                BatterySensor, "read_battery", "sensor", "control", may_sleep=bool(traits.members)
            )
        self.contact = gauge(SwitchSensor, "read_switch", "sensor") if sensor is SwitchSensor else None
        if sensor is Thermometer:
            self.thermometer = gauge(Thermometer, "read_temperature_c", "sensor", "control", "thermostat")

        self.outlet: Outlet | None = None
        self.setpoint: Setpoint | None = None
        self.actuators: list[Actuator] = []
        if outlet := wiring.endpoints.get((name, "outlet")):
            relay = gauge(SwitchSensor, "read_switch", "outlet")
            witnesses = Witnesses(relay, self.meter, self.battery, traits.standby_w)
            self.outlet = Outlet(outlet, board, wiring.safe_state(outlet, traits.safe_state), witnesses)
            self.actuators.append(self.outlet)
        if control := wiring.endpoints.get((name, "control")):
            rating = Rating(
                traits.on_setpoint_w,
                traits.unmanaged_setpoint_w,
                traits.produces,
                traits.bidirectional,
                grid_charge=traits.storage is None or traits.storage.grid_charge,
            )
            safe_state = wiring.safe_state(control, traits.safe_state)
            kind = ModeSetpoint if traits.storage and isinstance(control.device, ModeControl) else Setpoint
            self.setpoint = kind(control, board, safe_state, rating, self.meter)
            self.actuators.append(self.setpoint)
        self.thermostat: ThermostatWriter | None = None
        if thermostat := wiring.endpoints.get((name, "thermostat")):
            dial = gauge(ThermostatSensor, "read_setpoints", "thermostat")
            self.thermostat = ThermostatWriter(thermostat, board, traits.safe_state, dial, wiring.state_dir)
            self.actuators.append(self.thermostat)
        self._contacts: dict[Role, SgReadyContact] = {}
        for role in SG_READY_ROLES:
            if contact := wiring.endpoints.get((name, role)):
                witnesses = Witnesses(gauge(SwitchSensor, "read_switch", role), None, None, 0.0)
                self._contacts[role] = SgReadyContact(contact, board, witnesses)
        if self._contacts:
            block, boost = self._contacts.values()
            block.other, boost.other = boost, block
        self.actuators += self._contacts.values()

    def order(self, order: ThermostatOrder | None) -> None:
        if self.thermostat:
            self.thermostat.want(order.setpoints if order else None)
        for role, contact in self._contacts.items():
            contact.request(order is not None and order.request == role)

    def readings(self, now_s: float) -> Readings:
        report = self.battery.value(now_s) if self.battery else None
        power_w = self.meter.value(now_s) if self.meter else report and report.power_w
        return Readings(
            power_w=power_w if isinstance(power_w, int | float) and math.isfinite(power_w) else None,
            soc=report.soc if report else None,
            temperature_c=self.thermometer.value(now_s) if self.thermometer else None,
            expected_w=self.setpoint.expected_w if self.setpoint else None,
            tripped=bool(self.outlet and self.outlet.trip.problem),
            dial_turned=bool(self.thermostat and self.thermostat.dial_turned(now_s)),
            dial_turns=self.thermostat.turn_count if self.thermostat else 0,
        )

    def is_aged(self, now_s: float) -> bool:
        source = self.meter or self.battery
        return bool(source and source.last and abs(now_s - source.last.time_s) > AGED_S)

    def laptop_row(self, now_s: float) -> tuple[float | None, ...]:
        """In the order of the fields of `FleetReadings`."""
        outlet_w = self.meter.value(now_s) if self.meter else None
        reading = self.battery.fresh(now_s) if self.battery else None
        if reading is None:
            return None, None, None, None, outlet_w
        report = reading.value
        share = report.full_wh / report.design_wh if report.full_wh and report.design_wh else None
        on_mains = None if self.outlet and self.outlet.switching_at(reading.time_s) else report.on_mains
        return report.soc, reading.time_s, on_mains, share, outlet_w
