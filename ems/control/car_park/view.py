"""A car park as drivers and operators see it."""

import numpy as np

from ems.control.car_park.bays import Bays
from ems.control.context import ControlContext
from ems.control.record import ChargerView
from ems.planning.assets.car_park import CarParkPlan
from ems.series import HOUR_S, Floats, Ints


def chargers_view(
    bays: Bays,
    offers_a: Floats,
    order: Ints,
    outcomes: tuple[Floats, Floats, Floats],
    context: ControlContext | None,
) -> tuple[ChargerView, ...]:
    """`order` has the cars that want energy, the most urgent first, and `outcomes` a row for each of them."""
    finishes_s = np.full(len(offers_a), np.nan)
    expected_kwh = bays.delivered_kwh.copy()
    expected_kwh[order] += np.median(outcomes[1], axis=1)
    if context and len(order):
        finishes_s[order] = _finishes_s(bays, offers_a[order], order, outcomes, context)
    return tuple(
        ChargerView(
            name,
            _state(bays, row, offers_a[row]),
            float(offers_a[row]),
            float(bays.drawn_w[row]),
            int(bays.phases[row].sum()) if bays.has_drawn[row] else None,
            car.time_s if car else None,
            float(bays.delivered_kwh[row]),
            float(expected_kwh[row]),
            float(bays.cost[row]),
            float(finishes_s[row]) if np.isfinite(finishes_s[row]) else None,
        )
        for row, (name, car) in enumerate(zip(bays.chargers.names, bays.cars, strict=True))
    )


def _state(bays: Bays, row: int, offer_a: float) -> str:
    if not bays.reachable[row]:
        return "offline"
    if not bays.present[row]:
        return "free"
    if bays.idle[row]:
        return "full" if bays.has_drawn[row] else "idle"
    return "charging" if offer_a else "waiting"


def _finishes_s(
    bays: Bays,
    offers_a: Floats,
    order: Ints,
    outcomes: tuple[Floats, Floats, Floats],
    context: ControlContext,
) -> Floats:
    """With a plan, its power goes to the cars in their present order. With none, each keeps its current."""
    departures_s, needs_kwh, power_kw = outcomes
    left_kwh, now_s = np.median(needs_kwh, axis=1), context.now_s
    if (planned := context.planned(bays.chargers.park.name)) is None or context.plan is None:
        offered_kw = offers_a * bays.watts_per_a[order] / 1000
        return now_s + HOUR_S * left_kwh / np.where(offered_kw > 0, offered_kw, np.nan)
    soonest_s = now_s + HOUR_S * left_kwh / power_kw
    edges_s = np.maximum(context.plan.forecast.edges_s[context.step :], now_s)
    finishes_s, powers_kw = np.full(len(order), np.nan), planned.setpoint_w[context.step :] / 1000
    if (
        isinstance(planned, CarParkPlan)
        and planned.holds_back is not None
        and not bays.chargers.park.solar_only
    ):
        powers_kw = np.where(planned.holds_back[context.step :], powers_kw, power_kw.sum())
    for start_s, hours, total_kw in zip(edges_s, np.diff(edges_s) / HOUR_S, powers_kw, strict=False):
        wanted_kwh = np.minimum(left_kwh, power_kw * hours)
        given_kwh = np.clip(total_kw * hours - (wanted_kwh.cumsum() - wanted_kwh), 0.0, wanted_kwh)
        left_kwh = left_kwh - given_kwh
        done = np.isnan(finishes_s) & (left_kwh < 0.1)
        finishes_s[done] = start_s + HOUR_S * given_kwh[done] / power_kw[done]
    if bays.chargers.park.solar_only:
        return finishes_s
    # The plan's power is a mean over the chances that the cars have left. One that stays is still served.
    return np.fmin(finishes_s, np.maximum(soonest_s, np.median(departures_s, axis=1)))
