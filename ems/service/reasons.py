"""Puts figures to each asset's reason, and keeps it from contradicting the meters.

A controller says which rule decided. The figures come from the plan that was in force at that moment.
"""

import logging
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from ems.control.context import BALANCED_W, ControlContext
from ems.control.record import AssetView, CycleRecord, Reason
from ems.series import DAY_S, HOUR_S, Bools
from ems.site import Site
from ems.site.asset import Asset, Traits

log = logging.getLogger(__name__)

# A device has this long to obey, before its meter is quoted against its reason.
SETTLING_S = 60.0
# It counts as running on solar power, or on the batteries, if they cover this share of its draw.
SOURCE_SHARE = 0.5
# Prices that differ by less than this share are not worth a comparison.
PRICE_TOLERANCE = 0.02
# Heat that is stored now is not said to be for later than this.
COASTING_S = 8 * HOUR_S


class Explainer:
    def __init__(self, site: Site) -> None:
        self._site, self._assets = site, {asset.name: (asset, asset.traits) for asset in site.assets}
        self._asked_since: dict[str, tuple[float, float]] = {}
        """By asset: the sign of its decided power, and since when that has held."""

    def explained(self, record: CycleRecord, context: ControlContext | None) -> CycleRecord:
        if context is None:
            return record
        try:
            return replace(record, assets=tuple(self._explained(v, record, context) for v in record.assets))
        except Exception:  # wording must never fail a cycle
            log.exception("The reasons could not be given their figures")
            return record

    def _explained(self, view: AssetView, record: CycleRecord, context: ControlContext) -> AssetView:
        asset, traits = self._assets[view.name]
        case = _Case(self._site, asset, traits, view, record, context)
        if not case.on_solar:
            view = _without_surplus(view, Reason.CHARGING if traits.storage else Reason.PLAN_ON)
            case = replace(case, view=view)
        return replace(view, reason_text=view.reason_text or self._disobedience(case) or _text(case))

    def _disobedience(self, case: "_Case") -> str | None:
        view, now_s = case.view, case.record.time_s
        asked_w = case.decided_w if view.setpoint_w and case.traits.controlled and not view.laptops else 0.0
        sign = float(np.sign(asked_w)) if abs(asked_w) > 0.05 * case.traits.rating_w else 0.0
        last_sign, since_s = self._asked_since.get(view.name, (0.0, now_s))
        since_s = min(since_s, now_s) if sign == last_sign else now_s
        self._asked_since[view.name] = sign, since_s
        if sign and view.metered and now_s - since_s >= SETTLING_S and view.power_w / asked_w < 0.02:
            verb = "supply" if asked_w < 0 else "draw"
            return f"Asked to {verb} {_watts(abs(asked_w))}, but its meter shows {_watts(view.power_w)}"
        return None


def _without_surplus(view: AssetView, instead: Reason) -> AssetView:
    """Dispatch calls any spare power a surplus, even a battery's at night."""
    if (members := view.laptops) and (members.reason == Reason.SURPLUS).any():
        reasons = np.where(members.reason == Reason.SURPLUS, instead, members.reason)
        view = replace(view, laptops=replace(members, reason=reasons))
    return replace(view, reason=instead) if view.reason == Reason.SURPLUS else view


def _watts(power_w: float) -> str:
    return f"{round(power_w)} W" if abs(power_w) < 999.5 else f"{power_w / 1000:.1f} kW"


def _price(per_kwh: float) -> str:
    if abs(per_kwh) < 0.0995:
        return f"{round(per_kwh, 3) + 0.0:.3f}".removesuffix("0")
    return f"{per_kwh:.{2 if abs(per_kwh) < 100 else 0}f}"


def _percent(share: float) -> str:
    return f"{100 * share:.0f} %"


def _dearer(price: float, than: float) -> bool:
    return price - than > PRICE_TOLERANCE * abs(than) and _price(price) != _price(than)


