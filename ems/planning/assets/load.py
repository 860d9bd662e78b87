"""Loads that the plan takes as given."""

import numpy as np

from ems.planning.part import Block, Part, Setting, Solved, Terms
from ems.planning.plan import AssetPlan


class LoadPart(Part):
    def __init__(self, setting: Setting) -> None:
        self._load_w = setting.request.forecast.load_w
        total_w = sum(self._load_w.values(), np.zeros_like(setting.hours))
        self.least_kwh = self.most_kwh = total_w * setting.hours / 1000
        self.terms = {"load_kwh": self.most_kwh}

    def build(self, terms: Terms) -> Block:
        return Block(drawn_kwh=terms["load_kwh"])

    def read(self, solved: Solved) -> dict[str, AssetPlan]:
        return {name: AssetPlan(load_w=load_w) for name, load_w in self._load_w.items()}


def parts(setting: Setting) -> list[Part]:
    return [LoadPart(setting)]
