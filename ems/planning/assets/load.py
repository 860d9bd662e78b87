"""Loads that the plan takes as given."""

from collections.abc import Sequence

import numpy as np

from ems.planning.part import Block, Params, Part, PlanContext, Solution
from ems.planning.plan import AssetPlan
from ems.site.power import Load


class LoadPart(Part):
    def __init__(self, context: PlanContext, loads: Sequence[Load]) -> None:
        self._load_w = {load.name: context.request.forecast.load_w[load.name] for load in loads}
        self.committed_w = total_w = sum(self._load_w.values(), np.zeros_like(context.hours))
        self.min_kwh = self.max_kwh = total_w * context.hours / 1000
        self.params = {"load_kwh": self.max_kwh}

    def build(self, params: Params) -> Block:
        return Block(drawn_kwh=params["load_kwh"])

    def read(self, solution: Solution) -> dict[str, AssetPlan]:
        return {name: AssetPlan(load_w=load_w) for name, load_w in self._load_w.items()}


def parts(context: PlanContext, loads: Sequence[Load]) -> list[Part]:
    return [LoadPart(context, loads)]
