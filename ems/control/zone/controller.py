"""A zone or a tank in the cycle. It joins its estimator, its thermostat and its hygiene cycle."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ems.control.assets.switched import SwitchedController
from ems.control.context import ControlContext
from ems.control.controller import HeatBalance, Setup
from ems.control.plant import Snapshot
from ems.control.record import AssetView, Reason
from ems.control.shared_meters import meter_groups
from ems.control.zone import thermostat
from ems.control.zone.hygiene import HygieneCycle
from ems.control.zone.observer import WallFollower, ZoneEstimator
from ems.control.zone.response import FreeResponse
from ems.control.zone.thermostat import NO_POWER_W, Unit
from ems.forecast.zone_log import ZoneSample
from ems.forecast.zone_model import LearnedClimate, ZoneModel, model_of, ramped_band_c
from ems.planning.assets.zone import ZoneState
from ems.series import HOUR_S, Floats
from ems.site.asset import SafeState
from ems.site.zone import Zone

# A new plan is asked for when the temperature is this far from the planned one.
ROOM_DRIFT_K, TANK_DRIFT_K = 0.7, 2.8
FROST_ALARM_K = 1.0
# A compressor that is asked for a few watts stops, and would then restart with no rest.
COMPRESSOR_LEAST_SHARE = 0.1
# What moves a temperature fastest: this many times the rated power, or an open window on a cold day.
FASTEST_FACTOR, OPEN_WINDOW_K = 3.0, 150.0


class ZoneController(SwitchedController):
    """Its set-point is electric power, negative to cool."""

    def __init__(self, zone: Zone, setup: Setup) -> None:
        least_w = NO_POWER_W if zone.is_continuous else np.inf
        # Under its own control, a unit keeps its own runs and rests.
        dwells_minutes = (0.0, 0.0) if zone.takes_setpoints else (zone.min_on_minutes, zone.min_off_minutes)
        if any(dwells_minutes):
            least_w = max(least_w, COMPRESSOR_LEAST_SHARE * min(filter(None, (zone.heat_w, zone.cool_w))))
        super().__init__(zone, setup, *dwells_minutes, least_w)
        self.zone = zone
        self._estimator = ZoneEstimator(zone.envelope, zone.start_c)
        self._follower = WallFollower() if zone.learned or zone.takes_setpoints else None
        self.model = ZoneModel(zone.envelope)
        self._shares_meter = any(zone.name in names for names in meter_groups(setup.site))
        self._switching, self._metered = setup.switching, False
        self.hygiene = HygieneCycle(zone.tank, just_cycled=setup.from_site_file)
        self.air_c: float | None = None
        self.response: FreeResponse | None = None
        """As of the last dispatch. None: there is no reading to start from."""
        self.cooling = not zone.heat_w
        """Whether it last ran to cool."""
        self._has_thermometer = bool(zone.sensor or zone.thermostat or not setup.site.link)
        self._band_c = zone.band_c()
        self._planned_due_s = np.inf
        self.thawing = False
        """Whether the guard is heating it against frost."""

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        super().estimate(snapshot, context, elapsed_h)
        readings, climate = snapshot.assets[self.name], context.forecast.climate[self.name]
        self.measured_w = self.power_w if readings.power_w is None else abs(readings.power_w)
        self.air_c = readings.temperature_c
        self._has_thermometer |= self.air_c is not None
        drawn_w = self.measured_w if self.mean_w is None else self.mean_w
        self._estimator.update(self.air_c, self._signed_w(drawn_w), elapsed_h, climate, context.row)
        self._metered = readings.power_w is not None and not self._shares_meter
        if self._follower:
            self.model = model_of(self.zone, climate)
            self._follower.update(self.model.envelope, self.air_c, climate.around_c[context.row], elapsed_h)
        self._band_c = float(climate.min_c[context.row]), float(climate.max_c[context.row])
        if context.clock_sound:
            self.hygiene.update(self.air_c, context.now_s)

    def _signed_w(self, drawn_w: float) -> float:
        return -drawn_w if self.cooling else drawn_w

    def _unmetered_w(self) -> float | None:
        """What it has drawn since the last cycle, if that is known without a meter."""
        return (
            abs(self.commanded_w) if self._switching and self.obeys and self.commanded_w is not None else None
        )

    def sample(self, last: ControlContext, pooled_w: float | None) -> ZoneSample | None:
        """For a learned model: what has held since the `last` cycle. `pooled_w` is its `meter_w`."""
        climate, row = last.forecast.climate[self.name], last.row
        if not isinstance(climate, LearnedClimate):
            return None
        drawn_w = (
            (self.measured_w if self.mean_w is None else self.mean_w)
            if self._metered
            else self._unmetered_w()
        )
        heat_w = np.nan
        if drawn_w is not None:
            signed_w = self._signed_w(drawn_w)
            heat_w = signed_w * (climate.heating_cop if signed_w > 0 else climate.cooling_cop)[row]
        air_c, meter_w = (np.nan if value is None else value for value in (self.air_c, pooled_w))
        return ZoneSample(
            air_c, climate.around_c[row], climate.sun_w_m2[row], climate.occupied[row], heat_w, meter_w
        )

    @property
    def nodes_c(self) -> Floats | None:
        return (self._follower or self._estimator).nodes_c

    @property
    def coldest_c(self) -> float:
        return self._estimator.coldest_c

    def reading_w(self, snapshot: Snapshot) -> float | None:
        """Some heat pumps report their power as negative while they cool."""
        reading_w = super().reading_w(snapshot)
        may_cool = self.zone.cool_w and (self.cooling or self.commanded_w is None)
        return abs(reading_w) if reading_w and may_cool else reading_w

    def take_safe_state(self, state: SafeState | None = None) -> None:
        """A zone that never had a thermometer is left to its own thermostat."""
        super().take_safe_state(None if self._has_thermometer else "release")

    def obedient_range_w(self) -> tuple[float, float]:
        """Its own thermostat may hold it back, but not while it is on the wrong side of its band."""
        lowest_w, highest_w = super().obedient_range_w()
        if self.setpoint_w and self.air_c is not None:
            low_c, high_c = self._band_c
            inside_k = self.air_c - low_c if self.setpoint_w > 0 else high_c - self.air_c
            if inside_k < (high_c - low_c) / 2:
                lowest_w = abs(self.setpoint_w) * (0.4 if inside_k < -ROOM_DRIFT_K else 0.2)
        return lowest_w, highest_w

    def heat_balance(self, last: ControlContext, drawn_w: tuple[float, float] | None) -> HeatBalance | None:
        if self.model.problem:
            return None
        zone, envelope = self.zone, self.model.envelope
        climate, row = last.forecast.climate[self.name], last.row
        heating_cop, cooling_cop = float(climate.heating_cop[row]), float(climate.cooling_cop[row])
        heat_w = full_w = -zone.cool_w * cooling_cop, zone.heat_w * heating_cop
        if drawn_w is not None:
            cools, heats = (self.cooling, not self.cooling) if self.commanded_w is not None else full_w
            heat_w = (
                -drawn_w[1] * cooling_cop if cools else drawn_w[0] * heating_cop,
                drawn_w[1] * heating_cop if heats else -drawn_w[0] * cooling_cop,
            )
        fastest_w = max(FASTEST_FACTOR * max(map(abs, full_w)), OPEN_WINDOW_K * envelope.heat_loss_w_per_k)
        return HeatBalance(
            envelope,
            self.nodes_c,
            float(climate.around_c[row]),
            float(climate.gain_w[row]),
            heat_w,
            (self._band_c[0], zone.highest_c if zone.tank else self._band_c[1]),
            fastest_w / envelope.air_j_per_k * HOUR_S,
        )

    def dispatch(self, context: ControlContext, surplus_w: float) -> None:
        zone, nodes_c = self.zone, self.nodes_c
        self.response, self.lacks_readings = None, self.air_c is None
        if self.air_c is None or nodes_c is None:
            return
        climate, planned = context.forecast.climate[self.name], context.planned(self.name)
        if self._follower:
            min_c, max_c = ramped_band_c(zone, climate, context.forecast.edges_s[1:])
            climate = replace(climate, min_c=min_c, max_c=max_c)
        self.response = FreeResponse(self.model.envelope, nodes_c, climate, context.row, context.hours)
        planned_w, planned_tank_c = context.planned_w(self.name), None
        if zone.tank and planned and planned.temperature_c is not None:
            planned_tank_c = planned.temperature_c[context.step]
        heating, cooling = self._unit(context, cooling=False), self._unit(context, cooling=True)
        if self.model.problem and not zone.takes_setpoints:
            band_c = float(climate.min_c[context.row]), float(climate.max_c[context.row])
            self.command(*thermostat.plain(self.air_c, band_c, heating, cooling))
        else:
            planned_w *= self.model.problem is None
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

    def commit(self, context: ControlContext) -> None:
        super().commit(context)
        if self.setpoint_w:
            self.cooling = self.setpoint_w < 0

    def stand_down(self, now_s: float) -> None:
        super().stand_down(now_s)
        runs = {"off": False, "on": True, "keep": self.running, "release": self.measured_w > NO_POWER_W}
        self._note_safe_state(runs[self.zone.safe_state], now_s)

    def state(self, context: ControlContext) -> ZoneState:
        nodes_c = self.nodes_c
        if nodes_c is None:
            around_c = context.forecast.climate[self.name].around_c[context.row]
            nodes_c = self.model.envelope.steady_c(self.zone.start_c, around_c)
        self._planned_due_s = self.hygiene.next_due_s
        return ZoneState(nodes_c, self.running, self._since_s, self.hygiene.next_due_s, self.cooling)

    def drifted(self, context: ControlContext) -> bool:
        if context.plan and self._planned_due_s < min(
            self.hygiene.next_due_s, context.plan.forecast.edges_s[-1]
        ):
            return True  # the plan still holds a hot cycle that is over
        planned = None if self.model.problem else context.planned(self.name)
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
        memory = super().memory() | {"hot_due_s": self.hygiene.memory(), "cooling": self.cooling}
        nodes_c = self._follower.nodes_c if self._follower else None
        return memory if nodes_c is None else memory | {"nodes_c": nodes_c.round(2).tolist()}

    def restore(self, memory: Mapping[str, Any]) -> None:
        super().restore(memory)
        if self.zone.safe_state == "off":
            self._stopped_by_restart()
        if memory.get("cooling") and self.zone.cool_w:
            self.cooling = True
        if self._follower and "nodes_c" in memory:
            self._follower.nodes_c = np.array(memory["nodes_c"], dtype=float)
        self.hygiene.restore(memory.get("hot_due_s"))