@dataclass(frozen=True)
class _Case:
    """One asset at one moment. Methods that take or give a step mean the plan's."""

    site: Site
    asset: Asset
    traits: Traits
    view: AssetView
    record: CycleRecord
    context: ControlContext

    @property
    def decided_w(self) -> float:
        return self.view.decided_w or 0.0

    @property
    def on_solar(self) -> bool:
        """Whether the sun covers the other loads, and a good share of this asset."""
        record, own_w = self.record, max(self.decided_w, BALANCED_W)
        spare_w = record.pv_w - record.load_w
        if self.traits.storage and not self.traits.bidirectional:
            spare_w = record.pv_w - max(record.load_w - own_w, 0.0)
        elif not self.traits.bidirectional:
            spare_w += own_w
        return record.measured.pv_w > BALANCED_W and spare_w >= SOURCE_SHARE * own_w

    @property
    def now_costs(self) -> str:
        return _price(self.record.import_price)

    @property
    def source(self) -> str:
        """Where the power that it draws comes from."""
        if self.on_solar:
            return "with spare solar power"
        most_w = SOURCE_SHARE * self.decided_w
        if self.record.grid_w < most_w and self.record.storage_w < -most_w:
            return "from the batteries"
        return f"at {self.now_costs}"

    @property
    def deadline_s(self) -> float | None:
        window_s = self.context.orders.next_window_s(self.asset, self.site.tz, self.context.now_s)
        return window_s[1] if window_s else None

    def clock(self, time_s: float) -> str:
        then, now = (datetime.fromtimestamp(s, self.site.tz) for s in (time_s, self.context.now_s))
        days = (then.date() - now.date()).days
        if days > 1:
            return f"{then:%H:%M on %A}"
        return (
            f"{then:%H:%M} tomorrow" if days and time_s - self.context.now_s > DAY_S / 2 else f"{then:%H:%M}"
        )

    def steps(self, sign: int, until_s: float | None = None) -> Bools:
        """The later steps in which it is planned to draw or store (1), to supply (-1), or to rest (0)."""
        plan = self.context.plan
        if plan is None:
            return np.zeros(0, dtype=bool)
        planned, edges_s = plan.assets[self.view.name], plan.forecast.edges_s
        power_w = np.zeros(plan.forecast.steps) + (
            planned.storage_w if self.traits.storage else planned.load_w
        )
        signs = np.sign(power_w) * (np.abs(power_w) > max(BALANCED_W, 0.01 * self.traits.rating_w))
        ahead = (edges_s[:-1] >= self.context.end_s - 1) & (
            edges_s[1:] <= (until_s or self.context.now_s + DAY_S) + 1
        )
        return (signs == sign) & ahead

    @property
    def next_run(self) -> str:
        plan, steps = self.context.plan, self.steps(1)
        if plan is None or not steps.any():
            return ""
        return f". It next runs at {self.clock(plan.forecast.edges_s[steps.argmax()])}"

    def until(self, steps: Bools) -> str | None:
        """When the first of those steps comes, and what makes it the better time."""
        plan = self.context.plan
        if plan is None or not steps.any():
            return None
        step = int(steps.argmax())
        until, price = f"until {self.clock(plan.forecast.edges_s[step])}", plan.forecast.import_price[step]
        if plan.pv_w[step] > BALANCED_W and plan.grid_w[step] <= BALANCED_W and plan.storage_w[step] >= 0:
            return f"{until}, when there is solar power"
        if _dearer(self.record.import_price, price):
            return f"{until}, when power costs {_price(price)} and not {self.now_costs}"
        return until

    def dearest(self, steps: Bools, selling: bool = False) -> tuple[float, str] | None:
        """The highest price that acting now avoids in those steps, and that in words."""
        plan = self.context.plan
        if plan is None or not steps.any():
            return None
        sells = selling & (plan.grid_w < -BALANCED_W)
        prices = np.where(sells, plan.forecast.export_price, plan.forecast.import_price)
        step = int(np.where(steps, prices, -np.inf).argmax())
        words = f"{_price(prices[step])} at {self.clock(plan.forecast.edges_s[step])}"
        return float(prices[step]), f"to sell for {words}" if sells[step] else f"to avoid {words}"

    def gain(self, steps: Bools, selling: bool = False) -> str | None:
        """The same in words, if it beats what the power costs now."""
        dearest = self.dearest(steps, selling)
        now = self.record.export_price if self.on_solar else self.record.import_price
        return dearest[1] if dearest and _dearer(dearest[0], now) else None


