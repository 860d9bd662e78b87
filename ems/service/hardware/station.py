"""The gauges and actuators of one asset or laptop."""

import math
from typing import Any

from ems.control.plant import Readings
from ems.devices import BatteryReport, BatterySensor, PowerMeter, SwitchSensor, Thermometer
from ems.service.hardware.actuator import Actuator, Switchboard
from ems.service.hardware.gauge import Gauge, Polling
from ems.service.hardware.outlet import Outlet, Witnesses
from ems.service.hardware.setpoint import Rating, Setpoint
from ems.service.hardware.wiring import Wiring
from ems.site.power import Load, Pv
from ems.site.schema import AnyAsset, Role
from ems.site.shiftable import Shiftable
from ems.site.storage import Battery, Fleet
from ems.site.zone import Zone

LAPTOP_DRAWING_W, LOAD_DRAWING_W = 3.0, 10.0
STANDBY_SHARE = 0.1
UNLIMITED_W = 1e6


class Station:
    """`asset` is a laptop's fleet, or None for the grid."""

    def __init__(
        self, name: str, asset: AnyAsset | None, wiring: Wiring, polling: Polling, board: Switchboard
    ) -> None:
        self.name = name
        self.gauges: list[Gauge[Any]] = []

        def gauge(ability: type, method: str, *roles: Role, may_sleep: bool = False) -> Gauge[Any] | None:
            endpoint = wiring.find(name, ability, *roles)
            if endpoint is None:
                return None
            self.gauges.append(Gauge(endpoint, getattr(endpoint.device, method), polling, may_sleep))
            return self.gauges[-1]

        is_laptop = isinstance(asset, Fleet)
        self.meter: Gauge[float] | None = gauge(PowerMeter, "read_power_w", "meter", "control")
        self.battery: Gauge[BatteryReport] | None = None
        self.thermometer: Gauge[float] | None = None
        if isinstance(asset, Fleet | Battery):
            self.battery = gauge(BatterySensor, "read_battery", "sensor", "control", may_sleep=is_laptop)
        if isinstance(asset, Zone):
            self.thermometer = gauge(Thermometer, "read_temperature_c", "sensor", "control")

        self.outlet: Outlet | None = None
        self.actuators: list[Actuator] = []
        safe_state = getattr(asset, "safe_state", "release")
        if asset and (outlet := wiring.endpoints.get((name, "outlet"))):
            relay = gauge(SwitchSensor, "read_switch", "outlet")
            witnesses = Witnesses(relay, self.meter, self.battery, _drawing_w(asset))
            self.outlet = Outlet(outlet, board, safe_state, witnesses)
            self.actuators.append(self.outlet)
        if isinstance(asset, Pv | Battery | Zone | Shiftable) and (
            control := wiring.endpoints.get((name, "control"))
        ):
            self.actuators.append(Setpoint(control, board, safe_state, _rating(asset), self.meter))

    def readings(self, now_s: float) -> Readings:
        report = self.battery.value(now_s) if self.battery else None
        power_w = self.meter.value(now_s) if self.meter else report and report.power_w
        return Readings(
            power_w=power_w if isinstance(power_w, int | float) and math.isfinite(power_w) else None,
            soc=report.soc if report else None,
            temperature_c=self.thermometer.value(now_s) if self.thermometer else None,
        )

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


def _rating(asset: Pv | Battery | Zone | Shiftable) -> Rating:
    if isinstance(asset, Pv):
        return Rating(asset.peak_w or UNLIMITED_W, asset.peak_w or UNLIMITED_W, is_ceiling=True)
    if isinstance(asset, Battery):
        return Rating(max(asset.bank.charge_w, asset.bank.discharge_w), 0.0, signed_meter=True)
    if isinstance(asset, Zone):
        return Rating(asset.heat_w or -asset.cool_w, None)
    return Rating(asset.power_w, asset.power_w)


def _drawing_w(asset: AnyAsset) -> float:
    if isinstance(asset, Fleet):
        return LAPTOP_DRAWING_W
    return LOAD_DRAWING_W if isinstance(asset, Load) else STANDBY_SHARE * abs(_rating(asset).full_w)
