"""What past sessions say of a car that has just come, and of those that have not come yet.

Both are analogue forecasts: the past sessions most like this one, and the past days most like today.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from functools import cached_property
from math import inf, isnan, nan
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ems.models.sessions import Session, Sessions
from ems.series import DAY_S, HOUR_S, Floats

QUANTILES = 128
LEVELS = (np.arange(QUANTILES) + 0.5) / QUANTILES
FEWEST_KEPT, KEPT_PER_CHARGER = 3000, 15
# The few nearest sessions are often the same driver's. The wider circle shows what seldom happens.
NEIGHBOURS = (10, 60)
# The differences that each make a past session one unit less alike.
ARRIVAL_SCALE_H, STATED_STAY_SCALE_H, STATED_ENERGY_SCALE, AGE_SCALE_DAYS = 1.5, 1.0, 0.15, 90.0
# Squared distances for another kind of day, another driver, and a statement that only one of them has.
OTHER_DAY, OTHER_DRIVER, UNSTATED = 2.0, 6.0, 9.0
SAME_STAY_S = 330.0
# With fewer past sessions than this, a cautious guess makes up the rest.
ENOUGH_SESSIONS = 8
GUESSED_STAYS_H, GUESSED_KWH = np.array([2.0, 4.0, 6.0, 9.0]), np.array([5.0, 10.0, 15.0, 30.0])
GUESSED_STAY_SHARES = np.array([0.6, 0.85, 1.0, 1.0])
LIKE_DAYS, LOOK_BACK_DAYS = 8, 42


class Arrival(NamedTuple):
    """What is known of a car when it is plugged in. NaN is not stated."""

    time_s: float
    session: str = ""
    driver: str = ""
    stated_departure_s: float = nan
    stated_kwh: float = nan


@dataclass(frozen=True, eq=False)
class SessionForecast:
    zone: ZoneInfo
    past: Sessions
    known: Sessions | None = None
    """For a perfect forecast: all of them. A simulated charger names a session by its place among these."""

    def of_car(self, car: Arrival) -> tuple[Floats, Floats]:
        """Quantiles of when it will leave, and of all that it would take, in kWh."""
        if self.known is not None and car.session.isdigit() and (row := int(car.session)) < len(self.known):
            return np.full(QUANTILES, self.known.departure_s[row]), np.full(
                QUANTILES, self.known.energy_kwh[row]
            )
        stated_h = (car.stated_departure_s - car.time_s) / HOUR_S
        guessed_h = GUESSED_STAYS_H if isnan(stated_h) else stated_h * GUESSED_STAY_SHARES
        guessed_kwh = GUESSED_KWH if isnan(car.stated_kwh) else np.array([car.stated_kwh])
        doubt = max(1 - len(self.past) / ENOUGH_SESSIONS, 0.0)
        stays_h = _quantiles(*self._like_stays_h(car, stated_h), guessed_h, doubt)
        return car.time_s + HOUR_S * stays_h, _quantiles(*self._like_energies_kwh(car), guessed_kwh, doubt)

    @cached_property
    def _local_s(self) -> Floats:
        """Each past arrival on the local clock. The offset is looked up once for each day."""
        days, places = np.unique(self.past.arrival_s // DAY_S, return_inverse=True)
        return self.past.arrival_s + np.array([self._offset_s((day + 0.5) * DAY_S) for day in days])[places]

    def _offset_s(self, time_s: float) -> float:
        return (datetime.fromtimestamp(time_s, self.zone).utcoffset() or timedelta()).total_seconds()

    def _earlier_h(self, car: Arrival) -> Floats:
        """How much earlier in its day each past car came."""
        return ((car.time_s + self._offset_s(car.time_s) - self._local_s) / HOUR_S + 12) % 24 - 12

    def _distances(self, car: Arrival) -> Floats:
        past = self.past
        distances = ((car.time_s - past.arrival_s) / DAY_S / AGE_SCALE_DAYS).clip(-1, 1) ** 2
        if car.driver:
            return distances + OTHER_DRIVER * (past.driver != car.driver)
        # Drivers keep their app's last entry, so the very same statement hints at the same driver.
        stated_s = past.stated_departure_s - past.arrival_s - (car.stated_departure_s - car.time_s)
        same = 2.0 * (np.abs(past.stated_kwh - car.stated_kwh) < 0.011) + (np.abs(stated_s) <= SAME_STAY_S)
        return distances + OTHER_DRIVER * (1 - same / 3)

    def _like_stays_h(self, car: Arrival, stated_h: float) -> tuple[Floats, Floats]:
        past, earlier_h = self.past, self._earlier_h(car)
        stays_h = (past.departure_s - past.arrival_s) / HOUR_S
        distances = self._distances(car) + (earlier_h / ARRIVAL_SCALE_H) ** 2
        local_s = car.time_s + self._offset_s(car.time_s)
        # An evening's car stays by the next day's habits.
        for ahead_s in (0.0, DAY_S / 2):
            distances += OTHER_DAY * (_is_weekend(self._local_s + ahead_s) != _is_weekend(local_s + ahead_s))
        if isnan(stated_h):
            # A long stay ends at a time of day, and a short one after a time.
            return stays_h - earlier_h.clip(-3, 3) * (stays_h > 6), distances
        their_h = (past.stated_departure_s - past.arrival_s) / HOUR_S
        distances += np.nan_to_num(((their_h - stated_h) / STATED_STAY_SCALE_H) ** 2, nan=UNSTATED)
        return np.where(
            np.isnan(their_h), np.minimum(stays_h, stated_h), stays_h * stated_h / their_h
        ), distances

    def _like_energies_kwh(self, car: Arrival) -> tuple[Floats, Floats]:
        past = self.past
        distances = self._distances(car) + (self._earlier_h(car) / (2 * ARRIVAL_SCALE_H)) ** 2
        if isnan(car.stated_kwh):
            return past.energy_kwh, distances
        ratios = car.stated_kwh / past.stated_kwh
        distances += np.nan_to_num((np.log(ratios) / STATED_ENERGY_SCALE) ** 2, nan=UNSTATED)
        return np.where(np.isnan(ratios), car.stated_kwh, past.energy_kwh * ratios), distances

    def to_come(self, start_s: float, end_s: float) -> tuple[Sessions, Floats]:
        """Sessions that may begin in that period, in no order, and the chance of each."""
        if self.known is not None:
            coming = self.known.arriving(start_s, end_s)
            return coming, np.ones(len(coming))
        rows: list[int] = []
        shifts_s, chances = list[float](), list[float]()
        for midnight_s, next_s, like_s in self._like_days(start_s, end_s):
            for then_s in like_s:
                span_s = np.array([max(start_s, midnight_s), min(end_s, next_s)]) + then_s - midnight_s
                then = range(*self.past.arrival_s.searchsorted(span_s))
                rows += then
                shifts_s += [midnight_s - then_s] * len(then)
                chances += [1 / len(like_s)] * len(then)
        like = self.past.where(np.array(rows, dtype=np.intp))
        moved = replace(like, arrival_s=like.arrival_s + shifts_s, departure_s=like.departure_s + shifts_s)
        return moved, np.array(chances)

    def _like_days(self, start_s: float, end_s: float) -> Iterator[tuple[float, float, list[float]]]:
        """Each day's two midnights, and those of the latest whole days of its kind, or else of any kind."""
        if not len(self.past):
            return
        today, first, last = (
            datetime.fromtimestamp(time_s, self.zone).date()
            for time_s in (start_s, *self.past.arrival_s[[0, -1]])
        )
        # Sessions from an old file still tell more than none.
        latest = today - timedelta(1) if (today - last).days < 7 else last
        earlier = [day for back in range(LOOK_BACK_DAYS) if (day := latest - timedelta(back)) >= first]

        def midnight_s(day: Any) -> float:
            return datetime.combine(day, time(), self.zone).timestamp()

        while midnight_s(today) < end_s:
            alike = [day for day in earlier if (day.weekday() < 5) == (today.weekday() < 5)] or earlier
            yield (
                midnight_s(today),
                midnight_s(today + timedelta(1)),
                list(map(midnight_s, alike[:LIKE_DAYS])),
            )
            today += timedelta(1)


