"""The sentence for each reason, chosen by what the asset declares."""

from collections import Counter

import numpy as np

from ems.control.context import BALANCED_W
from ems.control.record import Reason
from ems.series import HOUR_S, Bools
from ems.service.reasons.case import Case, percent_text, price_text, watts_text

# Heat that is stored now is not said to be for later than this.
COASTING_S = 8 * HOUR_S


def reason_text(case: Case) -> str | None:
    """None leaves the reason's own words."""
    traits = case.traits
    if text := _limited(case):
        return text
    if traits.storage:
        return _store(case)
    if traits.comfort:
        return _thermal(case)
    if traits.takes_currents:
        return _chargers(case)
    return _deferrable(case) if traits.deferrable else None


def _limited(case: Case) -> str | None:
    view, record, context = case.view, case.record, case.context
    supplying = case.traits.bidirectional and case.decided_w < -BALANCED_W
    charging = case.traits.bidirectional and case.decided_w > BALANCED_W
    peak_w = context.plan.peak_limit_w[context.step] if context.plan else np.inf
    at_peak = view.reason == Reason.PEAK or (
        view.reason == Reason.ON_BATTERY and record.grid_w >= 0.99 * peak_w > 0
    )
    if at_peak and np.isfinite(peak_w):
        if charging:
            return f"{_charging(case)}, within the month's peak of {watts_text(peak_w)}"
        doing = "Supplying" if supplying or view.reason == Reason.ON_BATTERY else "Held back"
        return f"{doing} to keep the month's peak at {watts_text(peak_w)}"
    if view.reason == Reason.SHED and charging:
        return f"{_charging(case)}, as fast as a power limit allows"
    if view.reason == Reason.SHED and supplying:
        return f"Supplying to keep within a power limit, with import at {watts_text(max(record.grid_w, 0.0))}"
    if view.reason == Reason.CURTAILED and record.export_price < 0:
        return f"Turned down, because selling costs {price_text(-record.export_price)} a kWh"
    if view.reason == Reason.OPERATOR:
        mine = [o for o in context.orders.active(context.now_s) if getattr(o, "target", None) == view.name]
        order = context.orders.battery_order(view.name, context.now_s)
        if order:
            doing = f"Charging {case.source}" if case.decided_w > BALANCED_W else "Keeping its charge"
            return f"{doing}, as an operator asked, until {case.clock(order.until_s)}"
        holds = [override for override in mine if hasattr(override, "on")]
        return f"{view.reason.text} until {case.clock(holds[-1].until_s)}" if holds else None
    return None


def _store(case: Case) -> str | None:
    view, record, storage = case.view, case.record, case.traits.storage
    assert storage is not None
    reserve = case.context.orders.soc_min(view.name, case.context.now_s, storage.soc_min)
    gain = case.gain(case.steps(-1), selling=case.traits.bidirectional)
    if view.laptops and view.reason in (Reason.ON_BATTERY, Reason.CHARGING, Reason.SURPLUS):
        on_battery = np.count_nonzero(view.laptops.reason == Reason.ON_BATTERY)
        if on_battery and (on := np.count_nonzero(view.laptops.on)):
            return f"Taking turns: {on_battery} on battery, and {on} powered {case.source}"
    if text := _hedging(case):
        return text
    match view.reason:
        case Reason.ON_BATTERY if record.grid_w < -BALANCED_W and case.traits.bidirectional:
            return f"Selling at {price_text(record.export_price)}"
        case Reason.ON_BATTERY:
            doing = "Supplying the building" if case.traits.bidirectional else "On battery"
            if record.grid_w < -BALANCED_W:
                return (
                    f"{doing}, though some solar power is exported"
                    if record.measured.pv_w > BALANCED_W
                    else doing
                )
            return f"{doing}, to avoid buying at {case.now_costs}"
        case Reason.RESERVE if view.laptops or (view.soc or 0.0) < reserve - 0.01:
            return f"Charging {case.source} to hold its reserve of {percent_text(reserve)}"
        case Reason.CHARGING | Reason.SURPLUS | Reason.PLAN_ON | Reason.RESERVE:
            return _charging(case)
        case Reason.FULL if gain:
            return f"Full, and keeping its charge {gain}"
        case Reason.WAITING:
            charges, supplies = case.steps(1), case.steps(-1)
            if supplies.any() and (not charges.any() or supplies.argmax() < charges.argmax()):
                return f"Keeping its charge {gain or _other_use(case)}"
            state = "At its reserve" if view.soc is not None and view.soc < reserve + 0.01 else "Resting"
            if until := case.until(charges):
                return f"{state}. It waits to charge {until}"
            return f"{state}: at {case.now_costs}, neither charging nor supplying would pay"
    return None


