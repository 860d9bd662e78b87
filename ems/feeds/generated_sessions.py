"""Made-up charging sessions, for demos. A date always gives the same ones."""

from datetime import date, datetime, time, timedelta
from math import nan
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ems.models.sessions import Session, Sessions
from ems.series import HOUR_S

STATING_SHARE = 0.6


class Habit(NamedTuple):
    arrival_h: float
    stay_h: float
    weekday_share: float
    weekend_share: float


HABITS = {"workplace": Habit(8.3, 8.5, 0.85, 0.1), "home": Habit(18.0, 13.3, 0.7, 0.5)}


def sessions(
    profile: Literal["workplace", "home"], drivers: int, zone: ZoneInfo, start_s: float, end_s: float
) -> Sessions:
    first, last = (datetime.fromtimestamp(time_s, zone).date() for time_s in (start_s, end_s))
    days = (first + timedelta(number) for number in range((last - first).days + 1))
    return Sessions.of(session for day in days for session in _day(HABITS[profile], drivers, zone, day))


def _day(habit: Habit, drivers: int, zone: ZoneInfo, day: date) -> list[Session]:
    """Each driver has habits of their own, and tends to state too much and too late."""
    own = np.random.default_rng(0).normal(size=(drivers, 3))
    today = np.random.default_rng(day.toordinal())
    noise, chance = today.normal(size=(drivers, 5)), today.random((drivers, 3))
    midnight_s = datetime.combine(day, time(), zone).timestamp()
    arrival_s = midnight_s + HOUR_S * (habit.arrival_h + 0.7 * own[:, 0] + 0.4 * noise[:, 0]).clip(0, 23.9)
    stay_s = HOUR_S * (habit.stay_h + own[:, 1] + 0.7 * noise[:, 1]).clip(1, 20)
    energy_kwh = (12 * np.exp(0.4 * own[:, 2] + 0.3 * noise[:, 2])).clip(2, 50)
    stated_s = arrival_s + stay_s * np.exp(0.03 + 0.08 * noise[:, 3])
    stated_kwh = energy_kwh * np.exp(0.3 + 0.2 * noise[:, 4])
    stay_s = np.where(chance[:, 2] < 0.07, stay_s / 2, stay_s)
    comes = chance[:, 0] < (habit.weekday_share if day.weekday() < 5 else habit.weekend_share)
    return [
        Session(
            60.0 * round(arrival_s[n] / 60),
            60.0 * round((arrival_s[n] + stay_s[n]) / 60),
            round(float(energy_kwh[n]), 1),
            900.0 * round(stated_s[n] / 900) if chance[n, 1] < STATING_SHARE else nan,
            float(round(stated_kwh[n])) if chance[n, 1] < STATING_SHARE else nan,
            driver=f"card-{n + 1}",
        )
        for n in np.flatnonzero(comes)
    ]
