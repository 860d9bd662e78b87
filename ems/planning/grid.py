"""The grid connection: where the parts add up, and are paid for."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from ems.planning.part import (
    Binaries,
    Block,
    ExclusiveFlows,
    Headroom,
    Params,
    Part,
    PlanContext,
    Solution,
    exclusive_direction,
)
from ems.planning.plan import Breach
from ems.series import local_months

LIMIT_TOLERANCE_W = 0.5


def connection(drawn_kwh: cp.Expression, import_per_kwh: object, export_per_kwh: object, steps: int) -> Block:
    """Imports and exports that balance what is drawn, at their prices."""
    block = Block()
    bought, sold = block.variable("bought", steps), block.variable("sold", steps)
    block.constraints.append(bought - sold == drawn_kwh)
    block.cost = import_per_kwh @ bought - export_per_kwh @ sold
    return block


def _direction_cuts(grid: Block, store: ExclusiveFlows, min_kwh: Any, max_kwh: Any) -> list[cp.Constraint]:
    """Valid inequalities between a store's flows and the grid's, given bounds on what all else draws.

    They cut off LP solutions in which opposite flows cancel, and so spare most branching.
    """
    bought, sold = grid.variables["bought"], grid.variables["sold"]
    rows = [
        sold >= store.out_kwh - cp.multiply(max_kwh, 1 - store.charging),
        bought >= store.in_kwh + cp.multiply(min_kwh, store.charging),
    ]
    if (buying := grid.variables.get("buying")) is not None:
        rows += [
            bought <= store.in_kwh + cp.multiply(max_kwh, buying),
            sold <= store.out_kwh - cp.multiply(min_kwh, 1 - buying),
        ]
    return rows


class GridPart(Part):
    def __init__(self, context: PlanContext, parts: Sequence[Part]) -> None:
        self._context = context
        grid, weights, request, hours = context.site.grid, context.weights, context.request, context.hours
        self.params = {"import_per_kwh": weights.import_per_kwh, "export_per_kwh": weights.export_per_kwh}
        self._limits = [
            (name, flow, limit_w * hours / 1000, penalty)
            for name, flow, limit_w, penalty in (
                ("import_limit", "bought", grid.import_limit_w, weights.import_limit),
                ("export_limit", "sold", grid.export_limit_w, weights.export_limit),
                ("operator_limit", "bought", request.import_cap_w, weights.operator_limit),
            )
            if limit_w is not None
        ]
        min_kwh = sum((part.min_kwh for part in parts), 0 * hours)
        max_kwh = sum((part.max_kwh for part in parts), 0 * hours)
        for index, part in enumerate(parts):
            if part.has_exclusive_flows:
                self.params[f"others_min_{index}"] = min_kwh - part.min_kwh
                self.params[f"others_max_{index}"] = max_kwh - part.max_kwh
        min_kwh, max_kwh = np.minimum(min_kwh, 0.0), np.maximum(max_kwh, 0.0)
        self._max_import_kwh = max_kwh
        for name, flow, limit_kwh, penalty in self._limits:
            self.params |= {name: np.minimum(limit_kwh, max_kwh - min_kwh), f"{name}_penalty": penalty}
            if flow == "bought":
                self._max_import_kwh = np.minimum(self._max_import_kwh, limit_kwh)
        self._committed_w = sum(part.committed_w for part in parts)
        # Where export pays more than import, an LP would buy and sell at once. A binary forbids that.
        self._inverted = weights.export_per_kwh > weights.import_per_kwh
        if self._inverted.any():
            self.params |= {"max_bought": max_kwh, "max_sold": -min_kwh}
        if weights.demand_per_kw and not context.relaxed:
            months = local_months(context.edges_s[:-1], context.site.tz)
            # At least two columns, so that a month's end brings no new shape to compile.
            in_month = (months - months[0])[:, None] == np.arange(max(months[-1] - months[0] + 1, 2))
            paid_kw = np.eye(in_month.shape[1])[0] * request.month_peak_w / 1000
            self.params |= {
                "month_hours": in_month * hours[:, None],
                "paid_kw": paid_kw,
                "demand": weights.demand_per_kw,
            }

    def join(self, params: Params, blocks: Sequence[Block]) -> Block:
        steps, batteries = len(self._context.hours), self._context.site.battery
        drawn_kwh = sum(block.drawn_kwh for block in blocks)
        block = connection(drawn_kwh, params["import_per_kwh"], params["export_per_kwh"], steps)
        bought, sold = block.variables["bought"], block.variables["sold"]
        allowed = {"bought": 1.0, "sold": 1.0}
        if "max_bought" in params:
            buying = block.variable("buying", steps, upper=1)
            allowed = {"bought": buying, "sold": 1 - buying}
            block.constraints += [
                block.variables[f] <= cp.multiply(params[f"max_{f}"], allowed[f]) for f in allowed
            ]
        for name, flow, _, _ in self._limits:
            excess = block.variable(name, steps)
            block.constraints.append(
                block.variables[flow] <= cp.multiply(params[name], allowed[flow]) + excess
            )
            block.cost += params[f"{name}_penalty"] * cp.sum(excess)
        for index, flows in enumerate(b.exclusive_flows for b in blocks):
            if flows:
                block.constraints += _direction_cuts(
                    block, flows, params[f"others_min_{index}"], params[f"others_max_{index}"]
                )
        if "demand" in params:
            peak_kw = block.variable("peak_kw", params["paid_kw"].shape, lower=params["paid_kw"])
            block.constraints.append(bought <= params["month_hours"] @ peak_kw)
            block.cost += params["demand"] * cp.sum(peak_kw)
        if not all(battery.grid_charge for battery in batteries):
            block.constraints.append(sum(b.solar_kwh for b in blocks) >= 0)
        if not all(battery.grid_export for battery in batteries):
            block.constraints.append(sold <= sum(b.exportable_kwh for b in blocks))
        return block

    def binaries(self, solution: Solution) -> list[Binaries]:
        if "max_bought" not in self.params:
            return []
        return [exclusive_direction("buying", self._inverted, solution["bought"], solution["sold"])]

    def headroom(self, solution: Solution) -> Headroom:
        context = self._context
        site_w, operator_w = context.site.grid.import_limit_w, context.request.import_cap_w
        limit_w = np.minimum(
            np.inf if site_w is None else site_w, np.inf if operator_w is None else operator_w
        )
        return Headroom(
            spare_kwh=self._max_import_kwh - solution["bought"] + solution["sold"],
            max_kwh=(limit_w - self._committed_w) * context.hours / 1000,
        )

    def breaches(self, solution: Solution) -> list[Breach]:
        context, net_kwh = self._context, solution["bought"] - solution["sold"]
        found = []
        for name, flow, limit_kwh, _ in self._limits:
            excess_w = ((net_kwh if flow == "bought" else -net_kwh) - limit_kwh) * 1000 / context.hours
            found += context.breach(name, "grid", excess_w, "W", LIMIT_TOLERANCE_W)
        return found

    def traded_cost(self, solution: Solution) -> float:
        forecast = self._context.request.forecast
        return float(forecast.import_price @ solution["bought"] - forecast.export_price @ solution["sold"])

    def peak_w(self, solution: Solution) -> float:
        return float(solution["peak_kw"][0]) * 1000 if "demand" in self.params else np.inf
