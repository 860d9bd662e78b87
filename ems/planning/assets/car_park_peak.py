"""The peak that a car park should buy for the rest of the month, found by replaying its last weeks.

A plan sees one day. By itself it would raise the peak a little on each heavier day, and so pay for a level
that the month's earlier days never got to use.
"""

from calendar import monthrange
from datetime import date, datetime, time
from typing import NamedTuple

import numpy as np

from ems.models.sessions import Sessions
from ems.planning.part import PlanContext
from ems.series import DAY_S, HOUR_S, Bools, Floats

REPLAYED_DAYS, STEP_S = 21, 900.0
STEPS_A_DAY, STEP_H = round(DAY_S / STEP_S), STEP_S / HOUR_S
# Each round tries this many levels, around the best of the round before.
LEVELS, ROUNDS = 12, 2
# A store is taken to flatten a peak that lasts this long.
PEAK_H = 5.0


class Day(NamedTuple):
    """The site as the cars find it, in each quarter of an hour from midnight."""

    price: Floats
    surplus_price: Floats
    others_kw: Floats
    """What the rest of the site draws, less what it produces."""
    room_kw: Floats
    """What the site's limits leave."""
    counted: Bools


def replay(
    past: Sessions, origin_s: float, power_kw: float, day: Day, levels_kw: Floats
) -> tuple[Floats, Floats]:
    """For each level, the energy bill and the kWh missed, if the cars that seem most urgent go first."""
    came, left = (past.arrival_s - origin_s) / STEP_S, (past.departure_s - origin_s) / STEP_S
    step_kwh = power_kw * STEP_H
    needs_kwh = np.tile(np.minimum(past.energy_kwh, step_kwh * (left - came)), (len(levels_kw), 1))
    under_kw = np.where(day.counted, levels_kw[:, None] - day.others_kw, np.inf)
    rooms_kwh = STEP_H * np.minimum(under_kw, day.room_kw).clip(0.0)
    # A controller would not have known the true departures.
    stated = (past.stated_departure_s - origin_s) / STEP_S
    due = np.where(np.isnan(stated), came + np.median(left - came), stated)
    bills, each = np.zeros(len(levels_kw)), np.arange(len(levels_kw))[:, None]
    is_open = np.ones(len(past), dtype=bool)
    for step in range(int(came[0]), int(min(left.max(), came[-1] + 2 * STEPS_A_DAY)) + 1):
        if not len(cars := np.flatnonzero(is_open & (came < step + 1) & (left > step))):
            continue
        slot, there = step % STEPS_A_DAY, np.minimum(left, step + 1) - np.maximum(came, step)
        order = cars[(due[cars] - needs_kwh[:, cars] / step_kwh).argsort(axis=1)]
        wanted_kwh = np.minimum(needs_kwh[each, order], step_kwh * there[order])
        before_kwh = wanted_kwh.cumsum(axis=1) - wanted_kwh
        given_kwh = np.minimum(np.maximum(rooms_kwh[:, slot, None] - before_kwh, 0.0), wanted_kwh)
        needs_kwh[each, order] -= given_kwh
        is_open[cars] = needs_kwh[:, cars].max(axis=0) > 1e-6
        total_kwh = given_kwh.sum(axis=1)
        own_kwh = np.minimum(total_kwh, max(-day.others_kw[slot] * STEP_H, 0.0))
        bills += (total_kwh - own_kwh) * day.price[slot] + own_kwh * day.surplus_price[slot]
    return bills, needs_kwh.sum(axis=1)


