"""Feeds the billing meter with metered energy, and says what the present billing interval has left."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from ems.control.context import ControlContext
from ems.models.billing import BillingMeter
from ems.models.tariff import DemandCharge, TariffModel
from ems.planning.plan import Plan
from ems.series import HOUR_S

# An interval's last moments could make up for anything, or for nothing, so they count as this long.
LEAST_LEFT_S = 60.0
# A grid meter may have been wrong for a while before it is doubted.
CHECKPOINT_S, CHECKPOINTS = HOUR_S / 2, 3


@dataclass
class _Interval:
    charge: DemandCharge
    start_s: float
    end_s: float
    counted: bool
    used_wh: float


def _budget_wh(plan: Plan, interval: _Interval, now_s: float) -> float:
    """What the interval may have imported by now: what the plan started from, and then its steps' limits."""
    hours = np.diff(np.clip(plan.forecast.edges_s, interval.start_s, max(now_s, interval.start_s))) / HOUR_S
    planned_wh = float(plan.peak_limit_w[hours > 0] @ hours[hours > 0])
    return 1000 * plan.billing.open_kwh(interval.charge, interval.start_s) + planned_wh


class DemandMeter:
    """Looks come too often for the billing meter, so they reach it in batches."""

    def __init__(self, tariff: TariffModel, origin_s: float) -> None:
        self._billing = BillingMeter(tariff, origin_s)
        self._needed = bool(tariff.demand or tariff.has_allowances)
        self._edges_s: list[float] = []
        self._grid_w: list[float] = []
        self._intervals: list[_Interval] = []
        self._checkpoints: deque[tuple[float, dict[str, Any]]] = deque(maxlen=CHECKPOINTS)

    @property
    def billing(self) -> BillingMeter:
        self._flush()
        return self._billing

    def add(self, start_s: float, end_s: float, grid_w: float) -> None:
        if not self._needed or end_s <= start_s:
            return
        if self._edges_s and (start_s != self._edges_s[-1] or end_s - self._edges_s[0] > CHECKPOINT_S):
            self._flush()
        self._edges_s += [end_s] if self._edges_s else [start_s, end_s]
        self._grid_w.append(grid_w)
        for interval in self._intervals:
            interval.used_wh += max(grid_w, 0.0) * (end_s - start_s) / HOUR_S

    def _flush(self) -> None:
        if not self._grid_w:
            return
        if not self._checkpoints or abs(self._edges_s[0] - self._checkpoints[-1][0]) >= CHECKPOINT_S:
            self._checkpoints.append((self._edges_s[0], self._billing.memory()))
        self._billing.add_steps(np.array(self._edges_s), np.array(self._grid_w), 0.0, 0.0)
        self._edges_s, self._grid_w = [], []

    def forget_recent(self) -> None:
        """A peak that a faulty meter made up would let the loads rise to it for the rest of the month."""
        self._edges_s, self._grid_w, self._intervals = [], [], []
        if self._checkpoints:
            self._billing.restore(self._checkpoints[0][1])
            self._checkpoints.clear()

    def allowed_w(self, context: ControlContext) -> float:
        """The plan's limit for this step, plus a share of what the running intervals have saved or lost."""
        plan, now_s = context.plan, context.now_s
        if plan is None or (limit_w := float(plan.peak_limit_w[context.step])) == inf:
            return inf
        if not self._intervals or not all(i.start_s <= now_s + 1 < i.end_s for i in self._intervals):
            self._open_intervals(now_s + 1)
        spare_w = [
            (_budget_wh(plan, i, now_s) - i.used_wh) * HOUR_S / max(i.end_s - now_s, LEAST_LEFT_S)
            for i in self._intervals
            if i.counted
        ]
        return max(limit_w + min(spare_w, default=0.0), 0.0)

    def _open_intervals(self, now_s: float) -> None:
        billing, self._intervals = self.billing, []
        for charge in billing.tariff.demand:
            found = billing.tariff.intervals(charge, now_s, now_s, billing.origin_s)
            start_s, end_s = found.edges_s[:2].tolist()
            used_wh = 1000 * billing.open_kwh(charge, start_s)
            self._intervals.append(_Interval(charge, start_s, end_s, bool(found.counted[0]), used_wh))

    def restore(self, memory: Mapping[str, Any]) -> None:
        """`memory` is the cycle's. The first release kept only the month's highest step, as `peak`."""
        self._edges_s, self._grid_w, self._intervals = [], [], []
        if "billing" in memory:
            self._billing.restore(memory["billing"])
        else:
            self._billing.note_step_peak(memory["peak"]["month"], memory["peak"]["peak_w"])
