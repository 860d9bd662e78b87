"""The steps that a study is solved on: equal periods, each of which ends in the state that it starts in."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from ems.series import DAY_S, HOUR_S, Floats, Ints, iso, local_months, parse_time
from ems.sizing.study import Study

YEAR_H = 8760.0


@dataclass(frozen=True, eq=False)
class Steps:
    """Arrays over steps are flat: one period after another."""

    edges_s: Floats
    """A row for each period."""
    weights: Floats
    """Each period's share of the year, in any unit."""
    zone: ZoneInfo
    names: tuple[str, ...] = ()
    """Of `[[day]]` tables."""
    months: tuple[Ints, ...] = ()
    """The steps that occur in each month, for a demand charge."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.edges_s), self.edges_s.shape[1] - 1

    @property
    def count(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def hours(self) -> float:
        return float(self.edges_s[0, 1] - self.edges_s[0, 0]) / HOUR_S

    @property
    def per_day(self) -> int:
        return round(24 / self.hours)

    @cached_property
    def start_s(self) -> Floats:
        return self.edges_s[:, :-1].ravel()

    @cached_property
    def yearly_h(self) -> Floats:
        """The hours of a year that each step stands for."""
        return np.repeat(YEAR_H * self.weights / self.weights.sum() / self.shape[1], self.shape[1])

    def when(self, step: int) -> str:
        moment = iso(self.start_s[step], self.zone)
        return f"{moment[11:16]} on day '{self.names[step // self.shape[1]]}'" if self.names else moment


def steps_of(study: Study) -> Steps:
    settings = study.study
    zone, step_s = ZoneInfo(settings.timezone), settings.step_minutes * 60.0
    if settings.start:
        start_s = parse_time(settings.start, zone, "study.start")
        edges_s = start_s + np.arange(0.0, settings.days * DAY_S + 1, step_s)
        months = local_months(edges_s[:-1], zone)
        by_month = tuple(np.flatnonzero(months == month) for month in np.unique(months))
        return Steps(edges_s[None, :], np.ones(1), zone, months=by_month)
    starts_s = np.array([parse_time(day.date, zone, f"day[{day.name}].date") for day in study.day])
    edges_s = starts_s[:, None] + np.arange(0.0, DAY_S + 1, step_s)
    weights, names = np.array([day.weight for day in study.day]), tuple(day.name for day in study.day)
    each_day = np.arange(edges_s[:, 1:].size).reshape(len(names), -1)
    return Steps(edges_s, weights, zone, names, tuple(each_day))


def typical_days(
    steps: Steps, profiles: Mapping[str, Floats], count: int, peak_kw: Floats
) -> tuple[Steps, Ints]:
    """Ward's clusters of the span's days, each as its most central day, and those days' steps in the span.

    The day of the highest demand stands for itself, so that what is bought can meet it.
    """
    from scipy.cluster.hierarchy import cut_tree, linkage

    days = steps.count // steps.per_day
    varying = [values / np.ptp(values) for values in profiles.values() if np.ptp(values)] or [peak_kw]
    features = np.hstack([values.reshape(days, -1) for values in varying])
    # A day's total decides what a store can do, so it counts as much as its shape.
    totals = np.column_stack([values.reshape(days, -1).mean(axis=1) for values in varying])
    features = np.hstack([features, totals * np.sqrt(steps.per_day)])
    others = np.delete(np.arange(days), int(peak_kw.argmax()) // steps.per_day)
    cluster = np.full(days, count - 1)
    cluster[others] = cut_tree(linkage(features[others], "ward"), n_clusters=count - 1).ravel()
    central = np.zeros(count, dtype=np.intp)
    for number in range(count):
        members = np.flatnonzero(cluster == number)
        distances = np.linalg.norm(features[members] - features[members].mean(axis=0), axis=1)
        central[number] = members[distances.argmin()]
    edges = central[:, None] * steps.per_day + np.arange(steps.per_day + 1)
    own = np.arange(count * steps.per_day).reshape(count, -1)
    months = tuple(own[np.unique(cluster[month // steps.per_day])].ravel() for month in steps.months)
    chosen = Steps(steps.edges_s[0][edges], np.bincount(cluster).astype(float), steps.zone, months=months)
    return chosen, edges[:, :-1].ravel()
