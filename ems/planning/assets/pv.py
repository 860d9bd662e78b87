"""PV arrays. Those that can be curtailed are turned down together, in proportion."""

from collections.abc import Sequence

import numpy as np

from ems.planning.part import Block, Params, Part, PlanContext, Solution
from ems.planning.plan import AssetPlan
from ems.planning.weights import TIE_BREAK_PER_KWH
from ems.site.power import Pv


class PvPart(Part):
    def __init__(self, context: PlanContext, arrays: Sequence[Pv]) -> None:
        self._arrays, self._pv_w = arrays, context.request.forecast.pv_w
        kwh = {pv.name: self._pv_w[pv.name] * context.hours / 1000 for pv in self._arrays}
        nothing = np.zeros_like(context.hours)
        self.params = {"pv_kwh": sum(kwh.values(), nothing)}
        curtailable = [np.maximum(kwh[pv.name], 0.0) for pv in self._arrays if pv.curtailable]
        if curtailable:
            self.params["curtailable_kwh"] = sum(curtailable)
        self.committed_w = -sum(self._pv_w[pv.name] for pv in arrays)
        self.min_kwh = -self.params["pv_kwh"]
        self.max_kwh = self.min_kwh + sum(curtailable, nothing)

    def build(self, params: Params) -> Block:
        block, steps = Block(), params["pv_kwh"].size
        produced_kwh = params["pv_kwh"]
        if "curtailable_kwh" in params:
            curtailed = block.variable("curtailed", steps, upper=params["curtailable_kwh"])
            produced_kwh = produced_kwh - curtailed
            # Just dearer than an unpaid export, so that nothing is thrown away for no gain.
            block.cost = (TIE_BREAK_PER_KWH * np.linspace(1.1, 0.1, steps)) @ curtailed
        block.drawn_kwh, block.exportable_kwh, block.solar_kwh = -produced_kwh, produced_kwh, produced_kwh
        return block

    def read(self, solution: Solution) -> dict[str, AssetPlan]:
        cut = 0.0
        if "curtailable_kwh" in self.params:
            cut = solution["curtailed"] / np.maximum(self.params["curtailable_kwh"], 1e-12)
        produced_w = {pv.name: self._pv_w[pv.name] * (1 - cut * pv.curtailable) for pv in self._arrays}
        return {name: AssetPlan(pv_w=pv_w, setpoint_w=pv_w) for name, pv_w in produced_w.items()}


def parts(context: PlanContext, arrays: Sequence[Pv]) -> list[Part]:
    return [PvPart(context, arrays)]
