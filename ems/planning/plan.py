"""What the planner is asked, and what it answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ems.forecast.forecast import Forecast, Scenarios
from ems.models.billing import BillingMeter
from ems.series import Bools, Floats, iso, local_months
from ems.site.schema import Objective


class PlanningError(Exception):
    """The solver gave no usable answer, most often because it ran out of time."""


class Forced(NamedTuple):
    """The share of an asset that an operator holds on, and off, in each step."""

    on: Floats
    off: Floats


@dataclass(frozen=True, eq=False)
class PlanRequest:
    forecast: Forecast
    objective: Objective
    states: Mapping[str, Any] = field(default_factory=dict)
    """By asset name, each of its own kind's state class. An asset left out starts as the site file says."""
    forced: Mapping[str, Forced] = field(default_factory=dict)
    import_cap_w: Floats | None = None
    """An operator's limit in each step; infinite where there is none."""
    billing: BillingMeter | None = None
    """The allowances used and the peaks so far. None starts the month afresh."""
    scenarios: Scenarios | None = None
    """How the forecast may err. Stores hedge against that."""


@dataclass(frozen=True)
class Breach:
    """A soft limit that the plan could not keep. `amount` is the worst shortfall, first seen at `start_s`."""

    name: str
    asset: str
    start_s: float
    amount: float
    unit: str

    @property
    def message(self) -> str:
        return f"{self.asset}: {self.name} is missed by {self.amount:.3g} {self.unit}"


class ShadowPrice(NamedTuple):
    """The marginal value of stored energy in each step. Dispatch uses it where the forecast proves wrong."""

    discharge_pays: Bools
    """Whether covering a shortfall from it beats importing."""
    charge_pays: Bools
    """Whether storing a surplus beats exporting."""
    share: Floats
    """The shadow price, scaled to be 0 at the export price and 1 at the import price."""


class ChargeValue(NamedTuple):
    """What a kWh in one member of a pool is worth over all scenarios, and the prices to weigh it against."""

    soc: Floats
    per_kwh: Floats
    """At each step's end and each of those charges, shape (steps, charges)."""
    weights: Floats
    """By member, the share of that value which it has while it is not in use."""
    charge_efficiency: float
    discharge_efficiency: float
    import_per_kwh: Floats
    export_per_kwh: Floats
    """In each step, as the objective weighs them."""
    floor_soc: float = 0.0
    """Under this, a member in use wants power at any price, since a limit may make it wait for its turn."""


class HeldBack(NamedTuple):
    """How the hedge changed a store's plan."""

    kwh: Floats
    """At each step's end, beyond what the forecast alone asks for. If negative, it leaves room."""
    for_peak: bool
    """Whether some scenario goes over the month's peak, or over a limit on import."""

    @property
    def purpose(self) -> str:
        if self.for_peak:
            return "for a peak that the forecast does not show"
        return "in case the building needs more than forecast"


