"""The facts behind one asset's decision: where its power comes from, and what the plan does next."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from ems.control.context import BALANCED_W, ControlContext
from ems.control.record import AssetView, CycleRecord
from ems.series import DAY_S, Bools
from ems.site import Site
from ems.site.asset import Asset, Traits

# It counts as running on solar power, or on the batteries, if they cover this share of its draw.
SOURCE_SHARE = 0.5
# Prices that differ by less than this share are not worth a comparison.
PRICE_TOLERANCE = 0.02


def watts_text(power_w: float) -> str:
    return f"{round(power_w)} W" if abs(power_w) < 999.5 else f"{power_w / 1000:.1f} kW"


def price_text(per_kwh: float) -> str:
    if abs(per_kwh) < 0.0995:
        return f"{round(per_kwh, 3) + 0.0:.3f}".removesuffix("0")
    return f"{per_kwh:.{2 if abs(per_kwh) < 100 else 0}f}"


def percent_text(share: float) -> str:
    return f"{100 * share:.0f} %"


def _dearer(price: float, than: float) -> bool:
    return price - than > PRICE_TOLERANCE * abs(than) and price_text(price) != price_text(than)


@dataclass(frozen=True)
class Case:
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
        return price_text(self.record.import_price)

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
            return f"{until}, when power costs {price_text(price)} and not {self.now_costs}"
        return until

    def dearest(self, steps: Bools, selling: bool = False) -> tuple[float, str] | None:
        """The highest price that acting now avoids in those steps, and that in words."""
        plan = self.context.plan
        if plan is None or not steps.any():
            return None
        sells = selling & (plan.grid_w < -BALANCED_W)
        prices = np.where(sells, plan.forecast.export_price, plan.forecast.import_price)
        step = int(np.where(steps, prices, -np.inf).argmax())
        words = f"{price_text(prices[step])} at {self.clock(plan.forecast.edges_s[step])}"
        return float(prices[step]), f"to sell for {words}" if sells[step] else f"to avoid {words}"

    def gain(self, steps: Bools, selling: bool = False) -> str | None:
        """The same in words, if it beats what the power costs now."""
        dearest = self.dearest(steps, selling)
        now = self.record.export_price if self.on_solar else self.record.import_price
        return dearest[1] if dearest and _dearer(dearest[0], now) else None