def _hedging(case: Case) -> str | None:
    """Where a store does otherwise than the forecast alone would have it."""
    view, planned = case.view, case.context.planned(case.view.name)
    if planned is None or planned.held_back is None:
        return None
    kwh, purpose = planned.held_back.kwh[case.context.step], planned.held_back.purpose
    if kwh > 0 and view.reason in (Reason.WAITING, Reason.FULL):
        return f"Holding back charge {purpose}"
    if kwh > 0 and view.reason == Reason.CHARGING:
        return f"Charging {case.source}, to have charge in hand {purpose}"
    if kwh > 0 and view.reason == Reason.ON_BATTERY and case.record.grid_w > BALANCED_W and not view.laptops:
        return f"Supplying part of the load, and holding back charge {purpose}"
    if kwh < 0 and view.reason == Reason.WAITING:
        return "Leaving room in case the building needs less than forecast"
    return None


def _charging(case: Case) -> str:
    gain = case.gain(case.steps(-1), selling=case.traits.bidirectional)
    return f"Charging {case.source} {gain or _other_use(case)}".strip()


def _other_use(case: Case) -> str:
    """Why a store keeps or takes energy when no higher price lies ahead."""
    plan, supplies = case.context.plan, case.steps(-1)
    if plan is None:
        return ""
    if (at_peak := supplies & (plan.grid_w >= plan.peak_limit_w - BALANCED_W)).any():
        return f"to keep the peak down at {case.clock(plan.forecast.edges_s[at_peak.argmax()])}"
    if supplies.any():
        return f"for use from {case.clock(plan.forecast.edges_s[supplies.argmax()])}"
    soc = plan.assets[case.view.name].soc
    return (
        "" if soc is None else f"to have {percent_text(soc[-1])} by {case.clock(plan.forecast.edges_s[-1])}"
    )


def _thermal(case: Case) -> str | None:
    view, context = case.view, case.context
    climate, cooling = context.forecast.climate[view.name], (view.setpoint_w or 0.0) < 0
    doing = f"{'Cooling' if cooling else 'Heating'} {case.source}"
    if view.reason == Reason.PLAN_OFF:
        low_c, high_c = climate.min_c[context.row], climate.max_c[context.row]
        inside = view.temperature_c is not None and low_c - 0.3 <= view.temperature_c <= high_c + 0.3
        where = "inside" if inside else "though outside"
        return f"Off, {where} its band of {low_c:g} to {high_c:g} °C{case.next_run}"
    if view.reason not in (Reason.PLAN_ON, Reason.COMFORT) or view.temperature_c is None:
        return None
    # The edge of the band that it works against, from now on, and how far inside that it is.
    edge_c = (climate.max_c if cooling else climate.min_c)[context.row :]
    margin_k = (edge_c - view.temperature_c) * (1 if cooling else -1)
    if margin_k[0] < 0.3:
        return f"{doing} to {'reach' if margin_k[0] < -0.3 else 'keep'} {edge_c[0]:g} °C"
    gain = (
        case.gain(_next_run(case.steps(0, context.now_s + COASTING_S)))
        if view.reason == Reason.PLAN_ON
        else None
    )
    if (margin_k < 0).any():
        row = int((margin_k < 0).argmax())
        by_s = context.forecast.edges_s[context.row + row + 1]
        if not gain or by_s - context.now_s <= COASTING_S:
            reaching = f"{doing} to reach {edge_c[row]:g} °C by {case.clock(by_s)}"
            return f"{reaching}, and {gain}" if gain else reaching
    if gain:
        return f"{doing} {gain}"
    return f"{doing}, so as to stay {'under' if cooling else 'above'} {edge_c[0]:g} °C later"


def _next_run(steps: Bools) -> Bools:
    """The first unbroken run of those steps."""
    return steps & (np.cumsum(np.diff(steps.astype(int), prepend=0) == 1) == 1)


def _chargers(case: Case) -> str | None:
    states = Counter(charger.state for charger in case.view.chargers)
    waiting = "1 car waits" if states["waiting"] == 1 else f"{states['waiting']} cars wait"
    match case.view.reason:
        case Reason.CHARGING | Reason.SURPLUS if count := states["charging"]:
            # Only a price before the last car is done would have been paid in its place.
            done_s = max((charger.finish_s or 0.0 for charger in case.view.chargers), default=0.0)
            gain = case.gain(case.steps(0, done_s) | case.steps(1, done_s)) if done_s else None
            doing = f"Charging {count} car{'s' * (count > 1)} {case.source} {gain or ''}".strip()
            return f"{doing}, while {waiting}" if states["waiting"] else doing
        case Reason.WAITING if states["waiting"] and (until := case.until(case.steps(1))):
            return f"{waiting} {until}"
        case Reason.DONE if not states["offline"]:
            return "No car is plugged in" if set(states) == {"free"} else "No car needs more"
    return None


def _deferrable(case: Case) -> str | None:
    if (deadline_s := case.deadline_s) is None:
        return None
    due = case.clock(deadline_s)
    match case.view.reason:
        case Reason.PLAN_ON | Reason.SURPLUS:
            gain = case.gain(case.steps(0, deadline_s))
            return f"Running {case.source} {gain}" if gain else f"Running {case.source}, to be done by {due}"
        case Reason.DEADLINE:
            return f"Running {case.source} to meet its deadline at {due}"
        case Reason.WAITING if until := case.until(case.steps(1, deadline_s)):
            return f"Waiting {until}. It is due by {due}"
        case Reason.DONE:
            return f"Nothing is due now{case.next_run}"
    return None
