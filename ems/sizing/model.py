"""Sizes and their operation as one linear program, from the planner's own stores, zones and connection."""

from collections import defaultdict
from typing import Any

import cvxpy as cp
import numpy as np

from ems.planning.assets.store import add_store
from ems.planning.assets.zone import add_thermal_modes, mode_response
from ems.planning.grid import connection
from ems.planning.part import Block
from ems.sizing.accounts import TAKEN, capital_per_unit, per_kwh, years_of_bills
from ems.sizing.case import Case
from ems.sizing.equipment import COOLING, ELECTRICITY, HEAT, Storage, Technology
from ems.sizing.steps import YEAR_H
from ems.sizing.study import Demand, Grid, Zone

UNLIMITED_TIMES = 1e4
"""A size with no `max` stops at this many times the peak demand. To reach that is to have no bound."""
TIE_BREAK = 1e-5
"""A price on each size, so that what is free is no larger than it need be."""


class Model:
    """Energy is in kWh per step. With `elastic`, any demand may go short, by as little as it can."""

    def __init__(self, case: Case, zero_energy: bool, elastic: bool = False) -> None:
        self.case, study, self._elastic = case, case.study, elastic
        self._count, self._hours = case.steps.count, case.steps.hours
        self._repeats = case.steps.yearly_h / self._hours
        self._paid = years_of_bills(study.finance) * self._repeats
        self.unlimited_kw = UNLIMITED_TIMES * max(10.0, *(kw.max() for kw in case.demand_kw.values()))
        self.parameters: dict[str, cp.Parameter] = {
            name: cp.Parameter() for name in (*study.study.objectives, "cost", "co2")
        }
        self.blocks: dict[str, Block] = {}
        self.slack = Block()
        """What an elastic model missed, by carrier and constraint."""
        self._totals: dict[str, Any] = defaultdict(float)
        self._spare_kwh: dict[str, Any] = defaultdict(lambda: cp.Constant(np.zeros(self._count)))
        self._rules: list[cp.Constraint] = []
        for technology in study.technology:
            self.blocks[technology.name] = self._technology(technology)
        self.blocks |= {store.name: self._store(store) for store in study.storage}
        self.blocks |= {demand.name: self._demand(demand) for demand in study.demand}
        self.blocks |= {zone.name: self._zone(zone) for zone in study.zone}
        self._balance()
        if study.grid:
            self.blocks["grid"] = self._grid(study.grid, zero_energy)
        self.problem = self._problem()

    def _size(self, block: Block, one: Technology | Storage) -> cp.Variable:
        least, most = (
            self.parameters.setdefault(f"{one.name}.{end}", cp.Parameter()) for end in ("min", "max")
        )
        size = block.variable("size", (), lower=least, upper=most)
        self._totals["cost"] += sum(capital_per_unit(one, self.case.study.finance).values()) * size
        block.cost = TIE_BREAK * size
        return size

    def _technology(self, one: Technology) -> Block:
        block, (price, co2_kg) = Block(), per_kwh(one, no_load=True)
        unit_kwh = self.case[one.name, "availability"] * one.kw_per_unit * self._hours
        size = self._size(block, one)
        for number, mode in enumerate(one.modes):
            max_kwh = mode.share * unit_kwh * size
            run_kwh = block.variable(f"run{number}", self._count)
            block.constraints.append(run_kwh <= max_kwh if one.curtailable else run_kwh == max_kwh)
            for carrier, rate in mode.rates.items():
                self._spare_kwh[carrier] += rate * run_kwh
            block.solar_kwh += max(mode.rates.get(ELECTRICITY, 0.0), 0.0) * run_kwh
            self._totals["cost"] += price * self._paid @ run_kwh
            self._totals["co2"] += co2_kg * self._repeats @ run_kwh
        block.exportable_kwh = block.solar_kwh
        return block

    def _store(self, one: Storage) -> Block:
        block = Block()
        size = self._size(block, one)
        flows = add_store(
            block,
            self.case.steps.shape,
            max_in_kwh=one.charge_c * self._hours * size,
            max_out_kwh=one.discharge_c * self._hours * size,
            min_kwh=one.soc_min * size if one.soc_min else 0.0,
            max_kwh=one.soc_max * size,
            charge_efficiency=one.charge_efficiency,
            discharge_efficiency=one.discharge_efficiency,
            retention=(1 - one.self_discharge_per_day) ** (self._hours / 24),
        )
        charged, discharged = (cp.vec(flow, order="C") for flow in flows[:2])
        self._spare_kwh[one.carrier] += discharged - charged
        self._totals["cost"] += one.wear_per_kwh * self._paid @ discharged
        block.cost += TIE_BREAK / 10 * cp.sum(discharged)
        if one.carrier == ELECTRICITY:
            block.solar_kwh, block.exportable_kwh = (
                (one.grid_charge - 1) * charged,
                one.grid_export * discharged,
            )
        return block

    def _demand(self, demand: Demand) -> Block:
        block, kwh = Block(), self.case[demand.name, "kw"] * self._hours
        self._spare_kwh[demand.carrier] -= kwh
        if demand.shortfall_per_kwh is not None or self._elastic:
            short = block.variable("short", self._count, upper=np.maximum(kwh, 0.0))
            self._spare_kwh[demand.carrier] += short
            if demand.shortfall_per_kwh is None:
                self._totals["missed"] += cp.sum(short)
            else:
                self._totals["cost"] += demand.shortfall_per_kwh * self._paid @ short
        return block

    def _zone(self, zone: Zone) -> Block:
        case, block, modes = self.case, Block(), zone.model.envelope.modes
        heat, cooling, outside = (block.variable(name, self._count) for name in (HEAT, COOLING, "outside"))
        self._spare_kwh[HEAT] -= heat
        self._spare_kwh[COOLING] -= cooling
        retention, k_per_kwh = mode_response(modes, np.full(case.steps.shape[1], self._hours))
        gained_kwh, periods = heat - cooling + case[zone.name, "gain_kw"] * self._hours, []
        for first in range(0, self._count, case.steps.shape[1]):
            period = slice(first, first + case.steps.shape[1])
            outdoor_k = (1 - retention) * np.outer(modes.outdoor_share, case[zone.name, "outdoor_c"][period])
            forcing_k = cp.multiply(k_per_kwh, cp.vstack([gained_kwh[period]] * len(retention))) + outdoor_k
            periods.append(add_thermal_modes(block, retention, forcing_k, cyclic=True))
        air_c = block.variable("air", self._count, lower=None)
        block.constraints += [air_c == cp.hstack(periods), air_c + outside >= case[zone.name, "min_c"]]
        block.constraints.append(air_c - outside <= case[zone.name, "max_c"])
        if "discomfort" in self.parameters:
            self._totals["discomfort"] += case.steps.yearly_h / YEAR_H / len(case.study.zone) @ outside
        elif self._elastic:
            self._totals["missed"] += cp.sum(outside)
        else:
            block.constraints.append(outside <= 0)
        return block

    def _balance(self) -> None:
        """Spare heat and the like can be let go, but electricity must go somewhere."""
        if self._elastic:
            surplus = self.slack.variable("surplus", self._count)
            self._spare_kwh[ELECTRICITY] -= surplus
            self._totals["missed"] += cp.sum(surplus)
        for carrier, spare_kwh in self._spare_kwh.items():
            if self._elastic:
                # For what a technology must take. It is dearer, so that a demand is named where it can be.
                lacking = self.slack.variable(TAKEN + carrier, self._count)
                spare_kwh = self._spare_kwh[carrier] = spare_kwh + lacking
                self._totals["missed"] += 1e3 * cp.sum(lacking)
            if carrier != ELECTRICITY:
                self._rules.append(spare_kwh >= 0)
            elif not self.case.study.grid:
                self._rules.append(spare_kwh == 0)

    def _grid(self, grid: Grid, zero_energy: bool) -> Block:
        buying, selling, limit_kw = cp.Parameter(self._count), cp.Parameter(self._count), cp.Parameter()
        self.parameters |= {"import_value": buying, "export_value": selling, "import_limit_kw": limit_kw}
        block = connection(-self._spare_kwh[ELECTRICITY], buying, selling, self._count)
        bought, sold = block.variables["bought"], block.variables["sold"]
        block.constraints.append(bought <= limit_kw * self._hours)
        if grid.export_limit_kw is not None:
            block.constraints.append(sold <= grid.export_limit_kw * self._hours)
        if peaks := list(self.case.monthly_peaks()):
            per_kw, floors_kw, counted = zip(*peaks, strict=True)
            peak_kw = block.variable("peak_kw", len(peaks), lower=np.array(floors_kw))
            block.constraints += [
                bought[steps] <= peak_kw[number] * self._hours
                for number, steps in enumerate(counted)
                if len(steps)
            ]
            self._totals["cost"] += years_of_bills(self.case.study.finance) * np.array(per_kw) @ peak_kw
        stores = self.case.study.storage
        if not all(store.grid_charge for store in stores):
            block.constraints.append(sum(other.solar_kwh for other in self.blocks.values()) >= 0)
        if not all(store.grid_export for store in stores):
            block.constraints.append(sold <= sum(other.exportable_kwh for other in self.blocks.values()))
        if zero_energy:
            allowed_kw = self.slack.variable("zero_energy", ()) if self._elastic else 0.0
            block.constraints.append(self._repeats / YEAR_H @ (bought - sold) <= allowed_kw)
            self._totals["missed"] += 1e-3 * self._count * allowed_kw
        return block

    def _problem(self) -> cp.Problem:
        blocks, missed = [*self.blocks.values(), self.slack], self._totals.pop("missed", 0.0)
        weighted = sum(self.parameters[name] * total for name, total in self._totals.items())
        aim = missed if self._elastic else weighted + sum(block.cost for block in blocks)
        return cp.Problem(cp.Minimize(aim), self._rules + [c for block in blocks for c in block.constraints])