@dataclass(frozen=True, eq=False)
class AssetPlan:
    """Means over each step; states are at its end. A flow that the asset does not have is 0."""

    pv_w: Floats | float = 0.0
    """Production, after curtailment."""
    load_w: Floats | float = 0.0
    storage_w: Floats | float = 0.0
    """Positive when charging, on the AC side."""
    soc: Floats | None = None
    temperature_c: Floats | None = None
    setpoint_w: Floats = field(default_factory=lambda: np.zeros(0))
    """What to ask of the asset, with the signs of `Commands.power_w`; for a fleet, all its outlets' power."""
    shadow_price: ShadowPrice | None = None
    held_back: HeldBack | None = None
    wear_cost: float = 0.0
    breaches: tuple[Breach, ...] = ()
    charge_value: ChargeValue | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    status: Literal["optimal", "feasible"]
    """Feasible: it keeps every hard limit, but is not proved the cheapest."""
    timed_out: bool
    solve_s: float
    forecast: Forecast
    assets: Mapping[str, AssetPlan]
    grid_breaches: tuple[Breach, ...]
    """Of the limits in the tree, and of an operator's."""
    billing: BillingMeter
    """As it stood at the plan's start."""
    peak_limit_w: Floats
    """The most import in each step that adds nothing to the planned demand charges. It may be infinite."""
    model_cost: float
    model_demand_cost: float
    """The bills in the model's own terms. A relaxed plan may buy and sell at once, and so make them lower."""
    scenarios: Scenarios | None = None

    def _total_w(self, flow: str) -> Floats:
        return sum((getattr(asset, flow) for asset in self.assets.values()), np.zeros(self.forecast.steps))

    @cached_property
    def pv_w(self) -> Floats:
        return self._total_w("pv_w")

    @cached_property
    def load_w(self) -> Floats:
        return self._total_w("load_w")

    @cached_property
    def storage_w(self) -> Floats:
        return self._total_w("storage_w")

    @cached_property
    def grid_w(self) -> Floats:
        """Positive on import."""
        return self.load_w + self.storage_w - self.pv_w

    @cached_property
    def net_load_band_w(self) -> Floats | None:
        """Shape (2, steps): the range of the planned load less the forecast PV, in 8 cases out of 10."""
        if self.scenarios is None:
            return None
        return self.load_w - sum(self.forecast.pv_w.values(), 0.0) + self.scenarios.error_band_w

    @cached_property
    def _bills(self) -> tuple[float, float]:
        forecast, meter = self.forecast, self.billing.copy()
        costs = meter.add_steps(forecast.edges_s, self.grid_w, forecast.import_price, forecast.export_price)
        times_s = np.append(forecast.edges_s[:-1], forecast.edges_s[-1] - 1e-2)
        _, firsts = np.unique(local_months(times_s, meter.tariff.zone), return_index=True)
        return float(costs.sum()), sum(meter.demand_cost(time_s) for time_s in times_s[firsts])

    @property
    def cost(self) -> float:
        """The energy bill alone."""
        return self._bills[0]

    @property
    def demand_cost(self) -> float:
        """Each month that the plan touches is billed whole."""
        return self._bills[1]

    @property
    def wear_cost(self) -> float:
        return sum((asset.wear_cost for asset in self.assets.values()), 0.0)

    @property
    def breaches(self) -> list[Breach]:
        return [*self.grid_breaches, *(breach for asset in self.assets.values() for breach in asset.breaches)]

    def step_at(self, time_s: float) -> int | None:
        step = int(self.forecast.edges_s.searchsorted(time_s + 1e-3)) - 1
        return step if 0 <= step < self.forecast.steps else None

    def to_json(self, zone: ZoneInfo) -> dict[str, Any]:
        forecast = self.forecast
        edges = [iso(edge_s, zone) for edge_s in forecast.edges_s]
        columns = {
            "start": edges[:-1],
            "end": edges[1:],
            **{
                name: getattr(forecast, name).tolist()
                for name in ("import_price", "export_price", "price_estimated")
            },
            **{name: getattr(self, name).tolist() for name in ("pv_w", "load_w", "storage_w", "grid_w")},
        }
        if (band_w := self.net_load_band_w) is not None:
            columns |= {"net_load_low_w": band_w[0].tolist(), "net_load_high_w": band_w[1].tolist()}
        steps = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        for key in ("soc", "temperature_c", "setpoint_w"):
            series = {name: getattr(asset, key) for name, asset in self.assets.items()}
            lists = {
                name: values.tolist() for name, values in series.items() if values is not None and len(values)
            }
            for index, step in enumerate(steps):
                step[key] = {name: values[index] for name, values in lists.items()}
        breaches = [
            {"name": b.name, "asset": b.asset, "start": iso(b.start_s, zone)}
            | {"amount": b.amount, "unit": b.unit, "message": b.message}
            for b in self.breaches
        ]
        summary = {
            "status": self.status,
            "cost": self.cost,
            "demand_cost": self.demand_cost,
            "wear_cost": self.wear_cost,
            "solve_s": self.solve_s,
        }
        return summary | {"breaches": breaches, "steps": steps}
