"""Puts a site's learners, tariff and timetable together into forecasts."""

import logging
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, time, timedelta
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ems.feeds.inputs import Inputs
from ems.forecast import scenarios, solar
from ems.forecast.forecast import Climate, Forecast, Observation, Scenarios, Skill, Usage
from ems.forecast.history import Days
from ems.forecast.laptops import DrawLearner
from ems.forecast.learner import Learner, SolarLearner
from ems.forecast.regression import or_else
from ems.forecast.sessions import SessionLearner
from ems.forecast.sources import SiteSources, Sources
from ems.forecast.timetable import Timetable, days_around
from ems.models.classroom import laptops_in_use
from ems.models.sessions import Session
from ems.series import Bools, Floats
from ems.site import Site

log = logging.getLogger(__name__)

MEMORY_VERSION = 1
# The local hour from which tomorrow's prices count as known. Europe's day-ahead auction closes at noon CET.
PUBLISHED_HOUR = 13
# Round figures that stand in until there is any history.
FLAT_SPOT_PER_KWH = 0.10
FLAT_CO2_G_PER_KWH = 300.0
FLAT_OUTDOOR_C = 10.0
# The base temperatures of the heating and cooling degrees that a load is regressed on.
HEATING_UNDER_C, COOLING_OVER_C = 15.0, 22.0


