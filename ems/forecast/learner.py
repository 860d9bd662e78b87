"""One quantity's forecast: made each midnight from its history, and corrected by the latest readings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ems.forecast import solar
from ems.forecast.evidence import Evidence
from ems.forecast.forecast import Skill
from ems.forecast.history import DAY_SLOTS, PAST_DAYS, SLOT_S, Days, Recorder
from ems.forecast.regression import forecast_days, or_else, weighted_mean
from ems.series import HOUR_S, WEEK_S, Floats

SCORED_DAYS = 28
SWING_DAYS = 56
USUALLY_LASTING = 0.5


@dataclass(frozen=True, eq=False)
class DayAhead:
    """The forecast made at one midnight."""

    days: Days
    evidence: Evidence
    values: Floats
    """For each slot from that midnight on."""
    naive: Floats
    """Yesterday, for each slot of today."""
    lasting: float
    """The share of an error that lasts for hours. It is 1 when there was nothing to go on."""
    swings: Floats
    """How each recent day, a row for each, departed from their mean. 0 where it is not known."""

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
        self.evidence = Evidence()
        self.recorder = Recorder()
        self.drivers: Callable[[Days], list[Floats]] = lambda _: []
        """Gives what the quantity may depend on, for each slot of those days."""
        self._zone, self._unit, self._guess, self._lowest = zone, unit, guess, lowest
        self._made: DayAhead | None = None
        self._on_trial: DayAhead | None = None
        self._scores: tuple[tuple[float, float, float], ...] = ()

    def predict(self, now_s: float, edges_s: Floats) -> Floats:
        made = self.day_ahead(now_s)
        return np.maximum(self._corrected(made, now_s, edges_s), self._lowest)

    def errors(self, now_s: float, edges_s: Floats) -> Floats:
        """What a forecast may be off by, a row for each recent day: its swing, scaled down by our skill."""
        made, skill = self.day_ahead(now_s), self.skill()
        slots = ((edges_s[:-1] + edges_s[1:]) / 2 - made.days.edges_s[made.days.today]) // SLOT_S
        cells = DAY_SLOTS * np.arange(SWING_DAYS)[:, None] + slots.astype(int)
        # With no skill at all, "same as yesterday" is off by two days' swings.
        share = min(2**0.5 * skill.rmse / skill.naive_rmse, 1.0) if skill and skill.naive_rmse else 1.0
        return share * made.swings.take(cells, mode="wrap")

    def day_ahead(self, now_s: float) -> DayAhead:
        made = self._made
        if made is None or made.evidence is not self.evidence or not made.days.holds(now_s):
            made = self._made = self._make(Days(now_s, self._zone))
            self._score(made)
        return made

    def measured(self, days: Days, first: int, last: int) -> Floats:
        """Those slots as they were known at the end of the last one. The site's own meter comes first."""
        edges_s = days.edges_s[first : last + 1]
        from_feed = self.evidence.measured.finished_by(edges_s[-1]).mean_over(edges_s)
        return or_else(self.recorder.means(days.slots[first:last]), from_feed)

    def past_and_future(self, days: Days) -> Floats:
        """Each slot of those days, as it was known at their midnight."""
        past = or_else(
            self.measured(days, 0, days.today), self.evidence.forecast.mean_over(days.edges_s)[: days.today]
        )
        return np.append(past, self.day_ahead(days.edges_s[days.today]).values)

    def _make(self, days: Days) -> DayAhead:
        measured = self.measured(days, 0, days.today)
        forecast = self.evidence.forecast.mean_over(days.edges_s)
        history = days.fold(or_else(measured, forecast[: days.today]))
        has_history = bool(np.isfinite(history).any())
        values = self._adapted(days, measured, forecast)
        lasting = 1.0 if np.isnan(forecast).all() else USUALLY_LASTING
        if np.isnan(values).any() and has_history:
            table, lasting = self._extend(days, history)
            values = or_else(values, days.unfold(table))
        if np.isnan(values).any():
            values = or_else(values, self._first_guess(days.edges_s[days.today :]))
        naive = days.unfold(np.roll(history, 1, axis=0))[: days.tomorrow - days.today]
        recent = history[PAST_DAYS - SWING_DAYS : PAST_DAYS]
        swings = or_else(recent - weighted_mean(np.ones(SWING_DAYS), recent), 0.0)
        return DayAhead(days, self.evidence, np.maximum(values, self._lowest), naive, lasting, swings)

    def _adapted(self, days: Days, measured: Floats, forecast: Floats) -> Floats:
        return forecast[days.today :]

    def _extend(self, days: Days, history: Floats) -> tuple[Floats, float]:
        return forecast_days(history, days.weekdays, [days.fold(driver) for driver in self.drivers(days)])

    def _first_guess(self, edges_s: Floats) -> Floats:
        return np.full(len(edges_s) - 1, self._guess)

    def _today(self, made: DayAhead, now_s: float) -> tuple[Floats, Floats]:
        """Today's measured slots so far, and what was forecast for them."""
        days = made.days
        over = int(now_s // SLOT_S - days.slots[days.today])
        measured = self.measured(days, days.today, days.today + over)
        known = np.isfinite(measured)
        return measured[known], made.values[:over][known]

    def _latest(self, made: DayAhead, now_s: float) -> tuple[float, float, float] | None:
        """Today's last reading: its middle time, its value, and what was forecast for it."""
        rows, reading = self.evidence.measured.finished_by(now_s), self.recorder.latest
        if reading and reading[1] > now_s:
            reading = None
        if len(rows) and (reading is None or rows.end_s[-1] > reading[1]):
            reading = rows.start_s[-1], rows.end_s[-1], rows.values[-1]
        if reading is None or reading[1] <= made.days.edges_s[made.days.today]:
            return None
        return (reading[0] + reading[1]) / 2, reading[2], made.mean_over(np.array(reading[:2]))[0]

    def _corrected(self, made: DayAhead, now_s: float, edges_s: Floats) -> Floats:
        values, latest = made.mean_over(edges_s), self._latest(made, now_s)
        if latest is None:
            return values
        time_s, value, expected = latest
        measured, forecast = self._today(made, now_s)
        lead_h = _lead_h(edges_s, time_s)
        # An error has a slow part, which today's mean shows, and a quick one, which the last reading adds.
        errors = np.append(measured - forecast, value - expected)
        weights = np.exp(-np.arange(len(errors))[::-1] / 16)
        doubt = 3 * (1 - made.lasting) / made.lasting
        lasting = weights @ errors / (weights.sum() + doubt) * (0.3 + 0.7 * made.lasting) ** (lead_h / 12)
        return values + lasting + (value - expected - lasting) * np.exp(-lead_h / 1.2)

    def _score(self, made: DayAhead) -> None:
        """Each day is judged on the first forecast made for it."""
        tried = self._on_trial
        if tried and tried.days.slots[tried.days.today] == made.days.slots[made.days.today]:
            return
        self._on_trial = made
        if tried is None or tried.days.slots[tried.days.today] > made.days.slots[made.days.today]:
            return
        measured = self.measured(tried.days, tried.days.today, tried.days.tomorrow)
        known = np.isfinite(measured + tried.naive)
        if known.any():
            error, naive_error = (
                float(np.square(guess - measured)[known].sum())
                for guess in (tried.values[: len(measured)], tried.naive)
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
        return {**self.recorder.memory(), "scores": [list(score) for score in self._scores]}

    def restore(self, memory: Mapping[str, Any]) -> None:
        scores = np.array(memory["scores"], dtype=float).reshape(-1, 3)[-SCORED_DAYS:]
        if not (np.isfinite(scores).all() and (scores >= (0, 0, 1)).all()):
            raise ValueError("a score is out of range")
        self.recorder.restore(memory)
        self._scores, self._made = tuple(map(tuple, scores.tolist())), None


class SolarLearner(Learner):
    """For PV and irradiance, whose errors are shares and not amounts."""

    def __init__(self, zone: ZoneInfo, unit: str, guess: Callable[[Floats], Floats] | None = None) -> None:
        super().__init__(zone, unit, lowest=0.0)
        self._ordinary_sky = guess

    def _adapted(self, days: Days, measured: Floats, forecast: Floats) -> Floats:
        expected = days.fold(forecast)
        share = solar.own_share(days.fold(measured), expected)
        return forecast[days.today :] * days.unfold(np.broadcast_to(share, expected.shape))

    def _extend(self, days: Days, history: Floats) -> tuple[Floats, float]:
        return solar.sunny_days(history), USUALLY_LASTING

    def _first_guess(self, edges_s: Floats) -> Floats:
        return (self._ordinary_sky or super()._first_guess)(edges_s)

    def _corrected(self, made: DayAhead, now_s: float, edges_s: Floats) -> Floats:
        values, latest = made.mean_over(edges_s), self._latest(made, now_s)
        if latest is None:
            return values
        time_s, value, expected = latest
        lead_h, peak = _lead_h(edges_s, time_s), made.values.max()
        if peak <= 0:
            return values + value * np.exp(-lead_h / 1.5)
        measured, forecast = self._today(made, now_s)
        # Dim hours say little about the sky, so both ratios lean towards 1.
        today = (measured.sum() + 0.7 * peak) / (forecast.sum() + 0.7 * peak)
        lasting = 1 + (today - 1) * 0.8 * np.exp(-lead_h / 36)
        now = (value + 0.03 * peak * today) / (expected + 0.03 * peak)
        share = lasting + (now - lasting) * np.exp(-lead_h / 2.0)
        return np.minimum(values * share, np.maximum(1.7 * values, value))


def _lead_h(edges_s: Floats, time_s: float) -> Floats:
    return np.maximum((edges_s[:-1] + edges_s[1:]) / 2 - time_s, 0.0) / HOUR_S
