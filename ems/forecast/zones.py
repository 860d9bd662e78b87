"""A forecaster that also learns the models of zones from their own history."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ems.feeds.inputs import Inputs
from ems.forecast.forecast import Climate
from ems.forecast.forecaster import SiteForecaster
from ems.forecast.regression import or_else
from ems.forecast.timetable import Timetable
from ems.forecast.zone_log import ROW_S, ZoneLog, ZoneSample
from ems.forecast.zone_model import LearnedClimate, ZoneModel
from ems.models.thermal_fit import RoomLog, gain_terms
from ems.models.thermal_learner import RoomLearner
from ems.series import DAY_S, HOUR_S, Floats
from ems.site import Site
from ems.site.zone import Zone

log = logging.getLogger(__name__)

# What a zone can take is this quantile of what it took, once it has been conditioned for this many rows.
CAPACITY_QUANTILE, LEAST_CONDITIONED_ROWS = 0.97, 20
# A shared meter gives the zones' size only if their heat explains this share of its variance.
LEAST_EXPLAINED = 0.2
MOST_OUT_OF_HOURS_COST = 2.0


class MeterFit(NamedTuple):
    """What a shared meter says of its zones."""

    wh_per_k_per_w: float
    """The air's heat capacity, for each watt of rating."""
    out_of_hours_cost: float
    """How much more the same heat costs outside comfort periods, when fans and pumps run for it alone."""


class LearnedZone:
    def __init__(self, zone: Zone) -> None:
        self.zone, self.history, self.learner = zone, ZoneLog(), RoomLearner()
        self.model = ZoneModel(zone.envelope, self.learner.problem)
        self.conditioning_k_per_h = np.zeros(0)
        """By row of its history, as of the last review."""
        self.rows_s = np.zeros(0)
        self._out_of_hours_cost = 1.0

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
        self._cops = self.zone.heating_cop(room.outdoor_c), self.zone.chilling_cop(room.outdoor_c)

    def electric_w_per_wh_k(self) -> Floats:
        """By row: the power that it drew, for each Wh/K of its air's heat capacity."""
        rate = self.conditioning_k_per_h
        heating, cooling = rate.clip(0.0) * bool(self.zone.heat_w), (-rate).clip(0.0) * bool(self.zone.cool_w)
        return heating / self._cops[0] + cooling / self._cops[1]

    def update_model(self, shared: MeterFit | None) -> None:
        zone, learner, fit = self.zone, self.learner, self.learner.fit
        days = np.isfinite(self.history.rows[:, 0]).sum() * ROW_S / DAY_S
        self.model = ZoneModel(
            zone.envelope, learner.problem, learner.score.error_k, learner.score.unchanged_k, days
        )
        if fit is None or learner.problem:
            return
        if fit.k_per_wh > 0:
            self.model = replace(self.model, envelope=fit.envelope(HOUR_S / fit.k_per_wh))
            return
        # With no meter at all, the most that it ever took is its rating.
        most_w_per_wh_k = _capacity(self.electric_w_per_wh_k())
        by_rating = zone.traits.rating_w / most_w_per_wh_k or zone.envelope.air_j_per_k / HOUR_S
        wh_per_k = shared.wh_per_k_per_w * zone.traits.rating_w if shared else by_rating
        self._out_of_hours_cost = shared.out_of_hours_cost if shared else 1.0
        self.model = replace(
            self.model,
            envelope=fit.envelope(HOUR_S * wh_per_k),
            most_heating_w=wh_per_k * _capacity(self.conditioning_k_per_h),
            most_cooling_w=wh_per_k * _capacity(-self.conditioning_k_per_h),
        )

    def climate(self, given: Climate, edges_s: Floats, sun_w_m2: Floats) -> LearnedClimate:
        low_c, high_c = self.zone.band_c()
        occupied = ((given.min_c > low_c) | (given.max_c < high_c)).astype(float)
        # The band holds at each step's end, so a step is occupied if both of its ends are.
        occupied[1:] *= occupied[:-1]
        if self.learner.fit and not self.model.problem:
            terms = gain_terms((edges_s[:-1] + edges_s[1:]) / 2, sun_w_m2, occupied)
            gain_w = terms @ self.learner.fit.gains_k_per_h * self.model.envelope.air_j_per_k / HOUR_S
            cost = np.where(occupied, 1.0, self._out_of_hours_cost)
            given = replace(
                given,
                gain_w=gain_w,
                heating_cop=given.heating_cop / cost,
                cooling_cop=given.cooling_cop / cost,
            )
        return LearnedClimate(**vars(given), model=self.model, sun_w_m2=sun_w_m2, occupied=occupied)


def _capacity(values: Floats) -> float:
    active = values[values > 0]
    return float(np.quantile(active, CAPACITY_QUANTILE)) if len(active) >= LEAST_CONDITIONED_ROWS else np.inf


def _fit_meter(zones: list[LearnedZone], reviewed: LearnedZone) -> MeterFit | None:
    rows_s, (*_, occupied, _, meter_w) = reviewed.history.start_s, reviewed.history.rows.T
    drawn = np.zeros(len(rows_s))
    for each in zones:
        if not len(each.rows_s):
            return None
        its = np.interp(rows_s, each.rows_s, each.electric_w_per_wh_k(), left=np.nan, right=np.nan)
        drawn += each.zone.traits.rating_w * its
    known = np.isfinite(drawn + meter_w + occupied)
    if np.count_nonzero(drawn[known]) < LEAST_CONDITIONED_ROWS:
        return None
    # Lights, fans and other loads on that meter follow the working day.
    others = np.column_stack([np.ones(len(rows_s)), occupied])[known]
    both = np.column_stack([drawn, meter_w])[known]
    heat, meter = (both - others @ np.linalg.lstsq(others, both)[0]).T
    explained = heat @ meter > np.sqrt(LEAST_EXPLAINED * (heat @ heat) * (meter @ meter))
    if not explained:
        return None
    # Each half has its own base load and its own slope.
    slopes = [
        np.polyfit(drawn[rows], meter_w[rows], 1)[0]
        if np.count_nonzero(drawn[rows]) >= LEAST_CONDITIONED_ROWS
        else 0.0
        for rows in (known & (occupied > 0.5), known & (occupied <= 0.5))
    ]
    if min(slopes) <= 0:
        return MeterFit(float(heat @ meter / (heat @ heat)), 1.0)
    cost = float(np.clip(slopes[1] / slopes[0], 1.0, MOST_OUT_OF_HOURS_COST))
    return MeterFit(float(max(slopes) / cost), cost)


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