def _text(case: _Case) -> str | None:
    """None leaves the reason's own words."""
    traits = case.traits
    if text := _limited(case):
        return text
    if traits.storage:
        return _store(case)
    if traits.comfort:
        return _thermal(case)
    return _deferrable(case) if traits.deferrable else None


def _limited(case: _Case) -> str | None:
    view, record, context = case.view, case.record, case.context
    supplying = case.traits.bidirectional and case.decided_w < -BALANCED_W
    if view.reason == Reason.PEAK and context.plan and np.isfinite(context.plan.peak_limit_w[context.step]):
        doing = "Supplying" if supplying else "Held back"
        return f"{doing} to keep the month's peak at {_watts(context.plan.peak_limit_w[context.step])}"
    if view.reason == Reason.SHED and supplying:
        return f"Supplying to keep within a limit, with import at {_watts(max(record.grid_w, 0.0))}"
    if view.reason == Reason.CURTAILED and record.export_price < 0:
        return f"Turned down, because selling costs {_price(-record.export_price)} a kWh"
    if view.reason == Reason.OPERATOR:
        mine = [o for o in context.orders.active(context.now_s) if getattr(o, "target", None) == view.name]
        order = context.orders.battery_order(view.name, context.now_s)
        if order:
            doing = f"Charging {case.source}" if case.decided_w > BALANCED_W else "Keeping its charge"
            return f"{doing}, as an operator asked, until {case.clock(order.until_s)}"
        holds = [override for override in mine if hasattr(override, "on")]
        return f"{view.reason.text} until {case.clock(holds[-1].until_s)}" if holds else None
    return None


def _store(case: _Case) -> str | None:
    view, record, storage = case.view, case.record, case.traits.storage
    assert storage is not None
    reserve = case.context.orders.soc_min(view.name, case.context.now_s, storage.soc_min)
    gain = case.gain(case.steps(-1), selling=case.traits.bidirectional)
    match view.reason:
        case Reason.ON_BATTERY if record.grid_w < -BALANCED_W and case.traits.bidirectional:
            return f"Selling at {_price(record.export_price)}"
        case Reason.ON_BATTERY:
            doing = "Supplying the building" if case.traits.bidirectional else "On battery"
            if record.grid_w < -BALANCED_W:
                return f"{doing}, while the site sells at {_price(record.export_price)}"
            return f"{doing}, to avoid buying at {case.now_costs}"
        case Reason.RESERVE if view.laptops or (view.soc or 0.0) < reserve - 0.01:
            return f"Charging {case.source} to hold its reserve of {_percent(reserve)}"
        case Reason.CHARGING | Reason.SURPLUS | Reason.PLAN_ON | Reason.RESERVE:
            return f"Charging {case.source} {gain or _other_use(case)}".strip()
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


def _other_use(case: _Case) -> str:
    """Why a store keeps or takes energy when no higher price lies ahead."""
    plan, supplies = case.context.plan, case.steps(-1)
    if plan is None:
        return ""
    if (at_peak := supplies & (plan.grid_w >= plan.peak_limit_w - BALANCED_W)).any():
        return f"to keep the peak down at {case.clock(plan.forecast.edges_s[at_peak.argmax()])}"
    if supplies.any():
        return f"for use from {case.clock(plan.forecast.edges_s[supplies.argmax()])}"
    soc = plan.assets[case.view.name].soc
    return "" if soc is None else f"to have {_percent(soc[-1])} by {case.clock(plan.forecast.edges_s[-1])}"


def _thermal(case: _Case) -> str | None:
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


def _deferrable(case: _Case) -> str | None:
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
