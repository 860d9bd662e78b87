"""A forecaster that also learns the models of zones from their own history."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ems.feeds.inputs import Inputs
from ems.forecast.forecast import Climate
from ems.forecast.forecaster import SiteForecaster
from ems.forecast.regression import or_else
from ems.forecast.timetable import Timetable
from ems.forecast.zone_log import ROW_S, ZoneLog, ZoneSample
from ems.forecast.zone_meter import COP_EXPONENTS, MeterFit, capacity, fit_meter, in_hours
from ems.forecast.zone_model import LearnedClimate, ZoneModel
from ems.models.thermal_fit import RoomLog
from ems.models.thermal_learner import RoomLearner
from ems.series import DAY_S, HOUR_S, Floats
from ems.site import Site
from ems.site.zone import Zone

log = logging.getLogger(__name__)


class LearnedZone:
    def __init__(self, zone: Zone) -> None:
        self.zone, self.history, self.learner = zone, ZoneLog(), RoomLearner()
        self.model = ZoneModel(zone.envelope, self.learner.problem)
        self.conditioning_k_per_h = np.zeros(0)
        """By row of its history, as of the last review."""
        self.electric_w_per_wh_k = np.zeros((len(COP_EXPONENTS), 0))
        """By exponent and row: the power that it drew, for each Wh/K of its air's heat capacity."""
        self.rows_s = np.zeros(0)
        self._meter_fit: MeterFit | None = None
        """None while it has no model, and if its heat is measured."""

    @property
    def due(self) -> bool:
        """Each day, and after a restart."""
        rows_s = self.history.start_s[-1:]
        if len(self.history.rows) < 2:
            return False
        return rows_s[0] - self.learner.fitted_s >= DAY_S or not len(self.rows_s)

    def review(self, room: RoomLog) -> None:
        if room.start_s[-1] - self.learner.fitted_s >= DAY_S:
            self.learner.review(room)
        fit, self.rows_s = self.learner.fit, room.start_s
        known = fit and room.usable.any()
        conditioning = fit.conditioning_k_per_h(room) if fit and known else np.full(len(room), np.nan)
        self.conditioning_k_per_h = np.where(room.heat_w == 0, 0.0, conditioning)
        rate, zone = self.conditioning_k_per_h, self.zone
        heat = np.array([rate.clip(0.0) * bool(zone.heat_w), (-rate).clip(0.0) * bool(zone.cool_w)])
        cops = np.array([self._cops(room.outdoor_c, exponent) for exponent in COP_EXPONENTS])
        self.electric_w_per_wh_k = (heat / cops).sum(axis=1)

    def _cops(self, outdoor_c: Floats, exponent: float) -> Floats:
        """Shape (2, rows): for heating, and for cooling.

        Cooling keeps its rated COP. What a cool night gains is lost on a colder room, and a meter cannot
        show that, since it also sees the fresh air that a hot day brings in.
        """
        rated = self.zone.cop or 1.0
        heating = np.maximum(rated * (self.zone.heating_cop(outdoor_c) / rated) ** exponent, 1.0)
        return np.array([heating, np.full(len(outdoor_c), self.zone.cooling_cop)])

    def update_model(self, shared: MeterFit | None) -> None:
        zone, learner, fit = self.zone, self.learner, self.learner.fit
        days = np.isfinite(self.history.rows[:, 0]).sum() * ROW_S / DAY_S
        self.model = ZoneModel(
            zone.envelope, learner.problem, learner.score.error_k, learner.score.unchanged_k, days
        )
        self._meter_fit = None
        if fit is None or learner.problem:
            return
        if fit.k_per_wh > 0:
            self.model = replace(self.model, envelope=fit.envelope(HOUR_S / fit.k_per_wh))
            return
        # With no meter at all, the most that it ever took is its rating.
        most_w_per_wh_k = capacity(self.electric_w_per_wh_k[0])
        by_rating = zone.traits.rating_w / most_w_per_wh_k or zone.envelope.air_j_per_k / HOUR_S
        self._meter_fit = shared or MeterFit(by_rating / zone.traits.rating_w)
        wh_per_k = self._meter_fit.wh_per_k_per_w * zone.traits.rating_w
        self.model = replace(
            self.model,
            envelope=fit.envelope(HOUR_S * wh_per_k),
            most_heating_w=wh_per_k * capacity(self.conditioning_k_per_h),
            most_cooling_w=wh_per_k * capacity(-self.conditioning_k_per_h),
        )

    def climate(self, given: Climate, edges_s: Floats, sun_w_m2: Floats) -> LearnedClimate:
        low_c, high_c = self.zone.band_c()
        occupied = ((given.min_c > low_c) | (given.max_c < high_c)).astype(float)
        # The band holds at each step's end, so a step is occupied if both of its ends are.
        occupied[1:] *= occupied[:-1]
        if self.learner.fit and not self.model.problem:
            k_per_h = self.learner.fit.gains_ahead_k_per_h(
                self.history.room_log(), edges_s, sun_w_m2, occupied
            )
            given = replace(given, gain_w=k_per_h * self.model.envelope.air_j_per_k / HOUR_S)
            if shared := self._meter_fit:
                cost = np.where(
                    in_hours(edges_s[:-1], occupied, shared.lead_s), 1.0, shared.out_of_hours_cost
                )
                heating_cop, cooling_cop = self._cops(given.around_c, shared.cop_exponent) / cost
                given = replace(given, heating_cop=heating_cop, cooling_cop=cooling_cop)
        return LearnedClimate(**vars(given), model=self.model, sun_w_m2=sun_w_m2, occupied=occupied)


