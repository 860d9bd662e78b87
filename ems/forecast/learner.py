"""One quantity's forecast: made each midnight from its history, and corrected by the latest readings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ems.forecast import solar
from ems.forecast.forecast import Skill
from ems.forecast.history import DAY_SLOTS, PAST_DAYS, SLOT_S, Days, MeterHistory
from ems.forecast.regression import forecast_days, or_else, weighted_mean
from ems.forecast.sources import Sources
from ems.series import HOUR_S, WEEK_S, Floats

SCORED_DAYS = 28
"""The skill is measured over this many days."""
SCENARIO_DAYS = 56
"""Each of this many past days gives one error scenario."""
DEFAULT_PERSISTENCE = 0.5
"""For a forecast whose errors' autocorrelation is not measured: a service's, or that of PV."""

# The intraday correction of a load or a temperature: a slow bias, and a transient.
BIAS_MEMORY_SLOTS = 16
"""The time constant of the weights on today's errors."""
BIAS_PRIOR_SLOTS = 3
"""At a persistence of a half, the prior of no bias counts as this many slots."""
BIAS_DECAY_H = 12
MIN_BIAS_RETENTION, BIAS_RETENTION_PER_PERSISTENCE = 0.3, 0.7
"""The share of the bias that is left after `BIAS_DECAY_H` is linear in the persistence."""
TRANSIENT_DECAY_H = 1.2