def _is_weekend(local_s: Any) -> Any:
    return (local_s // DAY_S + 3) % 7 >= 5


def _quantiles(values: Floats, distances: Floats, guesses: Floats, doubt: float) -> Floats:
    """Of the nearest neighbours, by Gaussian kernels that are each just wide enough to hold that many."""
    nearest = distances.argsort()[: 3 * max(NEIGHBOURS)]
    weights = np.zeros(len(nearest))
    for count in NEIGHBOURS if len(nearest) else ():
        beyond = distances[nearest] - distances[nearest[0]]
        kernel = np.exp(-beyond / max(beyond[min(count, len(nearest)) - 1], 1.0) * 2)
        weights += kernel / kernel.sum() * (1 - doubt) / len(NEIGHBOURS)
    values, weights = (
        np.append(values[nearest], guesses),
        np.append(weights, [doubt / len(guesses)] * len(guesses)),
    )
    order = values.argsort()
    return values[order[weights[order].cumsum().searchsorted(LEVELS).clip(0, len(order) - 1)]]


class SessionLearner:
    """One car park's. Its file counts up to the time from which the chargers themselves were watched."""

    def __init__(self, chargers: int, zone: ZoneInfo, perfect: bool) -> None:
        self._zone, self._perfect = zone, perfect
        self._most = max(FEWEST_KEPT, KEPT_PER_CHARGER * chargers)
        self._seen = Sessions.of()
        self._watched_from_s = inf
        self._made: tuple[Sessions | None, Sessions, SessionForecast] | None = None

    def add(self, sessions: Iterable[Session]) -> None:
        self._seen = self._seen.joined(Sessions.of(sessions)).where(slice(-self._most, None))

    def forecast(self, now_s: float, given: Sessions | None) -> SessionForecast:
        seen = self._seen
        if not (self._made and self._made[0] is given and self._made[1] is seen):
            self._watched_from_s = min(self._watched_from_s, now_s, *seen.arrival_s[:1])
            past = given.where(given.departure_s <= self._watched_from_s).joined(seen) if given else seen
            forecast = SessionForecast(
                self._zone, past.where(slice(-self._most, None)), given if self._perfect else None
            )
            self._made = given, seen, forecast
        return self._made[2]

    def memory(self) -> list[list[Any]]:
        return [
            [*(None if isnan(number) else round(number, 2) for number in row[:5]), row.driver]
            for row in self._seen.rows()
        ]

    def restore(self, memory: Sequence[Sequence[Any]]) -> None:
        def session(row: Sequence[Any]) -> Session:
            came_s, left_s, kwh, stated_s, stated_kwh = (nan if n is None else float(n) for n in row[:5])
            return Session(came_s, left_s, kwh, stated_s, stated_kwh, driver=str(row[5]))

        self._seen = Sessions.of(map(session, memory))
