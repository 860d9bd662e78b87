"""Batteries that may not charge from the grid, or may not feed it.

`ems.models.bank.grid_range_w` defines both rules for the controller: such a battery charges only from a
surplus, and discharges only into a shortfall. With fixed loads that is a bound, which the battery's own part
sets. Loads that move, and PV that is curtailed, make it an either-or, which is written here.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from ems.planning.part import (
    Binaries,
    Block,
    Coupling,
    Params,
    Part,
    PlanContext,
    SiteBlocks,
    Solution,
    exclusive_direction,
)


class GridRulesPart(Coupling):
    def __init__(self, context: PlanContext, parts: Sequence[Part]) -> None:
        self._steps, zeros, batteries = len(context.hours), np.zeros_like(context.hours), context.site.battery
        self._rules = ["charge"] * any(not b.grid_charge for b in batteries)
        self._rules += ["discharge"] * any(not b.grid_export for b in batteries)
        min_kwh = zeros + sum(part.min_kwh for part in parts)
        max_kwh = zeros + sum(part.max_kwh for part in parts)
        self.params = {}
        if "charge" in self._rules:
            self.params["max_charge"] = zeros + sum(part.max_surplus_only_kwh for part in parts)
            self.params["max_against_charge"] = np.maximum(max_kwh, 0.0)
        if "discharge" in self._rules:
            self.params["max_discharge"] = zeros + sum(part.max_shortfall_only_kwh for part in parts)
            curtailable_kwh = sum(part.curtailable_kwh for part in parts)
            self.params["max_against_discharge"] = np.maximum(-min_kwh, 0.0) + curtailable_kwh

    def join(self, params: Params, site: SiteBlocks) -> Block:
        block, blocks = Block(), site.blocks
        for rule in self._rules:
            # The restricted flow, and the flow that rules it out.
            if rule == "charge":
                restricted, against = sum(b.surplus_only_kwh for b in blocks), site.bought
                block.constraints.append(sum(b.solar_kwh for b in blocks) >= 0)
            else:
                restricted = sum(b.shortfall_only_kwh for b in blocks)
                against = site.sold + sum(b.curtailed_kwh for b in blocks)
                block.constraints.append(site.sold <= sum(b.exportable_kwh for b in blocks))
            allowed = block.variable(f"may_{rule}", self._steps, upper=1)
            flow = block.variable(rule, self._steps, upper=cp.multiply(params[f"max_{rule}"], allowed))
            opposed = block.variable(
                f"against_{rule}", self._steps, upper=cp.multiply(params[f"max_against_{rule}"], 1 - allowed)
            )
            block.constraints += [flow == restricted, opposed == against]
        return block

    def binaries(self, solution: Solution) -> list[Binaries]:
        return [
            exclusive_direction(
                f"may_{rule}", self.params[f"max_{rule}"] > 0, solution[rule], solution[f"against_{rule}"]
            )
            for rule in self._rules
        ]
