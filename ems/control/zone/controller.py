"""A zone or a tank in the cycle. It joins its estimator, its thermostat and its hygiene cycle."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ems.control.assets.switched import SwitchedController
from ems.control.context import ControlContext
from ems.control.controller import Need, Setup
from ems.control.plant import Snapshot
from ems.control.record import AssetView, Reason
from ems.control.zone import thermostat
from ems.control.zone.hygiene import HygieneCycle
from ems.control.zone.observer import ZoneEstimator
from ems.control.zone.response import FreeResponse
from ems.control.zone.thermostat import NO_POWER_W, Unit
from ems.planning.assets.zone import ZoneState
from ems.site.zone import Zone

# A new plan is asked for when the temperature is this far from the planned one.
ROOM_DRIFT_K, TANK_DRIFT_K = 0.7, 2.8
FROST_ALARM_K = 1.0
# A compressor that is asked for a few watts stops, and would then restart with no rest.
COMPRESSOR_LEAST_SHARE = 0.1


class ZoneController(SwitchedController):
    """Its set-point is electric power, negative to cool."""

    def __init__(self, zone: Zone, setup: Setup) -> None:
        least_w = NO_POWER_W if zone.modulating else np.inf
        if zone.min_on_minutes or zone.min_off_minutes:
            least_w = max(least_w, COMPRESSOR_LEAST_SHARE * min(filter(None, (zone.heat_w, zone.cool_w))))
        super().__init__(zone, setup, zone.min_on_minutes, zone.min_off_minutes, least_w)
        self.zone = zone
        self._estimator = ZoneEstimator(zone.envelope)
        self.hygiene = HygieneCycle(zone.tank, just_cycled=setup.from_site_file)
        self.air_c: float | None = None
        self.response: FreeResponse | None = None
        """As of the last dispatch. None: there is no reading to start from."""
        self.cooling = not zone.heat_w
        """Whether it last ran to cool."""
        self.was_released = True
        """Whether the last decision left it to its own thermostat."""
        self.thawing = False
        """Whether the guard is heating it against frost."""

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        super().estimate(snapshot, context, elapsed_h)
        readings, climate = snapshot.assets[self.name], context.forecast.climate[self.name]
        self.measured_w = self.power_w if readings.power_w is None else abs(readings.power_w)
        self.air_c = readings.temperature_c
        signed_w = -self.measured_w if self.cooling else self.measured_w
        self._estimator.update(self.air_c, signed_w, elapsed_h, climate, context.row)
        self.hygiene.update(self.air_c, context.now_s)

    def dispatch(self, context: ControlContext, surplus_w: float) -> None:
        zone, nodes_c = self.zone, self._estimator.nodes_c
        self.was_released, self.response = self.setpoint_w is None, None
        if self.air_c is None or nodes_c is None:
            return  # the guard hands it back to its own thermostat
        climate, planned = context.forecast.climate[self.name], context.planned(self.name)
        self.response = FreeResponse(zone.envelope, nodes_c, climate, context.row, context.hours)
        planned_w, planned_tank_c = context.planned_w(self.name), None
        if zone.tank and planned and planned.temperature_c is not None:
            planned_tank_c = planned.temperature_c[context.step]
        heating, cooling = self._unit(context, cooling=False), self._unit(context, cooling=True)
        self.command(*thermostat.dispatch(self.response, heating, cooling, planned_w, planned_tank_c))

    def _unit(self, context: ControlContext, cooling: bool) -> Unit:
        rating_w = self.zone.cool_w if cooling else self.zone.heat_w
        return Unit(
            rating_w,
            least_w=min(self.least_w, rating_w),
            running=self.running and self.cooling == cooling,
            run_steps=1 if self.running else self.min_run_steps(context),
            rest_steps=self.min_rest_steps(context),
        )

    @property
    def reverses(self) -> bool:
        """Whether the set-point would turn running heating into cooling, or the other way round."""
        return self.running and bool(self.setpoint_w) and ((self.setpoint_w or 0.0) < 0) != self.cooling

    def keep_running(self) -> None:
        if self.reverses or not self.setpoint_w:
            least_w = min(self.least_w, self.zone.cool_w if self.cooling else self.zone.heat_w)
            self.command(-least_w if self.cooling else least_w, Reason.DWELL)

    def shed(self, excess_w: float, up_to: Need, reason: Reason) -> None:
        if self.setpoint_w is None and self.power_w > NO_POWER_W and up_to >= self.need:
            self.command(0.0, reason, self.need)  # any other set-point would heat it blindly
        super().shed(excess_w, up_to, reason)

    def commit(self, context: ControlContext) -> None:
        super().commit(context)
        if self.setpoint_w:
            self.cooling = self.setpoint_w < 0

    def stand_down(self, now_s: float) -> None:
        super().stand_down(now_s)
        runs = {"off": False, "on": True, "keep": self.running, "release": self.measured_w > NO_POWER_W}
        self._note_running(runs[self.zone.safe_state], now_s)

    def state(self, context: ControlContext) -> ZoneState:
        nodes_c = self._estimator.nodes_c
        if nodes_c is None:
            around_c = context.forecast.climate[self.name].around_c[context.row]
            nodes_c = self.zone.envelope.steady_c(self.zone.start_c, around_c)
        return ZoneState(nodes_c, self.running, self._since_s, self.hygiene.due_s, self.cooling)

    def drifted(self, context: ControlContext) -> bool:
        planned = context.planned(self.name)
        planned_c = context.planned_now(planned.temperature_c if planned else None)
        limit_k = TANK_DRIFT_K if self.zone.tank else ROOM_DRIFT_K
        return planned_c is not None and self.air_c is not None and abs(planned_c - self.air_c) > limit_k

    def alarms(self) -> dict[str, str | None]:
        freezing = self.air_c is not None and self.air_c < self.zone.frost_c - FROST_ALARM_K
        frost = f"{self.name} is under its frost limit. Check its heater."
        missed = f"{self.name} has missed its hot cycle. Check its heater."
        return {
            f"frost:{self.name}": frost if freezing else None,
            f"hot-cycle:{self.name}": missed if self.hygiene.overdue else None,
        }

    def view(self) -> AssetView:
        return replace(super().view(), temperature_c=self.air_c)

    def memory(self) -> dict[str, Any]:
        return super().memory() | {"hot_due_s": self.hygiene.memory(), "cooling": self.cooling}

    def restore(self, memory: Mapping[str, Any]) -> None:
        super().restore(memory)
        if self.zone.safe_state == "off":
            self._stopped_by_restart()
        if memory.get("cooling") and self.zone.cool_w:
            self.cooling = True
        self.hygiene.restore(memory.get("hot_due_s"))