def _fit_meter(zones: list[LearnedZone], reviewed: LearnedZone) -> MeterFit | None:
    rows_s, (*_, occupied, _, meter_w) = reviewed.history.start_s, reviewed.history.rows.T
    drawn = np.zeros((len(COP_EXPONENTS), len(rows_s)))
    for each in zones:
        if not len(each.rows_s):
            return None
        # Its last review may be up to a day old.
        rows = np.minimum(each.rows_s.searchsorted(rows_s), len(each.rows_s) - 1)
        its = np.where(each.rows_s[rows] == rows_s, each.electric_w_per_wh_k[:, rows], np.nan)
        drawn += each.zone.traits.rating_w * its
    return fit_meter(rows_s, occupied, drawn, meter_w)


class ZoneLearningForecaster(SiteForecaster):
    def __init__(self, site: Site, inputs: Inputs, perfect: bool) -> None:
        super().__init__(site, inputs, perfect)
        self.zones = {zone.name: LearnedZone(zone) for zone in site.zone if zone.learned}

    def observe_zones(self, start_s: float, end_s: float, samples: Mapping[str, ZoneSample]) -> None:
        """A fit takes some hundredths of a second, so each call reviews at most one zone."""
        for name, sample in samples.items():
            self.zones[name].history.add(start_s, end_s, sample)
        if due := next((each for each in self.zones.values() if each.due), None):
            due.review(self._room_log(due.history, end_s))
            sharing = [each for each in self.zones.values() if each.zone.meter == due.zone.meter]
            shared = _fit_meter(sharing, due)
            for each in sharing:
                if len(each.rows_s):
                    each.update_model(shared)

    def _room_log(self, history: ZoneLog, now_s: float) -> RoomLog:
        """The weather is as measured, where that is known by now, and else as it was forecast."""
        air_c, outdoor_c, sun_w_m2, occupied, heat_w, _ = history.rows.T
        edges_s = np.append(history.start_s, history.start_s[-1] + ROW_S)
        outdoor_c, sun_w_m2 = (
            or_else(learner.sources.measured.finished_by(now_s).mean_over(edges_s), logged)
            for learner, logged in ((self._outdoor, outdoor_c), (self._sun, sun_w_m2))
        )
        return RoomLog(history.start_s, air_c, outdoor_c, sun_w_m2, occupied, heat_w)

    def _climates(self, timetable: Timetable, now_s: float, edges_s: Floats) -> dict[str, Climate]:
        climates = super()._climates(timetable, now_s, edges_s)
        sun_w_m2 = np.maximum(self._values(self._sun, now_s, edges_s), 0.0)
        return climates | {
            name: each.climate(climates[name], edges_s, sun_w_m2) for name, each in self.zones.items()
        }

    def memory(self) -> dict[str, Any]:
        zones = {
            name: {"history": each.history.memory(), **each.learner.memory()}
            for name, each in self.zones.items()
        }
        return super().memory() | {"zones": zones}

    def restore(self, memory: Mapping[str, Any]) -> None:
        super().restore(memory)
        for name in self.zones.keys() & memory.get("zones", {}):
            fresh = LearnedZone(self.zones[name].zone)
            try:
                fresh.history.restore(memory["zones"][name]["history"])
                fresh.learner.restore(memory["zones"][name])
            except (KeyError, TypeError, ValueError):
                log.warning("The saved history of '%s' is damaged. Its learning starts afresh.", name)
            else:
                self.zones[name] = fresh
