"""One quantity's forecast: made each midnight from its history, and corrected by the latest readings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ems.forecast import solar
from ems.forecast.correction import SoFar, corrected, corrected_solar
from ems.forecast.forecast import Skill
from ems.forecast.history import DAY_SLOTS, PAST_DAYS, SLOT_S, Days, MeterHistory, slot_means, slot_shares
from ems.forecast.regression import Fit, forecast_days, or_else
from ems.forecast.sources import Sources
from ems.series import DAY_S, HOUR_S, WEEK_S, Bools, Floats

SCORED_DAYS = 28
"""The skill is measured over this many days."""
MIN_KNOWN_SHARE = 0.75
"""A past day's errors are used if this share of them is known."""
DEFAULT_PERSISTENCE = 0.5
"""For a forecast whose errors' autocorrelation is not measured: a service's, or that of PV."""


class Hindcasts(NamedTuple):
    """The forecast as it would have been made at this time on each past day. Shape (PAST_DAYS, steps)."""

    forecast: Floats
    error: Floats
    """What was then measured, less that forecast."""
    known: Bools
    """Shape (PAST_DAYS,). The other days' rows mean nothing."""


@dataclass(frozen=True, eq=False)
class DayAhead:
    """The forecast made at one midnight."""

    days: Days
    sources: Sources
    values: Floats
    """For each slot from that midnight on."""
    naive: Floats
    """Yesterday, for each slot of today."""
    persistence: float
    """The autocorrelation of its errors over some hours. It is 1 for a guess made with no history."""
    measured: Floats
    """Each slot before that midnight, with NaN for what is unknown."""
    hindcast: Floats
    """What this model gives for each past day, from the days before it. Shape (PAST_DAYS, DAY_SLOTS)."""

    def mean_over(self, edges_s: Floats) -> Floats:
        values, first_s = self.values, self.days.edges_s[self.days.today]
        missing = int((edges_s[-1] - first_s) // SLOT_S) + 1 - len(values)
        if missing > 0:
            values = np.append(values, np.resize(values[-int(WEEK_S / SLOT_S) :], missing))
        return slot_means(values, self.days.slots_in(edges_s))

    @cached_property
    def history(self) -> Floats:
        return self.days.fold(self.measured)[:PAST_DAYS]

    @cached_property
    def known_days(self) -> Bools:
        return np.isfinite(self.history + self.hindcast).mean(axis=1) >= MIN_KNOWN_SHARE

    @cached_property
    def _filled(self) -> Floats:
        """`history` and `hindcast` in one. Where either is unknown, there is no error."""
        hindcast = or_else(self.hindcast, or_else(self.history, 0.0))
        return np.stack([or_else(self.history, hindcast), hindcast])

    def from_each_midnight(self, slots: int) -> Floats:
        """That many slots of `history`, and of `hindcast`, from each past day on. The last day repeats."""
        rows = np.minimum(np.arange(PAST_DAYS)[:, None] + np.arange(slots // DAY_SLOTS + 1), PAST_DAYS - 1)
        return self._filled.take(rows, axis=1).reshape(2, PAST_DAYS, -1)[..., :slots]


class Learner:
    """For a quantity that follows the day and the week. `guess` stands in while there is no history."""

    def __init__(self, zone: ZoneInfo, unit: str, guess: float = 0.0, lowest: float = -np.inf) -> None:
        self.sources = Sources()
        self.meter = MeterHistory()
        self.regressors: Callable[[Days], list[Floats]] = lambda _: []
        """Gives what the quantity may depend on, for each slot of those days."""
        self._zone, self._unit, self._guess, self._lowest = zone, unit, guess, lowest
        self._day_ahead: DayAhead | None = None
        self._unscored: DayAhead | None = None
        self._scores: tuple[tuple[float, float, float], ...] = ()
        """For each day: the sum of squared errors, the same for the naive forecast, and the slots."""

    def predict(self, now_s: float, edges_s: Floats) -> Floats:
        day_ahead = self.day_ahead(now_s)
        values, latest = day_ahead.mean_over(edges_s), self._latest(day_ahead, now_s)
        if latest is not None:
            days, (span_s, value) = day_ahead.days, latest
            over = int(days.slots_in(np.array(now_s)))
            measured = self.measured(days, days.today, days.today + over)
            known = np.isfinite(measured)
            so_far = SoFar(
                np.append(measured[known], value),
                np.append(day_ahead.values[:over][known], day_ahead.mean_over(span_s)),
            )
            values = self._corrected(day_ahead, values, _lead_h(edges_s, span_s), so_far)
        return np.maximum(values, self._lowest)

    def hindcasts(self, now_s: float, edges_s: Floats) -> Hindcasts:
        """Each past day is corrected by its own readings up to this time of day, as today is."""
        day_ahead = self.day_ahead(now_s)
        days, latest = day_ahead.days, self._latest(day_ahead, now_s)
        edges = days.slots_in(edges_s)
        span = days.slots_in(latest[0]) if latest else edges
        both = day_ahead.from_each_midnight(int(max(edges[-1], span[-1])) + 1)
        measured, forecast = both @ slot_shares(both.shape[-1], edges)
        if latest is not None:
            over = int(days.slots_in(np.array(now_s)))
            readings = both @ slot_shares(both.shape[-1], span)
            so_far = SoFar(*np.concatenate([both[..., :over], readings], axis=-1))
            forecast = self._corrected(day_ahead, forecast, _lead_h(edges_s, latest[0]), so_far)
        forecast = np.maximum(forecast, self._lowest)
        return Hindcasts(forecast, measured - forecast, day_ahead.known_days)

    def day_ahead(self, now_s: float) -> DayAhead:
        day_ahead = self._day_ahead
        if day_ahead is None or day_ahead.sources is not self.sources or not day_ahead.days.holds(now_s):
            day_ahead = self._day_ahead = self._make(Days(now_s, self._zone))
            self._score(day_ahead)
        return day_ahead

    def measured(self, days: Days, first: int, last: int) -> Floats:
        """Those slots as they were known at the end of the last one. The site's own meter comes first."""
        edges_s = days.edges_s[first : last + 1]
        from_feed = self.sources.measured.finished_by(edges_s[-1]).mean_over(edges_s)
        return or_else(self.meter.means(days.slots[first:last]), from_feed)

    def past_and_future(self, days: Days) -> Floats:
        """Each slot of those days, as it was known at their midnight."""
        past = or_else(
            self.measured(days, 0, days.today), self.sources.forecast.mean_over(days.edges_s)[: days.today]
        )
        return np.append(past, self.day_ahead(days.edges_s[days.today]).values)

    def _make(self, days: Days) -> DayAhead:
        measured = self.measured(days, 0, days.today)
        forecast = self.sources.forecast.mean_over(days.edges_s)
        history = days.fold(or_else(measured, forecast[: days.today]))
        has_history = bool(np.isfinite(history).any())
        table = days.fold(forecast)
        share = np.broadcast_to(self._calibration(days.fold(measured), table), table.shape)
        table, values = table * share, forecast[days.today :] * days.unfold(share)
        persistence = 1.0 if np.isnan(forecast).all() else DEFAULT_PERSISTENCE
        if np.isnan(values).any() and has_history:
            fit = self._fit(days, history)
            table, persistence = or_else(table, fit.forecast), fit.persistence
            values = or_else(values, days.unfold(fit.forecast))
        if np.isnan(values).any():
            values = or_else(values, self._first_guess(days.edges_s[days.today :]))
        naive = days.unfold(np.roll(history, 1, axis=0))[: days.tomorrow - days.today]
        values, hindcast = (np.maximum(a, self._lowest) for a in (values, table[:PAST_DAYS]))
        return DayAhead(days, self.sources, values, naive, persistence, measured, hindcast)

    def _calibration(self, measured: Floats, forecast: Floats) -> Floats:
        """What a service's forecast is multiplied by in each slot of a day, going by the site's own past."""
        return np.ones(DAY_SLOTS)

    def _fit(self, days: Days, history: Floats) -> Fit:
        return forecast_days(
            history, days.weekdays, [days.fold(regressor) for regressor in self.regressors(days)]
        )

    def _first_guess(self, edges_s: Floats) -> Floats:
        return np.full(len(edges_s) - 1, self._guess)

    def _latest(self, day_ahead: DayAhead, now_s: float) -> tuple[Floats, float] | None:
        """Today's last reading: its start and end, and its value."""
        rows, reading, present = (
            self.sources.measured.finished_by(now_s),
            self.meter.latest,
            self.meter.present,
        )
        if reading and reading[1] > now_s:
            reading = None
        if len(rows) and (reading is None or rows.end_s[-1] > reading[1]):
            reading = rows.start_s[-1], rows.end_s[-1], rows.values[-1]
        if present and present[0] <= now_s < present[1]:
            reading = present
        if reading is None or reading[1] <= day_ahead.days.edges_s[day_ahead.days.today]:
            return None
        return np.array(reading[:2]), reading[2]

    def _corrected(self, day_ahead: DayAhead, values: Floats, lead_h: Floats, so_far: SoFar) -> Floats:
        return corrected(values, lead_h, so_far, day_ahead.persistence)

    def _score(self, day_ahead: DayAhead) -> None:
        """Each day is judged on the first forecast made for it."""
        earlier = self._unscored
        if earlier and earlier.days.slots[earlier.days.today] == day_ahead.days.slots[day_ahead.days.today]:
            return
        self._unscored = day_ahead
        if (
            earlier is None
            or earlier.days.slots[earlier.days.today] > day_ahead.days.slots[day_ahead.days.today]
        ):
            return
        measured = self.measured(earlier.days, earlier.days.today, earlier.days.tomorrow)
        known = np.isfinite(measured + earlier.naive)
        if known.any():
            error, naive_error = (
                float(np.square(guess - measured)[known].sum())
                for guess in (earlier.values[: len(measured)], earlier.naive)
            )
            self._scores = (*self._scores, (error, naive_error, float(known.sum())))[-SCORED_DAYS:]

    def skill(self) -> Skill | None:
        if not self._scores:
            return None
        error, naive_error, slots = map(sum, zip(*self._scores, strict=True))
        return Skill(
            (error / slots) ** 0.5, (naive_error / slots) ** 0.5, slots * SLOT_S / HOUR_S, self._unit
        )

    def memory(self) -> dict[str, Any]:
        return {**self.meter.memory(), "scores": [list(score) for score in self._scores]}

    def restore(self, memory: Mapping[str, Any]) -> None:
        scores = np.array(memory["scores"], dtype=float).reshape(-1, 3)[-SCORED_DAYS:]
        if not (np.isfinite(scores).all() and (scores >= (0, 0, 1)).all()):
            raise ValueError("a score is out of range")
        self.meter.restore(memory)
        self._scores, self._day_ahead = tuple(map(tuple, scores.tolist())), None


class SolarLearner(Learner):
    """For PV and irradiance, whose errors are multiplicative."""

    def __init__(
        self,
        zone: ZoneInfo,
        unit: str,
        guess: Callable[[Floats], Floats] | None = None,
        latitude: float | None = None,
        tilt_deg: float = solar.USUAL_TILT_DEG,
    ) -> None:
        super().__init__(zone, unit, lowest=0.0)
        self._typical_sky, self._latitude, self._tilt_deg = guess, latitude, tilt_deg

    def _calibration(self, measured: Floats, forecast: Floats) -> Floats:
        return solar.calibration(measured, forecast)

    def _fit(self, days: Days, history: Floats) -> Fit:
        clear_sky = None
        if self._latitude is not None:
            times_s = days.edges_s[days.today] + DAY_S * (np.arange(len(history)) - PAST_DAYS + 0.5)
            clear_sky = solar.clear_sky_days(times_s, self._latitude, self._tilt_deg)
        return Fit(solar.forecast_solar_days(history, clear_sky), DEFAULT_PERSISTENCE)

    def _first_guess(self, edges_s: Floats) -> Floats:
        return (self._typical_sky or super()._first_guess)(edges_s)

    def _corrected(self, day_ahead: DayAhead, values: Floats, lead_h: Floats, so_far: SoFar) -> Floats:
        return corrected_solar(values, lead_h, so_far, day_ahead.values.max())


def _lead_h(edges_s: Floats, reading_s: Floats) -> Floats:
    """The lead time from the middle of a reading to the middle of each step."""
    return np.maximum((edges_s[:-1] + edges_s[1:]) / 2 - reading_s.mean(), 0.0) / HOUR_S