# The same for PV, as ratios of measured to forecast power. Priors are shares of the forecast's peak.
SOLAR_DAY_PRIOR = 0.7
SOLAR_READING_PRIOR = 0.03
SOLAR_BIAS_SHARE = 0.8
"""The share of today's departure from the forecast that is expected to go on."""
SOLAR_BIAS_DECAY_H = 36
SOLAR_TRANSIENT_DECAY_H = 2.0
SOLAR_MAX_RATIO = 1.7
"""The correction gives at most this multiple of the forecast, or else the last reading."""
SOLAR_UNEXPECTED_DECAY_H = 1.5
"""How quickly a reading fades when no PV at all was forecast."""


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
    anomalies: Floats
    """Recent days less their mean day, shape (SCENARIO_DAYS, DAY_SLOTS). 0 where it is not known."""

    def mean_over(self, edges_s: Floats) -> Floats:
        values, first_s = self.values, self.days.edges_s[self.days.today]
        missing = int((edges_s[-1] - first_s) // SLOT_S) + 1 - len(values)
        if missing > 0:
            values = np.append(values, np.resize(values[-int(WEEK_S / SLOT_S) :], missing))
        slots = np.maximum((edges_s - first_s) / SLOT_S, 0.0)
        whole = slots.astype(int)
        area = np.cumsum(values)[whole] - (1 - (slots - whole)) * values[whole]
        inside = slots[1:] <= whole[:-1] + 1
        return np.where(inside, values[whole[:-1]], np.diff(area) / np.maximum(np.diff(slots), 1e-9))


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
        return np.maximum(self._corrected(day_ahead, now_s, edges_s), self._lowest)

    def error_scenarios(self, now_s: float, edges_s: Floats) -> Floats:
        """Shape (SCENARIO_DAYS, steps): recent days' anomalies, scaled down by the forecast's skill."""
        day_ahead, skill = self.day_ahead(now_s), self.skill()
        slots = ((edges_s[:-1] + edges_s[1:]) / 2 - day_ahead.days.edges_s[day_ahead.days.today]) // SLOT_S
        cells = DAY_SLOTS * np.arange(SCENARIO_DAYS)[:, None] + slots.astype(int)
        # The naive error is the difference of two days' anomalies, so it is √2 times the size of one.
        share = min(2**0.5 * skill.rmse / skill.naive_rmse, 1.0) if skill and skill.naive_rmse else 1.0
        return share * day_ahead.anomalies.take(cells, mode="wrap")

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
        values = self._calibrated(days, measured, forecast)
        persistence = 1.0 if np.isnan(forecast).all() else DEFAULT_PERSISTENCE
        if np.isnan(values).any() and has_history:
            table, persistence = self._extend(days, history)
            values = or_else(values, days.unfold(table))
        if np.isnan(values).any():
            values = or_else(values, self._first_guess(days.edges_s[days.today :]))
        naive = days.unfold(np.roll(history, 1, axis=0))[: days.tomorrow - days.today]
        recent = history[PAST_DAYS - SCENARIO_DAYS : PAST_DAYS]
        anomalies = or_else(recent - weighted_mean(np.ones(SCENARIO_DAYS), recent), 0.0)
        return DayAhead(days, self.sources, np.maximum(values, self._lowest), naive, persistence, anomalies)

    def _calibrated(self, days: Days, measured: Floats, forecast: Floats) -> Floats:
        """A service's forecast from today on, corrected by the site's own past."""
        return forecast[days.today :]

    def _extend(self, days: Days, history: Floats) -> tuple[Floats, float]:
        """The table of days with its future filled in, and the persistence of its errors."""
        return forecast_days(
            history, days.weekdays, [days.fold(regressor) for regressor in self.regressors(days)]
        )

    def _first_guess(self, edges_s: Floats) -> Floats:
        return np.full(len(edges_s) - 1, self._guess)

    def _today(self, day_ahead: DayAhead, now_s: float) -> tuple[Floats, Floats]:
        """Today's measured slots so far, and what was forecast for them."""
        days = day_ahead.days
        over = int(now_s // SLOT_S - days.slots[days.today])
        measured = self.measured(days, days.today, days.today + over)
        known = np.isfinite(measured)
        return measured[known], day_ahead.values[:over][known]

    def _latest(self, day_ahead: DayAhead, now_s: float) -> tuple[float, float, float] | None:
        """Today's last reading: its middle time, its value, and what was forecast for it."""
        rows, reading = self.sources.measured.finished_by(now_s), self.meter.latest
        if reading and reading[1] > now_s:
            reading = None
        if len(rows) and (reading is None or rows.end_s[-1] > reading[1]):
            reading = rows.start_s[-1], rows.end_s[-1], rows.values[-1]
        if reading is None or reading[1] <= day_ahead.days.edges_s[day_ahead.days.today]:
            return None
        return (reading[0] + reading[1]) / 2, reading[2], day_ahead.mean_over(np.array(reading[:2]))[0]

    def _corrected(self, day_ahead: DayAhead, now_s: float, edges_s: Floats) -> Floats:
        values, latest = day_ahead.mean_over(edges_s), self._latest(day_ahead, now_s)
        if latest is None:
            return values
        time_s, value, expected = latest
        measured, forecast = self._today(day_ahead, now_s)
        lead_h = _lead_h(edges_s, time_s)
        # An error has a slow bias, which today's mean shows, and a transient, which the last reading adds.
        errors = np.append(measured - forecast, value - expected)
        weights = np.exp(-np.arange(len(errors))[::-1] / BIAS_MEMORY_SLOTS)
        prior_weight = BIAS_PRIOR_SLOTS * (1 - day_ahead.persistence) / day_ahead.persistence
        retention = MIN_BIAS_RETENTION + BIAS_RETENTION_PER_PERSISTENCE * day_ahead.persistence
        bias = weights @ errors / (weights.sum() + prior_weight) * retention ** (lead_h / BIAS_DECAY_H)
        return values + bias + (value - expected - bias) * np.exp(-lead_h / TRANSIENT_DECAY_H)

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

    def __init__(self, zone: ZoneInfo, unit: str, guess: Callable[[Floats], Floats] | None = None) -> None:
        super().__init__(zone, unit, lowest=0.0)
        self._typical_sky = guess

    def _calibrated(self, days: Days, measured: Floats, forecast: Floats) -> Floats:
        expected = days.fold(forecast)
        share = solar.calibration(days.fold(measured), expected)
        return forecast[days.today :] * days.unfold(np.broadcast_to(share, expected.shape))

    def _extend(self, days: Days, history: Floats) -> tuple[Floats, float]:
        return solar.forecast_solar_days(history), DEFAULT_PERSISTENCE

    def _first_guess(self, edges_s: Floats) -> Floats:
        return (self._typical_sky or super()._first_guess)(edges_s)

    def _corrected(self, day_ahead: DayAhead, now_s: float, edges_s: Floats) -> Floats:
        values, latest = day_ahead.mean_over(edges_s), self._latest(day_ahead, now_s)
        if latest is None:
            return values
        time_s, value, expected = latest
        lead_h, peak = _lead_h(edges_s, time_s), day_ahead.values.max()
        if peak <= 0:
            return values + value * np.exp(-lead_h / SOLAR_UNEXPECTED_DECAY_H)
        measured, forecast = self._today(day_ahead, now_s)
        # Dim hours say little about the sky, so priors shrink the day's ratio to 1, and the last to that.
        day_prior, reading_prior = SOLAR_DAY_PRIOR * peak, SOLAR_READING_PRIOR * peak
        day_ratio = (measured.sum() + day_prior) / (forecast.sum() + day_prior)
        slow_ratio = 1 + (day_ratio - 1) * SOLAR_BIAS_SHARE * np.exp(-lead_h / SOLAR_BIAS_DECAY_H)
        last_ratio = (value + reading_prior * day_ratio) / (expected + reading_prior)
        ratio = slow_ratio + (last_ratio - slow_ratio) * np.exp(-lead_h / SOLAR_TRANSIENT_DECAY_H)
        return np.minimum(values * ratio, np.maximum(SOLAR_MAX_RATIO * values, value))


def _lead_h(edges_s: Floats, time_s: float) -> Floats:
    """The lead time from `time_s` to the middle of each step."""
    return np.maximum((edges_s[:-1] + edges_s[1:]) / 2 - time_s, 0.0) / HOUR_S
