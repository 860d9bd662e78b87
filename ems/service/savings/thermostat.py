"""A zone or a tank on a plain thermostat."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ems.control.record import Reason
from ems.control.zone import thermostat
from ems.control.zone.observer import WallFollower, ZoneEstimator
from ems.control.zone.response import FreeResponse
from ems.forecast.forecast import Climate
from ems.forecast.zone_model import model_of, ramped_band_c
from ems.models.thermal import Envelope
from ems.series import DAY_S
from ems.service.savings.baseline import Baseline, Step
from ems.site import Site
from ems.site.zone import Zone

# What was not decided by a plan saves nothing, so the model then does the same as the real zone.
NOT_PLANNED = (Reason.OPERATOR, Reason.SAFE_MODE, Reason.UNKNOWN, Reason.STUCK)
# Beyond this, a zone that is outside its band is allowed to be so in the model too.
DISCOMFORT_K = 0.5

_discretise = lru_cache(256)(Envelope.discretise)


class OnThermostat(Baseline):
    """Its temperatures are the real zone's, plus the RC model's response to the difference in heat.

    The model is linear, so whatever it does not know of, such as an open window or a long shower, acts on
    both alike and is not taken for a saving.
    """

    method = (
        "Rooms and tanks follow a thermostat that just keeps the same band, and starts in time for it. "
        "Being too cold or too warm earns no saving."
    )

    def __init__(self, zone: Zone, site: Site) -> None:
        super().__init__(zone, site)
        self._zone, self._estimator = zone, ZoneEstimator(zone.envelope, zone.start_c)
        self._follower = WallFollower() if zone.learned or zone.takes_setpoints else None
        self._warmer_k = np.zeros(len(zone.envelope.capacity_j_per_k))
        """By node: how much warmer it is than the real zone."""
        self._real_w, self._real_h, self._seen_s = 0.0, 0.0, 0.0
        self._own_w = 0.0
        self._hot_s: float | None = None
        """When it last had its hygiene cycle."""

    def drawn_wh(self, step: Step) -> float:
        zone, row = self._zone, step.context.row
        climate, air_c = step.context.forecast.climate[zone.name], step.before.temperature_c
        if step.start_s != self._seen_s:
            self._estimator = ZoneEstimator(zone.envelope, zone.start_c)
        self._estimator.update(air_c, self._real_w, self._real_h, climate, row)
        model = model_of(zone, climate)
        if self._follower:
            self._follower.update(model.envelope, air_c, climate.around_c[row], self._real_h)
        cooling = not zone.heat_w or (step.before.setpoint_w or 0.0) < 0
        self._real_w = real_w = step.drawn_wh / step.hours * (-1 if cooling else 1)
        self._real_h, self._seen_s = step.hours, step.end_s

        own_w = real_w
        if air_c is not None and step.before.reason not in NOT_PLANNED and not model.problem:
            own_w = self._thermostat_w(step, climate, air_c)
        self._own_w = own_w
        own_heat_w, real_heat_w = (
            power_w * (climate.heating_cop if power_w > 0 else climate.cooling_cop)[row]
            for power_w in (own_w, real_w)
        )
        transition, per_w, _ = _discretise(model.envelope, round(step.end_s - step.start_s))
        self._warmer_k = transition @ self._warmer_k + per_w * (own_heat_w - real_heat_w)
        return abs(own_w) * step.hours

    def _thermostat_w(self, step: Step, climate: Climate, air_c: float) -> float:
        """Electric power, negative to cool."""
        zone, context, nodes_c = self._zone, step.context, (self._follower or self._estimator).nodes_c
        assert nodes_c is not None
        if self._hygiene_is_due(air_c + self._warmer_k[0], step.start_s):
            return zone.heat_w
        # A step's band holds at its end.
        end_c = air_c if step.after.temperature_c is None else step.after.temperature_c
        min_c, max_c = ramped_band_c(zone, climate, context.forecast.edges_s[1:])
        cold_k = max(climate.min_c[context.row] - end_c - DISCOMFORT_K, 0.0)
        warm_k = max(end_c - climate.max_c[context.row] - DISCOMFORT_K, 0.0)
        climate = replace(climate, min_c=min_c - cold_k, max_c=max_c + warm_k)
        response = FreeResponse(
            model_of(zone, climate).envelope, nodes_c + self._warmer_k, climate, context.row, context.hours
        )
        heating, cooling = (
            self._unit(zone.heat_w, 1, context.hours),
            self._unit(zone.cool_w, -1, context.hours),
        )
        return thermostat.dispatch(response, heating, cooling, 0.0, None).setpoint_w

    def _unit(self, rating_w: float, sign: int, hours: float) -> thermostat.Unit:
        zone = self._zone
        least_w = min(thermostat.NO_POWER_W, rating_w) if zone.is_continuous else rating_w
        rest_steps = max(math.ceil(zone.min_off_minutes / 60 / hours - 1e-6), 1)
        return thermostat.Unit(rating_w, least_w, self._own_w * sign > 0, 1, rest_steps)

    def _hygiene_is_due(self, water_c: float, now_s: float) -> bool:
        tank = self._zone.tank
        if tank is None or not tank.hot_cycle_days:
            return False
        if self._hot_s is None or self._hot_s > now_s or water_c >= tank.hot_cycle_c:
            self._hot_s = now_s
        return now_s - self._hot_s >= tank.hot_cycle_days * DAY_S

    def memory(self) -> dict[str, Any]:
        return {"warmer_k": self._warmer_k.round(4).tolist(), "hot_s": self._hot_s}

    def restore(self, memory: Mapping[str, Any]) -> None:
        if len(memory["warmer_k"]) == len(self._warmer_k):  # the site file may have another model now
            self._warmer_k, self._hot_s = np.array(memory["warmer_k"], dtype=float), memory["hot_s"]
