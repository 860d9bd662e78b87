"""A zone or a tank: it follows the plan, within what a thermostat and the guard allow."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ems.control.assets.switched import SwitchedController
from ems.control.assets.thermostat import Prospect, WallObserver
from ems.control.controller import ControlContext, Need, planned_now
from ems.control.plant import Snapshot
from ems.control.record import AssetView, Reason
from ems.forecast.forecast import Climate
from ems.planning.assets.zone import ZoneState
from ems.series import DAY_S, Floats
from ems.site.zone import Zone

DRIFT_K = 0.7
NO_POWER_W = 1.0
FROST_BAND_K = 1.0
# A compressor that is asked for a few watts stops, and would then restart with no rest.
COMPRESSOR_LEAST_SHARE = 0.1


class ZoneController(SwitchedController):
    kind = "zone"

    def __init__(self, zone: Zone, just_cycled: bool = False) -> None:
        """Unless `just_cycled` or its memory says otherwise, a tank is due its hot cycle within a day."""
        least_w = NO_POWER_W if zone.modulating else np.inf
        if zone.min_on_minutes or zone.min_off_minutes:
            least_w = max(least_w, COMPRESSOR_LEAST_SHARE * min(filter(None, (zone.heat_w, zone.cool_w))))
        super().__init__(zone.min_on_minutes, zone.min_off_minutes, least_w)
        self.name, self.priority, self._zone = zone.name, zone.priority, zone
        self._observer: WallObserver | None = None
        self._air_c: float | None = None
        self._cycle_s = zone.tank.hot_cycle_days * DAY_S if zone.tank and zone.tank.hot_cycle_days else np.inf
        self._hot_due_s: float | None = None
        self._first_cycle_s = (
            self._cycle_s if just_cycled or np.isinf(self._cycle_s) else min(self._cycle_s, DAY_S)
        )
        self._acting: tuple[float, ...] = (0.0, 0.0, 1.0, 1.0)
        self._sign = 1.0 if zone.heat_w else -1.0
        self._now_s, self._thawing = 0.0, False

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        zone, readings, row = self._zone, snapshot.assets[self.name], context.row
        self._climate = climate = context.forecast.climate[self.name]
        self.measured_w = self.power_w if readings.power_w is None else abs(readings.power_w)
        self._air_c, self._now_s = readings.temperature_c, context.now_s
        self._since_s = min(self._since_s, context.now_s)
        if self._observer and elapsed_h > 0:
            around_c, gain_w, heating_cop, cooling_cop = self._acting
            heat_w = self.measured_w * (heating_cop if self._sign > 0 else -cooling_cop)
            self._observer.advance(elapsed_h, heat_w + gain_w, around_c)
        self._acting = tuple(
            a[row] for a in (climate.around_c, climate.gain_w, climate.heating_cop, climate.cooling_cop)
        )
        if self._hot_due_s is None:
            self._hot_due_s = context.now_s + self._first_cycle_s
        if self._air_c is None:
            return
        if self._observer is None:
            self._observer = WallObserver(
                zone.envelope, zone.envelope.steady_c(self._air_c, climate.around_c[row])
            )
        self._observer.correct(self._air_c)
        if zone.tank and self._air_c >= zone.tank.hot_cycle_c:
            self._hot_due_s = context.now_s + self._cycle_s

    def decide(self, context: ControlContext, surplus_w: float) -> None:
        zone, climate = self._zone, self._climate
        dwelling, forced = self._dwelling(context.now_s), context.orders.forced(self.name, context.now_s)
        resting = dwelling and not self._running
        if self._air_c is None or self._observer is None:
            self._hand_back(resting)
            return
        prospect = Prospect(zone.envelope, self._observer.nodes_c, climate, context.row, context.hours)
        self._dispatch(context, prospect, climate)
        if dwelling and self._running and (self.setpoint_w or 0.0) * self._sign <= 0:
            most_w = zone.heat_w if self._sign > 0 else zone.cool_w
            self._set(self._sign * min(self._least_w, most_w), Reason.DWELL)
        if forced is not None:
            self._set((zone.heat_w or -zone.cool_w) * forced, Reason.OPERATOR, Need.WANTED)
        self._guard(context, prospect, resting)

    def _hand_back(self, resting: bool) -> None:
        """With no reading its own thermostat serves. Only a rest and the grid limit outrank that."""
        zone, released = self._zone, self.setpoint_w is None
        if resting and not released:
            self._set(0.0, Reason.RESTING)
            return
        power_w = self.measured_w if released else max(zone.heat_w, zone.cool_w)
        self.setpoint_w, self.power_w, self.reason, self.need = None, power_w, Reason.UNKNOWN, Need.VITAL

    def shed(self, excess_w: float, up_to: Need, reason: Reason) -> None:
        if self.setpoint_w is None and self.power_w > NO_POWER_W and up_to >= self.need:
            self._set(0.0, reason, self.need)  # any other set-point would heat it blindly
        super().shed(excess_w, up_to, reason)

    def _needed_w(
        self, context: ControlContext, prospect: Prospect, short_k: Floats, cop: Floats, sign: int
    ) -> float:
        """For comfort. A unit that stops must then rest, so it runs on until the zone can coast that long."""
        most_w = self._zone.heat_w if sign > 0 else self._zone.cool_w
        needed_w, rest_steps = prospect.least_w(short_k, cop, most_w), self._dwell_steps(False, context)
        stopping = self._running and self._sign == sign and rest_steps > 1 and needed_w < NO_POWER_W
        if stopping and prospect.least_w(short_k, cop, most_w, rest_steps) >= NO_POWER_W:
            return min(self._least_w, most_w)
        return needed_w

    def _dispatch(self, context: ControlContext, prospect: Prospect, climate: Climate) -> None:
        zone, ahead, planned = self._zone, prospect.ahead, context.planned(self.name)
        cold_k, warm_k = climate.min_c[ahead] - prospect.free_c, prospect.free_c - climate.max_c[ahead]
        heating_cop, cooling_cop = climate.heating_cop[ahead], climate.cooling_cop[ahead]
        heat_w = self._needed_w(context, prospect, cold_k, heating_cop, 1)
        cool_w = self._needed_w(context, prospect, warm_k, cooling_cop, -1)
        wanted_w = float(planned.setpoint_w[context.step]) if planned else 0.0
        signed_w = (
            max(wanted_w, heat_w) if heat_w > cool_w else min(wanted_w, -cool_w) if cool_w else wanted_w
        )
        if abs(signed_w) < NO_POWER_W:
            self._set(0.0, Reason.PLAN_OFF)
            return
        # Working ahead stops at the far side of the band. A tank's plan may pass it, for its hot cycle.
        short_k, room_k, cop, most_w = (
            (cold_k, -warm_k, heating_cop, zone.heat_w)
            if signed_w > 0
            else (warm_k, -cold_k, cooling_cop, zone.cool_w)
        )
        if zone.tank and signed_w > 0 and planned and planned.temperature_c is not None:
            room_k = np.maximum(room_k, planned.temperature_c[context.step] + 0.01 - prospect.free_c[0])
        needed, least_w = max(heat_w, cool_w) >= NO_POWER_W, min(self._least_w, most_w)
        room_w = prospect.most_w(room_k, cop, 1)
        power_w = max(min(abs(signed_w), room_w), least_w)
        if needed:
            fits = room_w >= least_w or (room_w > 0 and short_k[0] > 0)
        else:
            steps = 1 if self._running else self._dwell_steps(True, context)
            fits = abs(signed_w) >= least_w / 2 and prospect.most_w(room_k, cop, steps) >= least_w
        reason = Reason.PLAN_ON if not needed or abs(wanted_w) >= power_w - NO_POWER_W else Reason.COMFORT
        if fits:
            self._set(float(np.copysign(power_w, signed_w)), reason, Need.WANTED if needed else Need.OPTIONAL)
        else:
            self._set(0.0, Reason.PLAN_OFF)

    def _guard(self, context: ControlContext, prospect: Prospect, resting: bool) -> None:
        zone, next_c, cop = self._zone, float(prospect.free_c[0]), self._climate.heating_cop[prospect.ahead]
        if zone.tank and self._hot_due_s is not None and self._hot_due_s < context.now_s + DAY_S:
            steps = int(np.clip((self._hot_due_s - context.now_s) / 3600 // context.hours, 1, len(cop)))
            short_k = np.full(steps, -np.inf)
            short_k[-1] = zone.tank.hot_cycle_c + 0.2 - prospect.free_c[steps - 1]
            idle_steps = self._dwell_steps(False, context) if self._running else 1
            if prospect.least_w(short_k, cop[:steps], zone.heat_w, idle_steps) > 0:
                self._set(zone.heat_w, Reason.HOT_CYCLE, Need.VITAL)
        thaw_c = zone.frost_c + FROST_BAND_K * self._thawing
        self._thawing = bool(zone.heat_w) and min(next_c, self._air_c or 0.0) < thaw_c
        if self._thawing:
            self._set(zone.heat_w, Reason.FROST, Need.VITAL)
        room_w = (zone.highest_c - max(next_c, self._air_c or 0.0)) / (prospect.k_per_w[0] * cop[0])
        if self.setpoint_w and self.setpoint_w > room_w and self.setpoint_w > 0:
            self._set(float(room_w) if room_w >= self._least_w else 0.0, Reason.TOO_HOT, self.need)
        reversing = self._running and (self.setpoint_w or 0.0) * self._sign < 0 and zone.min_off_minutes
        if self.setpoint_w and (resting or reversing):
            self._set(0.0, Reason.RESTING)

    def commit(self, context: ControlContext) -> None:
        super().commit(context)
        self._sign = float(np.sign(self.setpoint_w or self._sign))

    def stand_down(self, now_s: float) -> None:
        super().stand_down(now_s)
        after = {"off": False, "on": True, "keep": self._running, "release": self.measured_w > NO_POWER_W}
        self._note(after[self._zone.safe_state], now_s)

    def state(self, context: ControlContext) -> ZoneState:
        zone = self._zone
        guess_c = zone.envelope.steady_c(zone.start_c, self._acting[0])
        nodes_c = self._observer.nodes_c if self._observer else guess_c
        return ZoneState(nodes_c, self._running, self._since_s, self._hot_due_s or np.inf, self._sign < 0)

    def drifted(self, context: ControlContext) -> bool:
        planned = context.planned(self.name)
        air_c = planned_now(planned.temperature_c if planned else None, context)
        limit_k = DRIFT_K * (4 if self._zone.tank else 1)
        return air_c is not None and self._air_c is not None and abs(air_c - self._air_c) > limit_k

    def alarms(self) -> dict[str, str | None]:
        freezing = self._air_c is not None and self._air_c < self._zone.frost_c - FROST_BAND_K
        overdue = self._now_s > (self._hot_due_s or np.inf) + DAY_S / 4
        return {
            f"frost:{self.name}": f"{self.name} is under its frost limit. Check its heater."
            if freezing
            else None,
            f"hot-cycle:{self.name}": f"{self.name} has missed its hot cycle. Check its heater."
            if overdue
            else None,
        }

    def view(self) -> AssetView:
        return replace(super().view(), temperature_c=self._air_c)

    def memory(self) -> dict[str, Any]:
        due_s = self._hot_due_s if self._hot_due_s is not None and np.isfinite(self._hot_due_s) else None
        return super().memory() | {"hot_due_s": due_s, "cooling": self._sign < 0}

    def restore(self, memory: Mapping[str, Any]) -> None:
        super().restore(memory)
        if self._zone.safe_state == "off":
            self._stopped_by_restart()
        if memory.get("cooling") and self._zone.cool_w:
            self._sign = -1.0
        if np.isfinite(self._cycle_s):
            self._hot_due_s = memory["hot_due_s"]
