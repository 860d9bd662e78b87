"""What a backtest found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ems.forecast.forecast import Forecast
from ems.models.billing import BillingMeter
from ems.series import DAY_S, Floats, iso, utc_offset_s
from ems.site import Site


@dataclass(frozen=True, eq=False)
class Run:
    """One strategy's true course. Powers are means over each step, and states are at its end."""

    pv_w: Floats
    load_w: Floats
    storage_w: Floats
    drawn_w: Mapping[str, Floats]
    """By each asset that is controlled. For one with members, at their outlets."""
    soc: Mapping[str, Floats]
    laptop_soc: Mapping[str, Floats]
    """By each asset with members: a row per step, and a column for each of its first members."""
    temperature_c: Mapping[str, Floats]
    min_soc: float | None
    switchings: int
    unserved_kwh: float
    """Flat laptops, shed loads and missed deadlines."""
    stored_change_kwh: float
    wear_cost: float
    cycle_life_used: Mapping[str, float]
    discomfort_kh: float
    solve_s: Sequence[float]
    net_load_band_w: Floats | None = None
    """The 80 % band that was forecast for `Backtest.net_load_w`, shape (2, steps), or NaN."""
    figures: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """What kinds of asset add to the summary, by group."""

    @cached_property
    def grid_w(self) -> Floats:
        return self.load_w + self.storage_w - self.pv_w


def _share_kept(lost_kwh: float, whole_kwh: float) -> float:
    return float(np.clip(1 - lost_kwh / whole_kwh, 0, 1)) if whole_kwh > 0 else 0.0


@dataclass(frozen=True, eq=False)
class Backtest:
    site: Site
    forecast: str
    truth: Forecast
    runs: Mapping[str, Run]
    bound_cost: float | None
    generated: tuple[str, ...]
    bound_with_demand: tuple[float, float] | None = None
    """On a tariff with demand charges: the energy bill and the charges whose sum is least."""
    filled_hours: Mapping[str, float] = field(default_factory=dict)
    """By input, the hours of gaps that were estimated."""

    @cached_property
    def net_load_w(self) -> Floats:
        """The loads that nothing controls, less all the PV that was available."""
        truth, none_w = self.truth, np.zeros(self.truth.steps)
        return sum(truth.load_w.values(), none_w) - sum(truth.pv_w.values(), none_w)

    def bill(self, strategy: str) -> tuple[Floats, float]:
        """Each step's part of the energy bill, and the demand charges of every month touched."""
        truth = self.truth
        meter = BillingMeter(self.site.tariff_model(), float(truth.edges_s[0]))
        costs = meter.add_steps(
            truth.edges_s, self.runs[strategy].grid_w, truth.import_price, truth.export_price
        )
        return costs, meter.demand_cost()

    @property
    def standing_cost(self) -> float:
        ends_s = self.truth.edges_s[[0, -1]]
        local_days = float(np.diff(ends_s + utc_offset_s(ends_s, self.site.tz))[0]) / DAY_S
        return local_days * self.site.tariff.standing_charge_per_day

    def bound(self) -> dict[str, float | None]:
        """`cost` is the least energy bill. `total_cost` is the least whole bill, with `demand_cost` in it."""
        if self.bound_cost is None:
            return dict.fromkeys(("cost", "demand_cost", "total_cost"))
        cost, demand_cost = self.bound_with_demand or (self.bound_cost, 0.0)
        total_cost = cost + demand_cost + self.standing_cost
        return {"cost": self.bound_cost, "demand_cost": demand_cost, "total_cost": total_cost}

    def summary(self, strategy: str) -> dict[str, Any]:
        run, truth = self.runs[strategy], self.truth
        import_w = np.maximum(run.grid_w, 0.0)
        import_kwh, export_kwh, pv_kwh, load_kwh = (
            float(power_w @ truth.hours) / 1000
            for power_w in (import_w, import_w - run.grid_w, run.pv_w, run.load_w)
        )
        sun_kwh = sum(float(pv_w @ truth.hours) for pv_w in truth.pv_w.values()) / 1000
        costs, demand_cost = self.bill(strategy)
        summary = {
            "cost": float(costs.sum()),
            "wear_cost": run.wear_cost,
            "demand_cost": demand_cost,
            "standing_cost": self.standing_cost,
            "total_cost": float(costs.sum()) + demand_cost + self.standing_cost,
            "import_kwh": import_kwh,
            "export_kwh": export_kwh,
            "pv_kwh": pv_kwh,
            "curtailed_kwh": max(sun_kwh - pv_kwh, 0.0),
            "load_kwh": load_kwh,
            "stored_change_kwh": run.stored_change_kwh,
            "self_consumption": _share_kept(export_kwh, pv_kwh),
            "autonomy": _share_kept(import_kwh, load_kwh),
            "peak_import_w": float(import_w.max()),
            "unserved_kwh": run.unserved_kwh,
            "min_soc": run.min_soc,
            "switchings": run.switchings,
            "cycle_life_used": dict(run.cycle_life_used),
            "discomfort_kh": run.discomfort_kh,
            **run.figures,
        }
        if self.site.grid.co2:
            summary["co2_kg"] = float((import_w * truth.co2_g_per_kwh) @ truth.hours) / 1e6
        # A band of no width, as for PV at night, says nothing about its calibration.
        if (band_w := run.net_load_band_w) is not None and (wide := band_w[1] > band_w[0] + 1).any():
            inside = (band_w[0] <= self.net_load_w) & (self.net_load_w <= band_w[1])
            summary["band_coverage"] = float(inside[wide].mean())
        if strategy == "mpc":
            summary |= {"plans": len(run.solve_s), "median_solve_s": float(np.median(run.solve_s or [0.0]))}
        return summary

    def to_json(self) -> dict[str, Any]:
        return {
            "site": self.site.name,
            "start": iso(self.truth.edges_s[0], self.site.tz),
            "end": iso(self.truth.edges_s[-1], self.site.tz),
            "forecast": self.forecast,
            "currency": self.site.site.currency,
            "generated": list(self.generated),
            "filled_hours": dict(self.filled_hours),
            "strategies": {strategy: self.summary(strategy) for strategy in self.runs},
            "bound": self.bound(),
        }
