"""PV arrays. Those that can be curtailed are turned down together, in proportion."""

import numpy as np

from ems.planning.part import Block, Part, Setting, Solved, Terms
from ems.planning.plan import AssetPlan
from ems.planning.stakes import PATIENCE_PER_KWH


class PvPart(Part):
    def __init__(self, setting: Setting) -> None:
        self._arrays, self._pv_w = setting.site.pv, setting.request.forecast.pv_w
        kwh = {pv.name: self._pv_w[pv.name] * setting.hours / 1000 for pv in self._arrays}
        nothing = np.zeros_like(setting.hours)
        self.terms = {"pv_kwh": sum(kwh.values(), nothing)}
        spare = [np.maximum(kwh[pv.name], 0.0) for pv in self._arrays if pv.curtailable]
        if spare:
            self.terms["curtailable_kwh"] = sum(spare)
        self.least_kwh = -self.terms["pv_kwh"]
        self.most_kwh = self.least_kwh + sum(spare, nothing)

    def build(self, terms: Terms) -> Block:
        block, steps = Block(), terms["pv_kwh"].size
        given_kwh = terms["pv_kwh"]
        if "curtailable_kwh" in terms:
            curtailed = block.variable("curtailed", steps, upper=terms["curtailable_kwh"])
            given_kwh = given_kwh - curtailed
            # Just dearer than an unpaid export, so that nothing is thrown away for no gain.
            block.cost = (PATIENCE_PER_KWH * np.linspace(1.1, 0.1, steps)) @ curtailed
        block.drawn_kwh, block.exportable_kwh, block.solar_kwh = -given_kwh, given_kwh, given_kwh
        return block

    def read(self, solved: Solved) -> dict[str, AssetPlan]:
        cut = 0.0
        if "curtailable_kwh" in self.terms:
            cut = solved["curtailed"] / np.maximum(self.terms["curtailable_kwh"], 1e-12)
        given_w = {pv.name: self._pv_w[pv.name] * (1 - cut * pv.curtailable) for pv in self._arrays}
        return {name: AssetPlan(pv_w=pv_w, setpoint_w=pv_w) for name, pv_w in given_w.items()}


def parts(setting: Setting) -> list[Part]:
    return [PvPart(setting)]
