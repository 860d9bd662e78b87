"""A zone whose own thermostat stays in charge: the plan becomes set-points inside the comfort band."""

from collections.abc import Mapping
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from ems.control.context import ControlContext
from ems.control.controller import SHEDDING, HeatBalance, Need, Setup
from ems.control.plant import Commands, HeatRequest, Snapshot, ThermostatOrder
from ems.control.record import AssetView, Reason
from ems.control.zone.controller import ZoneController
from ems.control.zone.sg_ready import RequestTimes
from ems.control.zone.thermostat import NO_POWER_W
from ems.devices import Setpoints
from ems.forecast.zone_model import narrowed_band_c
from ems.series import DAY_S, HOUR_S
from ems.site.zone import Zone

# Set-points move in these steps, so that they are written seldom.
STEP_K = 0.5
DEAD_BAND_K = 1.0
# A thermostat needs a clear gap to run, so it is given the temperature that the plan reaches this far ahead.
LEAD_S = HOUR_S
# At this share of its power, a zone that is on its way to a comfort period has no time to lose.
FULL_SHARE = 0.9
# A zone that is this far inside its set-points is drifting freely.
IDLE_K = 0.25
# A block pays only if the price falls by this share within this time.
BLOCK_SAVING, BLOCK_AHEAD_S = 0.1, 5 * HOUR_S


