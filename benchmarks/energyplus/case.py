"""The rules of the case: its days, prices, comfort band and plain thermostat."""

from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from math import inf

from benchmarks.energyplus.engine import STEP_S, Step
from ems.series import HOUR_S

YEAR, SCORED_DAYS = 2019, 28
BASE_PER_KWH, PEAK_PER_KWH = 0.10, 0.30
COMFORT_C, COMFORT_HOURS, SETBACK_C = (20.0, 25.0), (8, 18), (15.6, 29.4)
THERMOSTAT_C = (20.1, 24.9)


@dataclass(frozen=True)
class Case:
    month: int
    learning_days: int = 28
    scored_days: int = SCORED_DAYS

    @property
    def start(self) -> datetime:
        """Times are the weather file's standard time, with no zone."""
        return datetime.combine(date(YEAR, self.month, 1) - timedelta(days=self.learning_days), time())

    @property
    def runs(self) -> list[tuple[date, date]]:
        """The first and last day of the learning period, if there is one, and of the scored one."""
        scored = date(YEAR, self.month, 1), date(YEAR, self.month, self.scored_days)
        return [(self.start.date(), scored[0] - timedelta(days=1)), scored][not self.learning_days :]

    @property
    def summer(self) -> bool:
        return 5 <= self.month <= 10

    @property
    def peak_hours(self) -> list[tuple[int, int]]:
        return [(14, 19)] if self.summer else [(6, 10), (17, 20)]

    def time(self, steps: int) -> datetime:
        return self.start + timedelta(seconds=steps * STEP_S)

    def price(self, step: int) -> float:
        return PEAK_PER_KWH if any(self.within(step, *hours) for hours in self.peak_hours) else BASE_PER_KWH

    def within(self, step: int, first_hour: int, end_hour: int) -> bool:
        """Whether that step, counted from 0, lies in those hours of a weekday."""
        starts = self.time(step)
        return starts.weekday() < 5 and first_hour <= starts.hour < end_hour

    def thermostat_c(self, step: int) -> tuple[float, float]:
        return THERMOSTAT_C if self.within(step, 7 if self.summer else 6, COMFORT_HOURS[1]) else SETBACK_C


@dataclass
class Score:
    case: Case
    cost: float = 0.0
    energy_kwh: float = 0.0
    weekly_discomfort_kh: list[float] = field(default_factory=list)
    """From the first day of learning on, as a mean of the zones."""
    discomfort_kh: float = 0.0

    def add(self, number: int, step: Step) -> None:
        case, hours = self.case, STEP_S / HOUR_S
        low_c, high_c = COMFORT_C if case.within(number, *COMFORT_HOURS) else (-inf, inf)
        outside_kh = (
            hours * sum(max(low_c - c, c - high_c, 0.0) for c in step.air_c.values()) / len(step.air_c)
        )
        day = (case.time(number) - case.start).days
        if day // 7 == len(self.weekly_discomfort_kh):
            self.weekly_discomfort_kh.append(0.0)
        self.weekly_discomfort_kh[-1] += outside_kh
        if day >= case.learning_days:
            self.discomfort_kh += outside_kh
            self.energy_kwh += step.mean_w * hours / 1000
            self.cost += case.price(number) * step.mean_w * hours / 1000