def best_level_kw(
    past: Sessions, origin_s: float, power_kw: float, day: Day, per_kw: float, lost_per_kwh: float
) -> float:
    """`per_kw` is the demand charge for as many days as are replayed."""
    present = np.arange(1, len(past) + 1) - np.sort(past.departure_s).searchsorted(past.arrival_s, "right")
    low_kw = max(float(day.others_kw[day.counted].max()), 0.0)
    high_kw = low_kw + power_kw * float(present.max())
    for _ in range(ROUNDS):
        levels_kw = np.linspace(low_kw, high_kw, LEVELS)
        bills, missed_kwh = replay(past, origin_s, power_kw, day, levels_kw)
        best = int(np.argmin(per_kw * levels_kw + bills + lost_per_kwh * missed_kwh))
        low_kw, high_kw = levels_kw[max(best - 1, 0)], levels_kw[min(best + 1, LEVELS - 1)]
    return float(levels_kw[best])


class PeakLevels:
    """One for each demand charge. They are worked out once a day, and there are none without a past."""

    def __init__(self) -> None:
        self._made_for: object = None
        self._levels_kw: list[float] = []

    def of(
        self, context: PlanContext, past: Sessions, power_kw: float, room_w: Floats, lost_per_kwh: float
    ) -> list[float]:
        today = datetime.fromtimestamp(context.edges_s[0], context.site.tz).date()
        if (key := (today, context.request.objective, context.billing.tariff.demand)) != self._made_for:
            self._made_for = key
            self._levels_kw = _levels_kw(context, today, past, power_kw, room_w, lost_per_kwh)
        return self._levels_kw


def _levels_kw(
    context: PlanContext, today: date, past: Sessions, power_kw: float, room_w: Floats, lost_per_kwh: float
) -> list[float]:
    """The past cars meet today's prices and loads."""
    meter, weights, forecast = context.billing, context.weights, context.request.forecast
    charges, edges_s, zone = meter.tariff.demand, context.edges_s, context.site.tz
    if not (charges and len(past)):
        return []
    last = datetime.fromtimestamp(past.arrival_s[-1], zone).date()
    # Today's cars have not all left, so today is no whole day.
    end_s = datetime.combine(last, time(), zone).timestamp() + DAY_S * (last < today)
    days = min(np.ceil((end_s - past.arrival_s[0]) / DAY_S), REPLAYED_DAYS)
    if not len(past := past.arriving(end_s - days * DAY_S, end_s)):
        return []
    midnight_s = datetime.combine(today, time(), zone).timestamp()
    times_s = edges_s[0] + (midnight_s + STEP_S * (np.arange(STEPS_A_DAY) + 0.5) - edges_s[0]) % DAY_S
    steps = (edges_s.searchsorted(times_s) - 1).clip(0, len(context.hours) - 1)
    others_kw = (sum(forecast.load_w.values(), 0 * context.hours) - sum(forecast.pv_w.values())) / 1000
    site_day = [
        its[steps] for its in (weights.import_per_kwh, weights.export_per_kwh, others_kw, room_w / 1000)
    ]
    spans = [meter.tariff.intervals(one, edges_s[0], edges_s[0] + DAY_S, meter.origin_s) for one in charges]
    counted = [span.counted[span.edges_s.searchsorted(times_s) - 1] for span in spans]
    days_left = monthrange(today.year, today.month)[1] - today.day + 1
    stores = [(traits.storage, traits.rating_w) for traits in (a.traits for a in context.site.assets)]
    shaved_kw = (
        sum(min(store.capacity_wh / PEAK_H, rating_w or np.inf) for store, rating_w in stores if store) / 1000
    )
    levels_kw = [0.0] * len(charges)
    for number, mine in enumerate(counted):
        if mine.any():
            # A higher level also raises each charge that counts all of these times.
            per_kw = sum(one.per_kw for one, its in zip(charges, counted, strict=True) if its[mine].all())
            per_kw *= weights.bill_weight * days / days_left
            day = Day._make([*site_day, mine])
            level_kw = best_level_kw(past, end_s - days * DAY_S, power_kw, day, per_kw, lost_per_kwh)
            levels_kw[number] = max(level_kw - shaved_kw, 0.0)
    return levels_kw
