"""The least whole bill of a random site, as a plain MILP. It shares no code with the planner."""

from collections import defaultdict
from datetime import datetime

import cvxpy as cp
import numpy as np

from tests.tariffs.simple_biller import PARIS, demand_intervals, export_price, import_tiers

BIG_KW = 20.0
BIG_KWH = 300.0
VOLTS = 230


class Exact:
    """Power is in kW, positive when drawn. Prices must not change within a step."""

    def __init__(self, case, hours):
        self.raw, self.edges_s, self.rules = case.raw, case.edges_s(hours), []
        self.steps, self.h = len(self.edges_s) - 1, case.site.step_s / 3600
        self.spot = case.spot(self.edges_s)
        self.times = [datetime.fromtimestamp(time_s, PARIS) for time_s in self.edges_s[:-1]]
        self.kw = {name: s.mean_over(self.edges_s) / 1000 for name, s in case.inputs.measured_w.items()}
        self.bought, self.sold, self.lost = (cp.Variable(self.steps, nonneg=True) for _ in range(3))
        self.either(self.bought, self.sold)
        inverter_kw = self.raw["inverter"][0]["ac_w"] / 1000 if self.raw["inverter"] else np.inf
        self.clipped = np.maximum(self.kw["roof"] - inverter_kw, 0)
        self.drawn = {
            "house": self.kw["house"],
            "workshop": self.kw["workshop"],
            "roof": self.lost - self.kw["roof"],
        }
        self.drawn |= {table["name"]: self.battery(table) for table in self.raw["battery"]}
        self.tree()

    def either(self, first, second, big=BIG_KW):
        """In each step, at most one of the two is positive."""
        choice = cp.Variable(first.shape, boolean=True)
        self.rules += [first <= big * choice, second <= big * (1 - choice)]

    def battery(self, table):
        charge, discharge = (cp.Variable(self.steps, nonneg=True) for _ in range(2))
        size = table["capacity_wh"] / 1000
        stored = table["soc"] * size + self.h * cp.cumsum(0.95 * charge - discharge / 0.95)
        self.rules += [charge <= table["charge_w"] / 1000, discharge <= table["discharge_w"] / 1000]
        self.rules += [
            stored >= table["soc_min"] * size,
            stored <= max(table["soc_max"], table["soc"]) * size,
        ]
        self.either(charge, discharge)
        if table["soc"] > table["soc_max"]:
            self.either(charge, stored - table["soc_max"] * size)
        if not table["grid_charge"]:
            self.either(charge - self.clipped * (table["name"] == "bank"), self.bought)
            self.rules.append(charge <= self.kw["roof"] - self.lost)
        if not table["grid_export"]:
            self.either(discharge, cp.maximum(self.sold, self.lost - self.clipped))
        return charge - discharge

    def tree(self):
        raw, total = self.raw, sum(self.drawn.values())
        self.rules += [self.bought - self.sold == total, self.lost <= self.kw["roof"]]
        nets, on_one_phase = dict(self.drawn), 0
        for table in (*raw["inverter"], *raw["circuit"]):
            net = nets[table["name"]] = sum(nets[name] for name in table["members"]) + cp.Constant(0)
            limit_w = table.get("ac_w") or table.get("limit_w") or table["limit_a"] * VOLTS
            self.rules.append(cp.abs(net) <= limit_w / 1000)
            on_one_phase = net if "phases" in table else on_one_phase
        if not raw["pv"][0]["curtailable"]:
            self.rules.append(self.lost <= self.clipped)
            if raw["inverter"]:
                self.either(self.lost, nets["hybrid"] + raw["inverter"][0]["ac_w"] / 1000)
        grid = raw["grid"]
        self.rules += [self.bought <= grid.get("import_limit_w", 1e6) / 1000]
        self.rules += [self.sold <= grid.get("export_limit_w", 1e6) / 1000]
        if "limit_a" in grid:
            balanced = (total - on_one_phase) / 3
            self.rules += [
                cp.abs(kw) <= grid["limit_a"] * VOLTS / 1000 for kw in (balanced, balanced + on_one_phase)
            ]

    def larger(self, first, second):
        result = cp.Variable()
        self.rules += [result >= first, result >= second]
        self.either(result - first, result - second, BIG_KWH)
        return result

    def energy_bill(self):
        tariff, cost, used = self.raw["tariff"], 0, defaultdict(float)
        for step, time in enumerate(self.times):
            kwh, priced = self.h * self.bought[step], 0
            cost -= self.h * self.sold[step] * export_price(tariff, time, self.spot[step])
            for price, allowance, allowed_kwh in import_tiers(tariff, time, self.spot[step]):
                up_to = (
                    self.larger(-self.larger(-kwh, used[allowance] - allowed_kwh), priced)
                    if allowance
                    else kwh
                )
                cost, priced = cost + (up_to - priced) * price, up_to
                used[allowance] += kwh
        return cost

    def demand_bill(self):
        tariff, cost = self.raw["tariff"], 0
        for charge in tariff["demand"]:
            for days in demand_intervals(tariff, charge, self.edges_s).values():
                means = [
                    np.array([np.bincount(steps, minlength=self.steps) for steps in day.values()])
                    / charge["minutes"]
                    for day in days.values()
                ]
                peaks, count = (
                    [cp.max(mean @ self.bought) for mean in means],
                    min(charge["peaks"], len(means)),
                )
                peak = cp.sum_largest(cp.hstack(peaks), count) / count if peaks else 0
                cost += charge["per_kw"] * cp.maximum(peak, charge["floor_w"] / 1000)
        return cost

    def solve(self):
        """Infinite if the limits cannot be kept."""
        objective = cp.Minimize(self.energy_bill() + self.demand_bill())
        return cp.Problem(objective, self.rules).solve(cp.HIGHS, mip_rel_gap=1e-5, threads=1)
