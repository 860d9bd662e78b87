"""Weighs the scenarios for a fleet: what each laptop's charge is worth, and the course that follows.

Dispatch then buys only for the laptops whose charge is worth its price, and the plan's model is held to that
course. Where a limit could leave a class or a deadline short, the model alone decides, on the forecast.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ems.forecast.forecast import Usage
from ems.planning.assets.fleet_surroundings import Surroundings
from ems.planning.laptop_value import Laptop, Outlook, best_policy
from ems.planning.part import PlanContext
from ems.planning.plan import ChargeValue
from ems.series import HOUR_S, Bools, Floats
from ems.site.storage import Fleet

# Charge in a laptop that is never taken is worth this share of that in one that always is.
UNUSED_WORTH = 0.3
# Until classes have shown which laptops they take, all count as equally likely, as if seen for so long.
PRIOR_H = 1.0
# With less than this between the floor and a full charge, there is nothing to weigh.
LEAST_BAND_SOC = 0.1
# About this long after a class, the guard has given silent laptops their power.
REFILL_AFTER_S = 1800.0
# A limit must leave this multiple of a class's load, as outlets come whole and chargers lose some.
CLASS_MARGIN = 1.25


class Seating(NamedTuple):
    """Which laptops the recent classes took, and how they left them."""

    class_h: float
    used_h: Floats
    """By laptop."""
    refilled: bool = False
    """Whether they fall silent after class, so that the guard fills them in case they are in use."""


class FleetHedge(NamedTuple):
    value: ChargeValue
    stored_kwh: Floats
    """In the whole fleet at each step's end, if the forecast comes true."""


def _has_room(around: Surroundings, fleet: Fleet, booked: Usage, has_deadlines: bool) -> bool:
    """Whether the least headroom carries each class, or before a deadline all the chargers at once."""
    if has_deadlines:
        return bool((around.least_headroom_w >= fleet.traits.rating_w).all())
    needed_w = CLASS_MARGIN * booked.total_w(fleet.count)
    return bool((around.least_headroom_w >= needed_w)[needed_w > 0].all())


def _waiting_steps(around: Surroundings, fleet: Fleet, booked: Usage) -> float:
    """How long a laptop may have to wait for its turn, if a whole class needs power at once."""
    in_class = booked.in_use > 0
    at_once = np.floor(around.least_headroom_w[in_class] / (booked.load_w + fleet.curve.outlet_w.max()))
    return float(np.ceil(booked.in_use[in_class] / np.maximum(at_once, 1.0)).max(initial=1.0)) - 1


def _ready_wh(laptop: Laptop, edges_s: Floats, deadlines: Sequence[tuple[float, float]]) -> Floats:
    """The least energy at each step's end from which charging at full rate still meets every deadline."""
    ready_wh = np.zeros(len(edges_s) - 1)
    for time_s, soc in deadlines:
        left_h = (time_s - edges_s[1:]) / HOUR_S
        needed_wh = laptop.charged_wh(laptop.wh_at(soc), -np.maximum(left_h, 0.0))
        ready_wh = np.maximum(ready_wh, needed_wh * (edges_s[:-1] < time_s))
    return ready_wh


def _long_after_class(edges_s: Floats, in_use: Floats) -> Bools:
    ended_s = np.maximum.accumulate(np.where(in_use > 0, edges_s[1:], edges_s[0]))
    return edges_s[:-1] >= ended_s + REFILL_AFTER_S


def hedge_fleet(
    context: PlanContext,
    fleet: Fleet,
    usage: Usage,
    laptop: Laptop,
    soc: Floats,
    seating: Seating,
    around: Surroundings,
    deadlines: Sequence[tuple[float, float]],
) -> FleetHedge | None:
    """The value of charge and the course of stored energy. None if the band or the headroom is too small.

    `usage` has the laptops that are expected, not those booked. `laptop` has the reserve as its floor, and
    `deadlines` are (time, charge) pairs.
    """
    booked = replace(context.request.forecast.usage[fleet.name], attendance=1.0)  # all may come
    hours, waits = context.hours, _waiting_steps(around, fleet, booked)
    # The guard turns a laptop on a step before its reserve, and for a whole step.
    step_soc = usage.load_w * hours[0] / (fleet.battery.capacity_wh * laptop.capacity_share)
    laptop = replace(laptop, floor_soc=laptop.floor_soc + (1.5 + waits) * step_soc)
    has_band = laptop.floor_soc <= fleet.curve.soc[-1] - LEAST_BAND_SOC
    if not (has_band and _has_room(around, fleet, booked, bool(deadlines))):
        return None
    # The laptops of the largest class stand for the fleet. The others' charge is out of the classes' reach.
    taken = max(float(usage.in_use.max()), 1.0) if usage.in_use.any() else float(fleet.count)
    others_w, sell = (fleet.count - taken) * usage.idle_w, context.weights.export_per_kwh
    sun_w, scenarios_sun_w = (
        np.maximum(around.surplus_w - error_w - others_w, 0.0) / taken for error_w in (0.0, around.errors_w)
    )
    outlook = Outlook(
        hours,
        (usage.total_w(fleet.count) - others_w) / taken,
        sun_w,
        scenarios_sun_w,
        context.weights.import_per_kwh,
        np.maximum(sell, 0.0) if all(pv.curtailable for pv in context.site.pv) else sell,
        held_on=_long_after_class(context.edges_s, usage.in_use) & seating.refilled,
        most_w=(around.headroom_w - others_w) / taken,
        ready_wh=_ready_wh(laptop, context.edges_s, deadlines),
    )
    policy = best_policy(laptop, outlook)

    chance = (seating.used_h + PRIOR_H * taken / fleet.count) / (seating.class_h + PRIOR_H)
    idle_share = usage.idle_w * hours.sum() / max(float(outlook.load_w @ hours), 1e-9)
    value = ChargeValue(
        soc=fleet.curve.soc_at((policy.levels_wh[1:] + policy.levels_wh[:-1]) / 2 / laptop.capacity_share),
        per_kwh=policy.value_per_kwh,
        weights=1 - (1 - UNUSED_WORTH) * (1 - chance) ** 2 * (1 - idle_share),
        charge_efficiency=laptop.charge_efficiency,
        discharge_efficiency=laptop.discharge_efficiency,
        import_per_kwh=outlook.import_per_kwh,
        export_per_kwh=outlook.export_per_kwh,
        floor_soc=laptop.floor_soc if waits else 0.0,
    )

    each_wh = laptop.wh_at(soc)[(-chance).argsort(kind="stable")]
    start_wh = float(each_wh @ np.clip(taken - np.arange(fleet.count), 0, 1)) / taken
    course_wh = policy.course_wh(start_wh)
    # The other laptops get the free sun that is left over.
    left_wh = (outlook.sun_w - outlook.load_w) * hours - np.diff(course_wh, prepend=start_wh)
    left_wh = np.maximum(left_wh, 0.0) * taken * laptop.charge_efficiency * (outlook.export_per_kwh <= 0)
    others_wh = np.minimum(
        each_wh.sum() - taken * start_wh + np.cumsum(left_wh), (fleet.count - taken) * policy.levels_wh[-1]
    )
    return FleetHedge(value, (taken * course_wh + others_wh) / 1000)
