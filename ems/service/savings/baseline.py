"""What one asset would have drawn with no control. Each starts from what was measured."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ems.control.context import ControlContext
from ems.control.record import AssetView, Reason
from ems.models.pack import laptop_step
from ems.series import HOUR_S
from ems.site import Site
from ems.site.asset import Asset
from ems.site.storage import Fleet


@dataclass(frozen=True)
class Step:
    """One asset, between two cycles. Energy is drawn, so what generates has a negative one."""

    start_s: float
    end_s: float
    context: ControlContext
    """Of the cycle at `start_s`."""
    before: AssetView
    after: AssetView
    drawn_wh: float
    stored_wh: float
    """The part of `drawn_wh` that went into storage."""

    @property
    def hours(self) -> float:
        return (self.end_s - self.start_s) / HOUR_S


class Baseline:
    """By default an asset would have drawn the same, and so is credited with no saving."""

    method = "Other loads draw what they were measured to draw."
    """One sentence for the page."""

    def __init__(self, asset: Asset, site: Site) -> None:
        self.asset, self.site = asset, site

    def drawn_wh(self, step: Step) -> float:
        return step.drawn_wh

    def memory(self) -> dict[str, Any]:
        """What must outlive a restart, as JSON."""
        return {}

    def restore(self, memory: Mapping[str, Any]) -> None:
        """Takes what `memory` gave."""


class Uncurtailed(Baseline):
    method = (
        "Solar power is turned down only for an export limit. What it then loses comes from the forecast."
    )

    def drawn_wh(self, step: Step) -> float:
        forecast_w = step.context.forecast.pv_w.get(self.asset.name)
        ceiling_w = step.before.setpoint_w
        held = Reason.CURTAILED in (step.before.reason, step.after.reason) or (
            ceiling_w is not None and -step.drawn_wh >= 0.98 * ceiling_w * step.hours
        )
        if forecast_w is None or not held:
            return step.drawn_wh
        return min(step.drawn_wh, -float(forecast_w[step.context.row]) * step.hours)


class Idle(Baseline):
    method = "Batteries stay idle."

    def drawn_wh(self, step: Step) -> float:
        return step.drawn_wh - step.stored_wh


class AlwaysPlugged(Baseline):
    method = "Laptops stay plugged in, and so stay full."

    def __init__(self, fleet: Fleet, site: Site) -> None:
        super().__init__(fleet, site)
        self._fleet = fleet
        self._soc: float | None = None
        curve = fleet.curve
        self._charge_efficiency = curve.charge_efficiency()
        self._discharge_efficiency = curve.discharge_efficiency(fleet.load_w)

    def _stored_wh(self, step: Step) -> float:
        """At the outlets, from each laptop's change of charge. That holds whoever comes to class."""
        before, after, curve = step.before.laptops, step.after.laptops, self._fleet.curve
        if before is None or after is None:
            return step.stored_wh
        change_wh = (curve.wh_at(after.soc) - curve.wh_at(before.soc)) * np.nan_to_num(
            after.capacity_share, nan=1.0
        )
        soc = (before.soc + after.soc) / 2
        taken_wh = change_wh / np.interp(soc, curve.soc, self._charge_efficiency)
        given_wh = change_wh * np.interp(soc, curve.soc, self._discharge_efficiency)
        return float(np.nansum(np.where(change_wh > 0, taken_wh, given_wh)))

    def drawn_wh(self, step: Step) -> float:
        if self._soc is None:
            self._soc = step.before.soc
        used_wh, curve = step.drawn_wh - self._stored_wh(step), self._fleet.curve
        if self._soc is None:
            return used_wh
        moved = laptop_step(
            curve.cells, curve.efficiency, np.array([self._soc]), True, np.zeros(1), step.hours
        )
        self._soc = float(moved.soc[0])
        return used_wh + self._fleet.count * float(moved.outlet_w[0]) * step.hours

    def memory(self) -> dict[str, Any]:
        return {"soc": self._soc}

    def restore(self, memory: Mapping[str, Any]) -> None:
        self._soc = memory["soc"]


class AtOnce(Baseline):
    """It runs at full power as each window opens.

    The real load's need is known only when its window closes, as a car may be away or nearly full. The
    difference is carried to the next window, so that over time both take the same energy.
    """

    method = "Loads that can wait start as soon as they may, and take the same energy."

    def __init__(self, asset: Asset, site: Site) -> None:
        super().__init__(asset, site)
        self._rating_w, self._need_wh = asset.traits.rating_w, asset.traits.window_need_wh
        self._opened_s = self._left_wh = 0.0
        self._ahead_wh = 0.0
        """How much more it has taken than the real load."""

    def drawn_wh(self, step: Step) -> float:
        drawn_wh = 0.0
        for opens_s, closes_s in self.asset.windows_s(self.site.tz, step.start_s, step.end_s):
            if opens_s != self._opened_s:
                self._ahead_wh = min(max(self._ahead_wh, -self._need_wh), self._need_wh)
                self._opened_s, self._left_wh = opens_s, self._need_wh - self._ahead_wh
            open_h = (min(closes_s, step.end_s) - max(opens_s, step.start_s)) / HOUR_S
            taken_wh = min(self._left_wh, self._rating_w * open_h)
            self._left_wh -= taken_wh
            drawn_wh += taken_wh
        self._ahead_wh += drawn_wh - step.drawn_wh
        return drawn_wh

    def memory(self) -> dict[str, Any]:
        return {"opened_s": self._opened_s, "left_wh": self._left_wh, "ahead_wh": self._ahead_wh}

    def restore(self, memory: Mapping[str, Any]) -> None:
        self._opened_s, self._left_wh, self._ahead_wh = (
            float(memory[key]) for key in ("opened_s", "left_wh", "ahead_wh")
        )


def by_traits(asset: Asset, site: Site) -> Baseline:
    """For any kind that registers no baseline of its own."""
    traits = asset.traits
    if traits.produces:
        return Uncurtailed(asset, site)
    if traits.bidirectional:
        return Idle(asset, site)
    return AtOnce(asset, site) if traits.window_need_wh else Baseline(asset, site)