class SetpointController(ZoneController):
    """Dispatch and the guard decide in watts, as for any zone. `commit` turns that into set-points."""

    takes_watts = False

    def __init__(self, zone: Zone, setup: Setup) -> None:
        super().__init__(zone, setup)
        self._requests = zone.sg_ready and RequestTimes(
            zone.sg_ready, setup.site.step_s, setup.from_site_file
        )
        self.order: ThermostatOrder | None = None
        self._floor_c, self._ceiling_c = zone.band_c()
        """The set-points that just keep the band."""
        self._target_c: float | None = None
        """While it heats or cools ahead: the temperature that it is led to, before rounding."""
        self._sign, self._led_s = 0, -inf
        self._is_off = False
        self._dial_until_s = -inf
        """Until then, someone who has turned the dial wins."""
        self._dial_seen = self._was_idle = False
        self._dial_turns = 0

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        super().estimate(snapshot, context, elapsed_h)
        readings = snapshot.assets[self.name]
        turned, turns_before, self._dial_turns = readings.dial_turned, self._dial_turns, readings.dial_turns
        if turned and (not self._dial_seen or self._dial_turns != turns_before):
            self._dial_until_s = self._next_comfort_period_s(context)
        self._dial_seen, self._dial_until_s = turned, min(self._dial_until_s, context.now_s + DAY_S)

    def _next_comfort_period_s(self, context: ControlContext) -> float:
        """When the zone starts to get ready for it, and at the latest in a day."""
        climate, ahead = context.forecast.climate[self.name], slice(context.row, None)
        closing_k = np.maximum(np.diff(climate.min_c[ahead]), -np.diff(climate.max_c[ahead]))
        for row in np.flatnonzero(closing_k > 0):
            begins_s = float(context.forecast.edges_s[context.row + row + 2])
            ready_s = begins_s - HOUR_S * closing_k[row] / self.zone.ramp
            return ready_s if ready_s > context.now_s else begins_s
        return context.now_s + DAY_S

    def _signed_w(self, drawn_w: float) -> float:
        """The thermostat chooses between heating and cooling, so the nearer set-point tells."""
        if not (self.zone.heat_w and self.zone.cool_w) or self.air_c is None:
            return super()._signed_w(drawn_w)
        heating_c, cooling_c = self._setpoints_c() if self.order else self._band_c
        return drawn_w if self.air_c < (heating_c + cooling_c) / 2 else -drawn_w

    def _unmetered_w(self) -> float | None:
        """Only a zone that has stayed clear of its set-points is known to have drawn nothing."""
        if not (self.order and self._switching) or self._dial_seen:
            return None
        idle = self.order.request == "block" if self._requests else self._was_idle and self._is_idle
        return 0.0 if idle else None

    @property
    def _is_idle(self) -> bool:
        heating_c, cooling_c = self._setpoints_c()
        return self.air_c is not None and heating_c + IDLE_K < self.air_c < cooling_c - IDLE_K

    def heat_balance(self, last: ControlContext, drawn_w: tuple[float, float] | None) -> HeatBalance | None:
        """Its watts are not commanded, so only a meter bounds them."""
        mean_w = self.mean_w if self._metered and not (self.zone.heat_w and self.zone.cool_w) else None
        return super().heat_balance(last, None if mean_w is None else (mean_w, mean_w))

    def _setpoints_c(self) -> tuple[float, float]:
        setpoints = self.order.setpoints if self.order else Setpoints()
        heating_c, cooling_c = setpoints.heating_c, setpoints.cooling_c
        return -inf if heating_c is None else heating_c, inf if cooling_c is None else cooling_c

    def dispatch(self, context: ControlContext, surplus_w: float) -> None:
        super().dispatch(context, surplus_w)
        self._note_band(context)
        self._is_off, before_c, before_sign = False, self._target_c, self._sign
        self._target_c, self._sign = None, 0
        if self.air_c is None:
            return
        if context.now_s < self._dial_until_s:
            self.setpoint_w, self.power_w, self.left_alone = None, self.measured_w, True
            self.reason = Reason.OPERATOR
        elif abs(self.setpoint_w or 0.0) >= NO_POWER_W and not self.model.problem:
            self._sign = sign = 1 if (self.setpoint_w or 0.0) > 0 else -1
            # Cooling is the mirror image of heating, so temperatures are taken times the sign.
            from_c = sign * self.air_c
            if before_c is not None and before_sign == sign:
                from_c = max(from_c, sign * before_c)
            elapsed_h = min(max(context.now_s - self._led_s, 0.0) / HOUR_S, context.hours)
            ramp_k = self.zone.ramp * elapsed_h if elapsed_h else 0.0
            reach_c = from_c + ramp_k
            if sign < 0 and self.zone.ramp_k_per_h is None:
                # Cooling has no back-up heater to spare, so it may keep up with its plan.
                planned = context.planned(self.name)
                planned_c = planned.temperature_c if planned else None
                reach_c = reach_c if planned_c is None else max(reach_c, -float(planned_c[context.step]))
            self._target_c = sign * min(self._goal_c(context, sign), reach_c)
        self._led_s = context.now_s

    def _note_band(self, context: ControlContext) -> None:
        zone, ahead = self.zone, slice(context.row, None)
        min_c, max_c = (
            edge_c[ahead] for edge_c in narrowed_band_c(zone, context.forecast.climate[self.name])
        )
        # The band's ramp, in whole steps that lie on its safe side.
        ramp_k = np.minimum(zone.ramp, 1e6) * context.hours * np.arange(len(min_c))
        ramp_k = STEP_K * np.floor(ramp_k / STEP_K + 1e-9)
        self._floor_c = min(float(np.max(min_c - ramp_k)), float(max_c[0]))
        self._ceiling_c = max(float(np.min(max_c + ramp_k)), self._floor_c)

    def _goal_c(self, context: ControlContext, sign: int) -> float:
        """Where the present spell of heating or cooling is heading, times the sign."""
        rating_w, planned = self.zone.heat_w if sign > 0 else self.zone.cool_w, context.planned(self.name)
        if self.need == Need.WANTED and self.power_w >= FULL_SHARE * rating_w:
            climate = context.forecast.climate[self.name]
            return float(np.max(sign * narrowed_band_c(self.zone, climate)[sign < 0][context.row :]))
        if context.plan is None or planned is None or planned.temperature_c is None:
            return -inf
        last = int(context.plan.forecast.edges_s.searchsorted(context.now_s + LEAD_S))
        power_w, air_c = (
            sign * each[context.step : last] for each in (planned.setpoint_w, planned.temperature_c)
        )
        # The spell ends where the plan stops, or steps up, as it does when power becomes cheaper.
        same_spell = np.logical_and.accumulate((power_w >= NO_POWER_W) & (power_w <= 1.2 * power_w[0]))
        return float(np.max(air_c[same_spell], initial=-inf))

    def drifted(self, context: ControlContext) -> bool:
        """A room that sits at its set-point is where it was led, and a new plan would not move it."""
        gaps_k = (inf if self.air_c is None else abs(self.air_c - held_c) for held_c in self._setpoints_c())
        is_held = self.zone.thermostat and not self.zone.tank and min(gaps_k) < IDLE_K
        return not is_held and super().drifted(context)

    def keep_running(self) -> None:
        """Its own control keeps its shortest run."""

    def note_draw(self, drawn_w: float) -> None:
        self.power_w = drawn_w

    def shed(self, excess_w: float, up_to: Need, reason: Reason) -> None:
        """A set-point cannot ask for part of the power. First it stops working ahead, and then it stops."""
        if self.power_w < NO_POWER_W:
            return
        if up_to >= max(self.need, Need.WANTED):
            self.command(0.0, reason, self.need)
            self._is_off = True
        elif self.need == Need.OPTIONAL and self._works_ahead:
            self.command(0.0, reason)

    @property
    def _works_ahead(self) -> bool:
        if self._target_c is None:
            return False
        beyond_k = self._target_c - self._floor_c if self._sign > 0 else self._ceiling_c - self._target_c
        return beyond_k >= STEP_K / 2

    def obedient_range_w(self) -> tuple[float, float]:
        return -inf, inf

    def commit(self, context: ControlContext) -> None:
        super().commit(context)
        if self.setpoint_w is None:
            self.order = None
        else:
            heating_c, cooling_c = self._decided_c()
            setpoints = Setpoints(
                round(heating_c, 1) if self.zone.heat_w else None,
                round(cooling_c, 1) if self.zone.cool_w else None,
            )
            self.order = ThermostatOrder(setpoints)
        if self._requests:
            request = self._requests.grant(self._request(context) if self.order else "normal", context.now_s)
            self.order = ThermostatOrder(self.order.setpoints if self.order else Setpoints(), request)
        self._was_idle = self._is_idle

    @property
    def _stopped(self) -> bool:
        return self._is_off or (not self.setpoint_w and self.reason in (Reason.OPERATOR, Reason.UNKNOWN))

    def _decided_c(self) -> tuple[float, float]:
        zone, heating_c, cooling_c = self.zone, self._floor_c, self._ceiling_c
        gap_k = DEAD_BAND_K * bool(zone.heat_w and zone.cool_w)
        if self._stopped:
            return zone.frost_c, zone.highest_c
        if self.reason == Reason.HOT_CYCLE and zone.tank:
            return min(zone.tank.hot_cycle_c + 2 * DEAD_BAND_K, zone.highest_c), zone.highest_c
        if self.reason == Reason.FROST:
            return zone.frost_c + 2 * DEAD_BAND_K if self.held is False else heating_c, zone.highest_c
        if self.held:
            return (cooling_c - gap_k, cooling_c) if zone.heat_w else (heating_c, heating_c)
        if (
            self._target_c is not None
            and self._works_ahead
            and self.setpoint_w
            and self.reason not in SHEDDING
        ):
            target_c = STEP_K * round(self._target_c / STEP_K)
            if self._sign > 0:
                heating_c = max(heating_c, min(target_c, cooling_c - gap_k))
            else:
                cooling_c = min(cooling_c, max(target_c, heating_c + gap_k))
        return heating_c, max(cooling_c, heating_c + gap_k)

    def _request(self, context: ControlContext) -> HeatRequest:
        """For a heat pump that takes no set-point, but can be asked to wait or to work ahead."""
        if self._stopped:
            return "block"
        if self.air_c is None:
            return "normal"
        if self.setpoint_w:
            urgent = self.reason in (Reason.HOT_CYCLE, Reason.OPERATOR)
            return "boost" if urgent or self._works_ahead else "normal"
        rows = slice(context.row, context.row + round(BLOCK_AHEAD_S / HOUR_S / context.hours))
        prices = context.forecast.import_price[rows]
        pays = self.was_shed or prices.min() < prices[0] - BLOCK_SAVING * abs(prices[0])
        coasts = self._floor_c + IDLE_K < self.air_c < self._ceiling_c - IDLE_K * bool(self.zone.cool_w)
        return "block" if context.plan and not self.model.problem and pays and coasts else "normal"

    def overruled_by(self) -> Reason | None:
        if self.held is False and self._requests and self._requests.request != "block":
            return Reason.DWELL
        broken = self._is_off if self.held else self.held is False and self.reason == Reason.FROST
        return self.reason if broken else None

    def add_commands(self, commands: Commands) -> None:
        if not self.left_alone:
            commands.thermostats[self.name] = self.order

    def stand_down(self, now_s: float) -> None:
        super().stand_down(now_s)
        self.order = None
        if self._requests:
            self._requests.change("normal", now_s)

    def view(self) -> AssetView:
        if self.reason != Reason.OPERATOR or self.held is not None:
            return super().view()
        return replace(
            super().view(), reason_text="Someone turned its dial, and wins until the next comfort period"
        )

    def memory(self) -> dict[str, Any]:
        dial = {"dial_until_s": self._dial_until_s if self._dial_until_s > -inf else None}
        return super().memory() | dial | (self._requests.memory() if self._requests else {})

    def restore(self, memory: Mapping[str, Any]) -> None:
        super().restore(memory)
        self._dial_until_s = memory.get("dial_until_s") or -inf
        if self._requests:
            self._requests.restore(memory)


def zone_controller(zone: Zone, setup: Setup) -> ZoneController:
    return (SetpointController if zone.takes_setpoints else ZoneController)(zone, setup)