class SiteForecaster:
    """A perfect one reads the data itself, and turns to its learners only where the data runs out."""

    def __init__(self, site: Site, inputs: Inputs, perfect: bool) -> None:
        self._site, self._perfect = site, perfect
        self._tariff = site.tariff_model()
        self._newest = inputs
        self._inputs = Inputs()
        self._prepared: tuple[Inputs | None, dict[Learner, Sources]] = None, {}
        self._timetables: Callable[[tuple[float, float]], Timetable] = partial(Timetable, site, inputs)
        self._spot = Learner(site.tz, f"{site.site.currency}/kWh", FLAT_SPOT_PER_KWH)
        self._co2 = Learner(site.tz, "g/kWh", FLAT_CO2_G_PER_KWH, lowest=0.0)
        self._outdoor = Learner(site.tz, "°C", FLAT_OUTDOOR_C)
        self._sun = SolarLearner(site.tz, "W/m²", latitude=site.site.latitude, tilt_deg=0.0)
        self._power: dict[str, Learner] = {
            pv.name: SolarLearner(site.tz, "W", partial(solar.first_guess_w, site, pv), site.site.latitude)
            for pv in site.pv
        }
        for load in site.load:
            self._power[load.name] = Learner(site.tz, "W", lowest=0.0)
            self._power[load.name].regressors = self._load_regressors
        self._draws = {fleet.name: DrawLearner(fleet) for fleet in site.fleet}
        self._sessions = {
            asset.name: SessionLearner(len(its.members), site.tz, perfect)
            for asset in site.assets
            if (its := asset.traits).takes_currents
        }
        feeds = {"prices": self._spot, "co2": self._co2, "temperature": self._outdoor, "sun": self._sun}
        self._learners = {f"{n} (feed)" if n in self._power else n: f for n, f in feeds.items()} | self._power

    def forecast(self, now_s: float, edges_s: Floats) -> Forecast:
        site = self._site
        timetable = self._timetable(edges_s)
        spot, estimated = self._spot_per_kwh(now_s, edges_s)
        import_price, export_price = self._tariff.prices(edges_s, spot)
        return Forecast(
            edges_s,
            import_price=import_price,
            export_price=export_price,
            price_estimated=estimated,
            co2_g_per_kwh=self._values(self._co2, now_s, edges_s) if site.grid.co2 else np.zeros_like(spot),
            pv_w={
                pv.name: np.maximum(self._values(self._power[pv.name], now_s, edges_s), 0) for pv in site.pv
            },
            load_w={load.name: self._values(self._power[load.name], now_s, edges_s) for load in site.load},
            usage={name: self._usage(name, timetable, now_s, edges_s) for name in self._draws},
            sessions={
                name: its.forecast(now_s, self._inputs.sessions.get(name))
                for name, its in self._sessions.items()
            },
            climate=self._climates(timetable, now_s, edges_s),
        )

    def scenarios(self, now_s: float, forecast: Forecast) -> Scenarios | None:
        if self._perfect or not self._power:
            return None
        signs = dict.fromkeys(forecast.load_w, 1) | dict.fromkeys(forecast.pv_w, -1)
        flows = [
            scenarios.Flow(signs[name], power_w, self._power[name].hindcasts(now_s, forecast.edges_s))
            for name, power_w in {**forecast.load_w, **forecast.pv_w}.items()
        ]
        days = scenarios.analog_days(flows, forecast.hours)
        if not len(days):
            return None
        net_load_w = np.sum([flow.sign * flow.forecast_w for flow in flows], axis=0)
        errors_w = scenarios.net_load_w(days, flows) - net_load_w
        import_errors, export_errors = np.zeros((2, *errors_w.shape))
        if forecast.price_estimated.any():
            edges_s, estimated = forecast.edges_s, forecast.price_estimated
            first = int(estimated.argmax())
            origin_s = _estimate_origin_s(edges_s[first:], self._prices_known_until_s(now_s))
            spot_errors = np.zeros_like(errors_w)
            spot_errors[:, first:] = scenarios.errors_on(
                days, self._spot.hindcasts(origin_s, edges_s[first:])
            )
            at_0, at_1 = (
                np.array(self._tariff.prices(edges_s, np.full(forecast.steps, x))) for x in (0.0, 1.0)
            )
            import_errors, export_errors = (at_1 - at_0)[:, None] * estimated * spot_errors
        day_aheads = [(sign, self._power[name].day_ahead(now_s)) for name, sign in signs.items()]
        return Scenarios(
            net_load_w,
            errors_w,
            import_errors,
            export_errors,
            max(scenarios.worst_error_w(flows), float(errors_w.max())),
            *scenarios.recent_net_load_w(day_aheads),
        )

    def observe_present(self, start_s: float, end_s: float, power_w: Mapping[str, float]) -> None:
        for name, learner in self._power.items():
            known = not self._perfect and np.isfinite(power_w.get(name, np.nan))
            learner.meter.present = (start_s, end_s, power_w[name]) if known else None

    def observe(self, observation: Observation) -> None:
        if self._perfect:
            return
        for name, power_w in observation.power_w.items():
            if name in self._power:
                self._power[name].meter.add(observation.start_s, observation.end_s, power_w)
        for name, learner in self._draws.items():
            total_w, present = (
                of.get(name, np.nan) for of in (observation.fleet_load_w, observation.fleet_present)
            )
            learner.add(observation.start_s, observation.end_s, total_w, present)

    def observe_sessions(self, name: str, sessions: Sequence[Session]) -> None:
        self._sessions[name].add(sessions)

    def prepare(self, inputs: Inputs) -> None:
        self._sources(inputs)

    def update(self, inputs: Inputs) -> None:
        self._newest = inputs

    def skill(self) -> Mapping[str, Skill]:
        return {name: skill for name, learner in self._learners.items() if (skill := learner.skill())}

    def memory(self) -> dict[str, Any]:
        return {
            "version": MEMORY_VERSION,
            "series": {name: learner.memory() for name, learner in self._learners.items()},
            "fleets": {name: learner.memory() for name, learner in self._draws.items()},
            "sessions": {name: learner.memory() for name, learner in self._sessions.items()},
        }

    def restore(self, memory: Mapping[str, Any]) -> None:
        """What cannot be understood is learnt afresh."""
        if memory.get("version") != MEMORY_VERSION:
            if memory:
                log.warning("The saved forecast history is of another version. Learning starts afresh.")
            return
        memory = {"sessions": {}, **memory}  # the first release had no cars
        for group, learners in (
            ("series", self._learners),
            ("fleets", self._draws),
            ("sessions", self._sessions),
        ):
            for name, learner in learners.items():
                try:
                    if name in memory[group]:
                        learner.restore(memory[group][name])
                except (KeyError, TypeError, ValueError, OverflowError):
                    log.warning("The saved history of '%s' is damaged. Its learning starts afresh.", name)

    def _timetable(self, edges_s: Floats) -> Timetable:
        if (newest := self._newest) is not self._inputs:
            for learner, sources in self._sources(newest).items():
                learner.sources = sources
            # The cycle and the plan look ahead by different spans.
            self._inputs, self._timetables = newest, lru_cache(4)(partial(Timetable, self._site, newest))
        return self._timetables(days_around(edges_s))

    def _sources(self, inputs: Inputs) -> dict[Learner, Sources]:
        prepared_for, found = self._prepared
        if prepared_for is not inputs:
            given = SiteSources(self._site, inputs, self._perfect)
            found = {
                self._spot: given.spot,
                self._co2: given.co2,
                self._outdoor: given.outdoor,
                self._sun: given.sun,
            }
            found |= {self._power[name]: sources for name, sources in given.power.items()}
            self._prepared = inputs, found
        return found

    def _values(self, learner: Learner, now_s: float, edges_s: Floats) -> Floats:
        if self._perfect:
            return _known_then_estimated(learner, np.inf, edges_s)[0]
        return learner.predict(now_s, edges_s)

    def _spot_per_kwh(self, now_s: float, edges_s: Floats) -> tuple[Floats, Bools]:
        if self._site.prices is None:
            return np.zeros(len(edges_s) - 1), np.zeros(len(edges_s) - 1, dtype=bool)
        return _known_then_estimated(self._spot, self._prices_known_until_s(now_s), edges_s)

    def _prices_known_until_s(self, now_s: float) -> float:
        prices = self._site.prices
        if self._perfect or (prices and prices.live and not self._inputs.hindsight):
            return np.inf
        now = datetime.fromtimestamp(now_s, self._site.tz)
        unpublished = now.date() + timedelta(days=2 if now.hour >= PUBLISHED_HOUR else 1)
        return datetime.combine(unpublished, time(), self._site.tz).timestamp()

    def _usage(self, name: str, timetable: Timetable, now_s: float, edges_s: Floats) -> Usage:
        in_use = timetable.in_use[name]
        learner = self._draws[name]
        load_w, idle_w = learner.draws_w(now_s, in_use)
        return Usage(
            in_use.mean_over(edges_s),
            load_w,
            idle_w,
            timetable.class_starts_s(name, edges_s),
            learner.attendance,
        )

    def _climates(self, timetable: Timetable, now_s: float, edges_s: Floats) -> dict[str, Climate]:
        zones = self._site.zone
        if not zones:
            return {}
        outdoor_c = self._values(self._outdoor, now_s, edges_s)
        sun_w_m2 = np.zeros_like(outdoor_c)
        if any(zone.solar_m2 for zone in zones):
            sun_w_m2 = np.maximum(self._values(self._sun, now_s, edges_s), 0.0)
        return {zone.name: timetable.climate(zone, edges_s, outdoor_c, sun_w_m2) for zone in zones}

    def _load_regressors(self, days: Days) -> list[Floats]:
        """For each slot: the rooms that are booked, and the heating and cooling degrees."""
        regressors = []
        if self._inputs.bookings:
            span_s = days.edges_s[0], days.edges_s[-1]
            rooms = (laptops_in_use(held, 1, *span_s) for held in self._inputs.bookings.values())
            regressors.append(np.sum([room.mean_over(days.edges_s) for room in rooms], axis=0))
        if len(self._inputs.outdoor_c):
            outdoor_c = self._outdoor.past_and_future(days)
            regressors += [
                np.maximum(HEATING_UNDER_C - outdoor_c, 0),
                np.maximum(outdoor_c - COOLING_OVER_C, 0),
            ]
        return regressors


def _estimate_origin_s(unknown_edges_s: Floats, known_until_s: float) -> float:
    """The estimate starts where the data stops, so that it is not made again for each plan."""
    return min(unknown_edges_s[1] - 1e-3, known_until_s)


def _known_then_estimated(learner: Learner, known_until_s: float, edges_s: Floats) -> tuple[Floats, Bools]:
    """The data up to that time, the learner's estimate for each other step, and which steps those are."""
    known = learner.sources.measured.finished_by(known_until_s)
    values = known.mean_over(edges_s)
    missing = np.isnan(values)
    if not missing.any():
        return values, missing
    first = int(missing.argmax())
    origin_s = _estimate_origin_s(edges_s[first:], known_until_s)
    values[first:] = or_else(values[first:], learner.predict(origin_s, edges_s[first:]))
    return values, missing
