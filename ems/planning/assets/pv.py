"""The PV arrays on one node. Those that are turned down are turned down together, in proportion."""

from collections.abc import Sequence

import numpy as np

from ems.planning.part import Block, Params, Part, PlanContext, Solution
from ems.planning.plan import AssetPlan
from ems.planning.weights import TIE_BREAK_PER_KWH
from ems.site.power import Pv


class PvPart(Part):
    """Two things turn an array down: its inverter clips it, or the controller curtails it."""

    def __init__(self, context: PlanContext, arrays: Sequence[Pv]) -> None:
        self._arrays, self._pv_w = arrays, context.request.forecast.pv_w
        kwh = {pv.name: self._pv_w[pv.name] * context.hours / 1000 for pv in arrays}
        zeros, clipped_kwh = np.zeros_like(context.hours), context.clipped_kwh(context.node)
        self._total_kwh = {
            curtailable: sum(
                (np.maximum(kwh[a.name], 0.0) for a in arrays if a.curtailable == curtailable), zeros
            )
            for curtailable in (False, True)
        }
        self.params = {"pv_kwh": sum(kwh.values(), zeros)}
        # Clipping is put down to the arrays that cannot be curtailed, as far as they reach.
        fixed_clipped_kwh = np.minimum(clipped_kwh, self._total_kwh[False])
        if context.node.clips and not all(pv.curtailable for pv in arrays):
            self.params["max_clipped"] = fixed_clipped_kwh
        if any(pv.curtailable for pv in arrays):
            self.curtailable_kwh = self._total_kwh[True] - (clipped_kwh - fixed_clipped_kwh)
            self.params["max_curtailed"] = self.curtailable_kwh
            if context.node.clips:
                self.params["max_trimmed"] = clipped_kwh - fixed_clipped_kwh
        self.committed_w = clipped_kwh * 1000 / context.hours - sum(self._pv_w[pv.name] for pv in arrays)
        self.min_kwh = -self.params["pv_kwh"]
        self.max_kwh = self.min_kwh + self._total_kwh[True] + fixed_clipped_kwh

    def build(self, params: Params) -> Block:
        """The variable "trimmed" is what the inverter clips from arrays that could also be curtailed."""
        block, steps = Block(), params["pv_kwh"].size
        produced_kwh = params["pv_kwh"]
        for name in ("curtailed", "clipped", "trimmed"):
            if f"max_{name}" in params:
                lost = block.variable(name, steps, upper=params[f"max_{name}"])
                produced_kwh = produced_kwh - lost
                # Just dearer than an unpaid export, so that nothing is thrown away for no gain.
                block.cost += (TIE_BREAK_PER_KWH * np.linspace(1.1, 0.1, steps)) @ lost
        block.curtailed_kwh = block.variables.get("curtailed", 0.0)
        block.clipped_kwh = block.variables.get("clipped", 0.0)
        block.drawn_kwh, block.exportable_kwh, block.solar_kwh = -produced_kwh, produced_kwh, produced_kwh
        return block

    def read(self, solution: Solution) -> dict[str, AssetPlan]:
        lost_kwh = {name: solution[name] for name in solution.block.variables}
        lost_share = {
            curtailable: sum(lost_kwh.get(name, 0.0) for name in names)
            / np.maximum(self._total_kwh[curtailable], 1e-12)
            for curtailable, names in ((False, ["clipped"]), (True, ["curtailed", "trimmed"]))
        }
        produced_w = {pv.name: self._pv_w[pv.name] * (1 - lost_share[pv.curtailable]) for pv in self._arrays}
        return {name: AssetPlan(pv_w=pv_w, setpoint_w=pv_w) for name, pv_w in produced_w.items()}


def parts(context: PlanContext, arrays: Sequence[Pv]) -> list[Part]:
    return [PvPart(context, arrays)]
