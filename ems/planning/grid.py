"""The grid connection: where the parts add up, and are paid for."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from ems.planning.part import Block, Choice, OneWay, Part, Setting, Solved, Terms, either_or
from ems.planning.plan import Breach
from ems.series import local_months

LIMIT_TOLERANCE_W = 0.5


def connection(drawn_kwh: cp.Expression, import_value: object, export_value: object, steps: int) -> Block:
    """Imports and exports that balance what is drawn, at their prices."""
    block = Block()
    bought, sold = block.variable("bought", steps), block.variable("sold", steps)
    block.constraints.append(bought - sold == drawn_kwh)
    block.cost = import_value @ bought - export_value @ sold
    return block


def _unnetted(grid: Block, store: OneWay, least_kwh: Any, most_kwh: Any) -> list[cp.Constraint]:
    """Ties a store's flows to the grid's, given the range of what all else draws.

    Every physical plan keeps these. They stop the LP from netting opposite flows, which spares a search.
    """
    bought, sold = grid.variables["bought"], grid.variables["sold"]
    rows = [
        sold >= store.out_kwh - cp.multiply(most_kwh, 1 - store.inward),
        bought >= store.in_kwh + cp.multiply(least_kwh, store.inward),
    ]
    if (buying := grid.variables.get("buying")) is not None:
        rows += [
            bought <= store.in_kwh + cp.multiply(most_kwh, buying),
            sold <= store.out_kwh - cp.multiply(least_kwh, 1 - buying),
        ]
    return rows


class GridPart(Part):
    def __init__(self, setting: Setting, parts: Sequence[Part]) -> None:
        self._setting = setting
        grid, stakes, request, hours = setting.site.grid, setting.stakes, setting.request, setting.hours
        self.terms = {"import_value": stakes.import_value, "export_value": stakes.export_value}
        self._limits = [
            (name, flow, limit_w * hours / 1000, penalty)
            for name, flow, limit_w, penalty in (
                ("import_limit", "bought", grid.import_limit_w, stakes.import_limit),
                ("export_limit", "sold", grid.export_limit_w, stakes.export_limit),
                ("operator_limit", "bought", request.import_cap_w, stakes.operator_limit),
            )
            if limit_w is not None
        ]
        least_kwh = sum((part.least_kwh for part in parts), 0 * hours)
        most_kwh = sum((part.most_kwh for part in parts), 0 * hours)
        for index, part in enumerate(parts):
            if part.one_way:
                self.terms[f"least_but_{index}"] = least_kwh - part.least_kwh
                self.terms[f"most_but_{index}"] = most_kwh - part.most_kwh
        least_kwh, most_kwh = np.minimum(least_kwh, 0.0), np.maximum(most_kwh, 0.0)
        self.import_room_kwh = most_kwh
        for name, flow, limit_kwh, penalty in self._limits:
            self.terms |= {name: np.minimum(limit_kwh, most_kwh - least_kwh), f"{name}_penalty": penalty}
            if flow == "bought":
                self.import_room_kwh = np.minimum(self.import_room_kwh, limit_kwh)
        self._inverted = stakes.export_value > stakes.import_value
        if self._inverted.any():
            self.terms |= {"most_bought": most_kwh, "most_sold": -least_kwh}
        if stakes.demand_per_kw and not setting.relaxed:
            months = local_months(setting.edges_s[:-1], setting.site.tz)
            # At least two columns, so that a month's end brings no new shape to compile.
            in_month = (months - months[0])[:, None] == np.arange(max(months[-1] - months[0] + 1, 2))
            paid_kw = np.eye(in_month.shape[1])[0] * request.month_peak_w / 1000
            self.terms |= {
                "month_hours": in_month * hours[:, None],
                "paid_kw": paid_kw,
                "demand": stakes.demand_per_kw,
            }

    def join(self, terms: Terms, blocks: Sequence[Block]) -> Block:
        steps, batteries = len(self._setting.hours), self._setting.site.battery
        drawn_kwh = sum(block.drawn_kwh for block in blocks)
        block = connection(drawn_kwh, terms["import_value"], terms["export_value"], steps)
        bought, sold = block.variables["bought"], block.variables["sold"]
        allowed = {"bought": 1.0, "sold": 1.0}
        if "most_bought" in terms:
            buying = block.variable("buying", steps, upper=1)
            allowed = {"bought": buying, "sold": 1 - buying}
            block.constraints += [
                block.variables[f] <= cp.multiply(terms[f"most_{f}"], allowed[f]) for f in allowed
            ]
        for name, flow, _, _ in self._limits:
            excess = block.variable(name, steps)
            block.constraints.append(
                block.variables[flow] <= cp.multiply(terms[name], allowed[flow]) + excess
            )
            block.cost += terms[f"{name}_penalty"] * cp.sum(excess)
        for index, flows in enumerate(b.one_way for b in blocks):
            if flows:
                block.constraints += _unnetted(
                    block, flows, terms[f"least_but_{index}"], terms[f"most_but_{index}"]
                )
        if "demand" in terms:
            peak_kw = block.variable("peak_kw", terms["paid_kw"].shape, lower=terms["paid_kw"])
            block.constraints.append(bought <= terms["month_hours"] @ peak_kw)
            block.cost += terms["demand"] * cp.sum(peak_kw)
        if not all(battery.grid_charge for battery in batteries):
            block.constraints.append(sum(b.solar_kwh for b in blocks) >= 0)
        if not all(battery.grid_export for battery in batteries):
            block.constraints.append(sold <= sum(b.exportable_kwh for b in blocks))
        return block

    def choices(self, solved: Solved) -> list[Choice]:
        if "most_bought" not in self.terms:
            return []
        return [either_or("buying", self._inverted, solved["bought"], solved["sold"])]

    def breaches(self, solved: Solved) -> list[Breach]:
        setting, net_kwh = self._setting, solved["bought"] - solved["sold"]
        found = []
        for name, flow, limit_kwh, _ in self._limits:
            excess_w = ((net_kwh if flow == "bought" else -net_kwh) - limit_kwh) * 1000 / setting.hours
            found += setting.breach(name, "grid", excess_w, "W", LIMIT_TOLERANCE_W)
        return found

    def traded_cost(self, solved: Solved) -> float:
        forecast = self._setting.request.forecast
        return float(forecast.import_price @ solved["bought"] - forecast.export_price @ solved["sold"])

    def peak_w(self, solved: Solved) -> float:
        return float(solved["peak_kw"][0]) * 1000 if "demand" in self.terms else np.inf
