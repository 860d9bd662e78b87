"""Weighs the scenarios for a fleet: what each laptop's charge is worth, and the course that follows.

Dispatch then buys only for the laptops whose charge is worth its price, and the plan's model is held to that
course. This needs prices to be all that the fleet answers to. Wherever a limit, a deadline or another
flexible asset has a say, the model alone decides, on the forecast.
"""

from typing import NamedTuple

import numpy as np

from ems.forecast.forecast import Scenarios, Usage
from ems.planning.laptop_value import Laptop, Outlook, best_policy
from ems.planning.part import PlanContext
from ems.planning.plan import ChargeValue
from ems.series import Bools, Floats
from ems.site.storage import Fleet

# Charge in a laptop that is never taken is worth this share of that in one that always is.
UNUSED_WORTH = 0.3
# Until classes have shown which laptops they take, all count as equally likely, as if seen for so long.
PRIOR_H = 1.0
# With less than this between the floor and a full charge, there is nothing to weigh.
LEAST_BAND_SOC = 0.1
# About this long after a class, the guard has given silent laptops their power.
REFILL_AFTER_S = 1800.0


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


def _limits_may_bind(context: PlanContext, scenarios: Scenarios) -> bool:
    site, forecast = context.site, context.request.forecast
    most_in_w = sum(fleet.traits.rating_w for fleet in site.fleet)
    if forecast.load_w:
        most_in_w += np.sum([*forecast.load_w.values()], axis=0).max() + scenarios.worst_error_w
    # Sun that is neither paid for nor has to be absorbed is as free beyond a limit as within it.
    harmless = all(pv.curtailable for pv in site.pv) and not (forecast.export_price > 0).any()
    most_out_w = 0.0 if harmless else -(scenarios.net_load_w + scenarios.net_load_error_w).min()
    return any(
        min(node.import_w, node.limit_a * node.voltage_v) < most_in_w or node.export_w < most_out_w
        for node in site.limit_tree().walk()
        if node.kind != "inverter"
    )


def _answers_to_prices_alone(context: PlanContext, scenarios: Scenarios) -> bool:
    request, tariff, forecast = context.request, context.billing.tariff, context.request.forecast
    modelled = {*forecast.pv_w, *forecast.load_w, *forecast.usage}
    return not (
        any(asset.name not in modelled for asset in context.site.assets)
        or request.import_cap_w is not None
        or tariff.demand
        or tariff.allowances(context.edges_s[0], context.edges_s[-1])
        or _limits_may_bind(context, scenarios)
    )


def _long_after_class(edges_s: Floats, in_use: Floats) -> Bools:
    ended_s = np.maximum.accumulate(np.where(in_use > 0, edges_s[1:], edges_s[0]))
    return edges_s[:-1] >= ended_s + REFILL_AFTER_S


def _outlook(
    context: PlanContext, scenarios: Scenarios, fleet: Fleet, usage: Usage, taken: float, refilled: bool
) -> Outlook:
    """For one of the `taken` laptops that the classes share. Fleets share the sun by their size."""
    site, weights = context.site, context.weights
    share, others_w = fleet.count / sum(one.count for one in site.fleet), (fleet.count - taken) * usage.idle_w
    sun_w, scenarios_sun_w = (
        np.maximum(-share * (scenarios.net_load_w + error_w) - others_w, 0.0) / taken
        for error_w in (0.0, scenarios.net_load_error_w)
    )
    sell = weights.export_per_kwh
    return Outlook(
        context.hours,
        (usage.total_w(fleet.count) - others_w) / taken,
        sun_w,
        scenarios_sun_w,
        weights.import_per_kwh,
        np.maximum(sell, 0.0) if all(pv.curtailable for pv in site.pv) else sell,
        held_on=_long_after_class(context.edges_s, usage.in_use) & refilled,
    )


def hedge_fleet(
    context: PlanContext, fleet: Fleet, usage: Usage, laptop: Laptop, soc: Floats, seating: Seating
) -> FleetHedge | None:
    """`usage` has the laptops that are expected, not those booked. None where it does not apply."""
    scenarios, hours = context.request.scenarios, context.hours
    if scenarios is None or laptop.floor_soc > fleet.curve.soc[-1] - LEAST_BAND_SOC:
        return None
    if not _answers_to_prices_alone(context, scenarios):
        return None
    # The laptops of the largest class stand for the fleet. The others' charge is out of the classes' reach.
    taken = max(float(usage.in_use.max()), 1.0) if usage.in_use.any() else float(fleet.count)
    outlook = _outlook(context, scenarios, fleet, usage, taken, seating.refilled)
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
