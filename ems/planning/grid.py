"""The grid connection: where the parts add up, and are paid for."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from ems.planning.limits import LIMIT_TOLERANCE_W
from ems.planning.part import (
    Binaries,
    Block,
    ExclusiveFlows,
    Params,
    Part,
    PlanContext,
    Solution,
    exclusive_direction,
)
from ems.planning.plan import Breach
from ems.series import Bools, Floats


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
    """Buys and sells what the parts draw, within the limits on the root's total."""

    def __init__(self, context: PlanContext, parts: Sequence[Part], rebated: Bools) -> None:
        """In `rebated` steps, import may cost less than its price says."""
        self._context = context
        root, weights, hours = context.node, context.weights, context.hours
        self.params = {"import_per_kwh": weights.import_per_kwh, "export_per_kwh": weights.export_per_kwh}
        self._limits = [
            (name, flow, limit_w * hours / 1000, penalty)
            for name, flow, limit_w, penalty in (
                ("import_limit", "bought", root.import_w, weights.import_limit),
                ("export_limit", "sold", root.export_w, weights.export_limit),
                ("operator_limit", "bought", context.request.import_cap_w, weights.operator_limit),
            )
            if limit_w is not None and np.isfinite(limit_w).any()
        ]
        self._committed_w = sum(part.committed_w for part in parts)
        min_kwh = sum((part.min_kwh for part in parts), 0 * hours)
        max_kwh = sum((part.max_kwh for part in parts), 0 * hours)
        if context.relaxed and context.billing.tariff.paid_export_w <= root.export_w < np.inf:
            # No bill counts what goes out over the export limit, so the bound may throw that away.
            surplus_kwh = -self._committed_w * hours / 1000 - sum(part.curtailable_kwh for part in parts)
            self.params["max_unpaid"] = np.maximum(surplus_kwh - root.export_w * hours / 1000, 0.0)
            max_kwh = max_kwh + self.params["max_unpaid"]
        for index, part in enumerate(parts):
            if part.has_exclusive_flows:
                self.params[f"others_min_{index}"] = min_kwh - part.min_kwh
                self.params[f"others_max_{index}"] = max_kwh - part.max_kwh
        min_kwh, max_kwh = np.minimum(min_kwh, 0.0), np.maximum(max_kwh, 0.0)
        self.max_bought_kwh, self._allowed_kwh = max_kwh, np.full_like(hours, np.inf)
        for name, flow, limit_kwh, penalty in self._limits:
            self.params |= {name: np.minimum(limit_kwh, max_kwh - min_kwh), f"{name}_penalty": penalty}
            if flow == "bought":
                self._allowed_kwh = np.minimum(self._allowed_kwh, limit_kwh)
        # Where export pays more than import, an LP would buy and sell at once. A binary forbids that.
        self._inverted = (weights.export_per_kwh > weights.import_per_kwh) | rebated
        if self._inverted.any():
            self.params |= {"max_bought": max_kwh, "max_sold": -min_kwh}

    def connect(self, params: Params, blocks: Sequence[Block]) -> Block:
        steps, drawn_kwh = len(self._context.hours), sum(block.drawn_kwh for block in blocks)
        unpaid = cp.Variable(steps) if "max_unpaid" in params else 0.0
        block = connection(drawn_kwh + unpaid, params["import_per_kwh"], params["export_per_kwh"], steps)
        if "max_unpaid" in params:
            block.constraints += [unpaid >= 0, unpaid <= params["max_unpaid"]]
        allowed = {"bought": 1.0, "sold": 1.0}
        if "max_bought" in params:
            buying = block.variable("buying", steps, upper=1)
            allowed = {"bought": buying, "sold": 1 - buying}
            block.constraints += [
                block.variables[f] <= cp.multiply(params[f"max_{f}"], allowed[f]) for f in allowed
            ]
        for name, flow, _, _ in self._limits:
            slack = block.variable(name, steps)
            block.constraints.append(
                block.variables[flow] <= cp.multiply(params[name], allowed[flow]) + slack
            )
            block.cost += params[f"{name}_penalty"] * cp.sum(slack)
        for index, flows in enumerate(b.exclusive_flows for b in blocks):
            if flows:
                block.constraints += _direction_cuts(
                    block, flows, params[f"others_min_{index}"], params[f"others_max_{index}"]
                )
        return block

    def binaries(self, solution: Solution) -> list[Binaries]:
        if "max_bought" not in self.params:
            return []
        return [exclusive_direction("buying", self._inverted, solution["bought"], solution["sold"])]

    def headroom_kwh(self, solution: Solution) -> tuple[Floats, Floats]:
        """What its import limits leave beside the solution, and beside only the committed loads.

        With no limit, both are infinite.
        """
        context, operator_w = self._context, self._context.request.import_cap_w
        limit_w = np.minimum(context.node.import_w, np.inf if operator_w is None else operator_w)
        spare_kwh = self._allowed_kwh - solution["bought"] + solution["sold"]
        return spare_kwh, (limit_w - self._committed_w) * context.hours / 1000

    def breaches(self, solution: Solution) -> list[Breach]:
        context, net_kwh = self._context, solution["bought"] - solution["sold"]
        found = []
        for name, flow, limit_kwh, _ in self._limits:
            excess_w = ((net_kwh if flow == "bought" else -net_kwh) - limit_kwh) * 1000 / context.hours
            found += context.breach(name, "grid", excess_w, "W", LIMIT_TOLERANCE_W)
        return found

    def cost(self, solution: Solution) -> float:
        forecast = self._context.request.forecast
        return float(forecast.import_price @ solution["bought"] - forecast.export_price @ solution["sold"])
