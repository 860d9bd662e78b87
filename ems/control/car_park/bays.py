"""What each charger's readings say of the car at it."""

from collections.abc import Mapping
from math import inf, isnan, nan
from typing import Any

import numpy as np

from ems.control.plant import ChargerReadings
from ems.control.record import BilledSession
from ems.forecast.sessions import QUANTILES, Arrival, SessionForecast
from ems.models.sessions import Session
from ems.series import HOUR_S, Bools, Floats
from ems.site.car_park import Chargers

# A car has this long to follow an offer, and its meter to show that.
SETTLE_S = 35.0
# Above the first current a car draws. Under the second, an offer is too small to show whether it would.
DRAWING_A, TELLING_A = 0.5, 1.0
# A car that takes this much less than it is offered limits itself.
# It is then offered what it takes, plus a margin.
UNDER_A, MARGIN_A, OVER_A = 1.0, 1.5, 2.0
OUTCOMES = 32
_LEVELS = (np.arange(OUTCOMES) + 0.5) / OUTCOMES
# It pairs each stay with an energy, as if the two were independent.
_SHUFFLED = (np.arange(OUTCOMES) * 13 + 5) % OUTCOMES
# For a car that has outlasted, or outdrawn, all that were like it.
OVERSTAYS_S, EXTRA_KWH = HOUR_S * np.geomspace(0.2, 6, OUTCOMES), np.geomspace(0.3, 10, OUTCOMES)
_KEPT = ("delivered_kwh", "cost", "share_kwh", "order_base_kwh")


class Bays:
    """Arrays have a row for each charger. Currents are on each phase that the car uses."""

    def __init__(self, chargers: Chargers) -> None:
        self.chargers, count = chargers, chargers.park.count
        self.cars: list[Arrival | None] = [None] * count
        self.present, self.reachable, self.has_drawn, self.idle = np.zeros((4, count), dtype=bool)
        """An idle car has been offered current, and takes none: it is full, or on its own timer."""
        self.phases = chargers.wired.copy()
        """1 for each of the grid's phases that it uses. Until that is seen, all that it could."""
        self.drawn_a, self.drawn_w, self.delivered_kwh, self.cost = np.zeros((4, count))
        self.share_kwh = np.zeros(count)
        """What equal shares of the car park's power would have given it."""
        self.accepts_a = np.full(count, inf)
        self.uncontrolled_a = np.full(count, nan)
        """What it may draw whatever it is sent, if it is out of reach or does not obey."""
        self.sent_a = np.full(count, nan)
        self.raised_s, self.lowered_s, self.switched_s, self.idle_s = np.full((4, count), -inf)
        self.order_ids = [""] * count
        self.order_base_kwh = np.zeros(count)
        """What it had been given when its command came."""
        self.finished: list[BilledSession] = []
        """Since they were last taken."""
        self.changed = False
        """Whether anything has happened since the last decision that calls for a new one."""
        self._departures_s, self._energies_kwh = np.zeros((2, count, QUANTILES))
        self._is_forecast = np.zeros(count, dtype=bool)
        self._seen_s: float | None = None
        self._sessions: tuple[str, ...] = ()

    @property
    def hungry(self) -> Bools:
        return self.present & ~self.idle & np.isnan(self.uncontrolled_a)

    @property
    def stated_kwh(self) -> Floats:
        return np.array([car.stated_kwh if car else nan for car in self.cars])

    @property
    def has_all_stated(self) -> Bools:
        return self.delivered_kwh >= self.stated_kwh - 0.01

    @property
    def watts_per_a(self) -> Floats:
        return self.chargers.voltage_v * self.phases.sum(axis=1)

    @property
    def most_a(self) -> Floats:
        park = self.chargers.park
        return self.accepts_a.clip(park.min_a, park.max_a)

    def stays_empty(self, readings: ChargerReadings) -> bool:
        """Whether there is nothing to notice, as in most of a car park's hours."""
        is_quiet = not (self.changed or self.present.any() or readings.plugged.any() or self.drawn_w.any())
        return is_quiet and bool(self.reachable.all() and readings.reachable.all())

    def observe(
        self, readings: ChargerReadings, now_s: float, price: float, forecast: SessionForecast
    ) -> None:
        self._count_energy(readings, now_s, price)
        self.changed |= bool((readings.reachable != self.reachable).any())
        self.reachable = readings.reachable
        self._follow_cars(readings, now_s)
        for row in np.flatnonzero(self.present & ~self._is_forecast):
            if car := self.cars[row]:
                self._departures_s[row], self._energies_kwh[row] = forecast.of_car(car)
                self._is_forecast[row] = True
        self._follow_currents(readings, now_s)

    def _count_energy(self, readings: ChargerReadings, now_s: float, price: float) -> None:
        """By the charger's own count if it has one, which also covers the time that the daemon was away."""
        hours = 0.0 if self._seen_s is None else min(max(now_s - self._seen_s, 0.0) / HOUR_S, 1.0)
        self._seen_s, added_kwh = now_s, self.drawn_w * hours / 1000
        is_counted = self.present & readings.plugged & np.isfinite(readings.session_kwh)
        if readings.sessions != self._sessions:
            is_counted &= [
                not car or car.session in (its, "")
                for car, its in zip(self.cars, readings.sessions, strict=True)
            ]
        added_kwh = np.where(is_counted, readings.session_kwh - self.delivered_kwh, added_kwh)
        self.delivered_kwh += added_kwh
        self.cost += added_kwh * price
        if (hungry := self.hungry).any():
            self.share_kwh += hungry * added_kwh.sum() / hungry.sum()

    def _follow_cars(self, readings: ChargerReadings, now_s: float) -> None:
        if readings.sessions == self._sessions and (readings.plugged == self.present).all():
            return
        self._sessions = readings.sessions
        for row in np.flatnonzero(self.reachable & (self.present | readings.plugged)).tolist():
            car, session = self.cars[row], readings.sessions[row]
            is_another = bool(car and car.session and session and session != car.session)
            if car and (is_another or not readings.plugged[row]):
                self._leave(row, car, now_s)
                car = None
            if readings.plugged[row] and (car is None or (session and not car.session)):
                # A card may come some time after the cable.
                stated = float(readings.stated_departure_s[row]), float(readings.stated_kwh[row])
                self.cars[row] = Arrival(
                    car.time_s if car else now_s, session, readings.drivers[row], *stated
                )
                self.present[row], self.idle[row], self._is_forecast[row], self.changed = (
                    True,
                    False,
                    False,
                    True,
                )
                self.raised_s[row] = now_s

    def _leave(self, row: int, car: Arrival, now_s: float) -> None:
        """One that leaves unfilled shows only the least that it would have taken."""
        delivered_kwh = energy_kwh = float(self.delivered_kwh[row])
        beyond_kwh = self._energies_kwh[row][self._energies_kwh[row] >= delivered_kwh - 1e-3]
        if not self.idle[row] and len(beyond_kwh):
            energy_kwh = float(np.median(beyond_kwh))
        stated, name = (car.stated_departure_s, car.stated_kwh), self.chargers.names[row]
        session = Session(car.time_s, now_s, energy_kwh, *stated, name, car.driver)
        self.finished.append(
            BilledSession(self.chargers.park.name, session, delivered_kwh, float(self.cost[row]))
        )
        self.cars[row], self.phases[row], self.accepts_a[row], self.changed = (
            None,
            self.chargers.wired[row],
            inf,
            True,
        )
        self.present[row] = self.idle[row] = self.has_drawn[row] = False
        self.delivered_kwh[row] = self.cost[row] = self.share_kwh[row] = 0.0
        self.order_base_kwh[row], self.switched_s[row] = nan, -inf

    def _follow_currents(self, readings: ChargerReadings, now_s: float) -> None:
        sent_a, volts = self.sent_a, self.chargers.voltage_v
        by_phase = np.isfinite(readings.currents_a).all(axis=1) & self.reachable
        has_power = np.isfinite(readings.power_w) & self.reachable
        own_a = np.where(by_phase[:, None], np.abs(readings.currents_a), 0.0)
        # With only a power, the most that one phase may carry is all of it. With nothing, the offer is taken.
        unseen_a = np.fmin(np.where(has_power, np.abs(readings.power_w) / volts, inf), sent_a).clip(
            0, self.most_a
        )
        drawn_a = np.where(by_phase, own_a.max(axis=1), unseen_a * (self.present & self.reachable))
        was_drawing, draws = self.drawn_a > DRAWING_A, drawn_a > DRAWING_A
        self.drawn_a = drawn_a
        self.drawn_w = np.where(by_phase, own_a.sum(axis=1) * volts, drawn_a * self.watts_per_a)
        self.drawn_w = np.where(has_power, np.abs(readings.power_w), self.drawn_w)

        used = self.chargers.on_grid(1.0 * (own_a > np.maximum(DRAWING_A, drawn_a / 4)[:, None]))
        first = draws & ~self.has_drawn
        self.phases = np.where((first & by_phase)[:, None], used, np.maximum(self.phases, used))
        self.has_drawn |= draws & self.present
        offered = sent_a >= TELLING_A
        settled = (np.abs(now_s - self.raised_s) >= SETTLE_S - 1e-3) & offered & (by_phase | has_power)
        stopped = self.present & ~draws & (settled | (was_drawing & offered & self.reachable))
        idle = (self.idle | stopped) & ~draws
        self.idle_s[stopped] = now_s
        limits_itself = draws & settled & (drawn_a < sent_a - UNDER_A)
        accepts_a = np.where(drawn_a > self.accepts_a - UNDER_A, inf, self.accepts_a)
        accepts_a = np.where(limits_itself, drawn_a + MARGIN_A, accepts_a)
        disobeys = (drawn_a > sent_a + OVER_A) & (np.abs(now_s - self.lowered_s) >= SETTLE_S)
        uncontrolled_a = np.where(self.reachable, np.where(disobeys, drawn_a, nan), readings.most_a)

        most_before_a, was_fixed = self.most_a, np.isnan(self.uncontrolled_a)
        self.changed |= bool((idle != self.idle).any() or (np.isnan(uncontrolled_a) != was_fixed).any())
        self.idle, self.accepts_a, self.uncontrolled_a = idle, accepts_a, uncontrolled_a
        self.changed |= bool((np.abs(self.most_a - most_before_a) > MARGIN_A).any())
        # It was offered current only to see its phases, or has fewer than were allowed for.
        self.changed |= bool(
            (first & ((sent_a < self.most_a) | (self.phases != self.chargers.wired).any(axis=1))).any()
        )

    def note_sent(self, offers_a: Floats, now_s: float) -> None:
        before_a = self.sent_a
        self.raised_s[~(offers_a <= before_a + UNDER_A / 2)] = now_s
        self.lowered_s[~(offers_a >= before_a - UNDER_A / 2)] = now_s
        self.switched_s[((offers_a > 0) != (before_a > 0)) & self.present] = now_s
        self.sent_a = offers_a.copy()

    def outcomes(self, rows: Any, now_s: float) -> tuple[Floats, Floats]:
        """Equally likely departures and further needs of those cars, given that each is here, not full."""
        delivered_kwh = self.delivered_kwh[rows, None]
        departures_s = _beyond(self._departures_s[rows], now_s, now_s + OVERSTAYS_S)
        totals_kwh = _beyond(self._energies_kwh[rows], delivered_kwh + 1e-3, delivered_kwh + EXTRA_KWH)
        return departures_s, (totals_kwh - delivered_kwh)[:, _SHUFFLED]

    def memory(self) -> dict[str, Any]:
        return {
            self.chargers.names[row]: {
                "car": [None if isinstance(value, float) and isnan(value) else value for value in car],
                "order": self.order_ids[row],
                **{key: float(np.nan_to_num(getattr(self, key)[row])) for key in _KEPT},
            }
            for row, car in enumerate(self.cars)
            if car
        }

    def restore(self, memory: Mapping[str, Any]) -> None:
        for row, name in enumerate(self.chargers.names):
            if saved := memory.get(name):
                self.cars[row] = Arrival(*(nan if value is None else value for value in saved["car"]))  # type: ignore[arg-type]
                self.present[row], self.order_ids[row] = True, saved["order"]
                for key in _KEPT:
                    getattr(self, key)[row] = saved[key]


def _beyond(quantiles: Floats, least: Any, otherwise: Floats) -> Floats:
    """Each row's quantiles, given that it is above `least`."""
    passed = (quantiles <= least).sum(axis=1, keepdims=True)
    places = np.minimum(passed + (QUANTILES - passed) * _LEVELS, QUANTILES - 1).astype(np.intp)
    return np.where(passed < QUANTILES, np.take_along_axis(quantiles, places, axis=1), otherwise)
