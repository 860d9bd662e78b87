"""What a design costs and emits, however it was run. Sizes and flows may have a leading axis of designs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ems.models.finance import bill_factor, replacement_factor, upkeep_factor
from ems.series import Floats
from ems.sizing.case import Case
from ems.sizing.equipment import ELECTRICITY, Equipment, Technology
from ems.sizing.steps import YEAR_H
from ems.sizing.study import Finance, Grid

NEGLIGIBLE_KW = 1e-5
TAKEN = "\0"
"""Before a carrier's name, it marks a shortfall of what technologies take. No demand's name can start so."""
CAPITAL = ("investment", "replacement", "upkeep")


@dataclass(frozen=True, eq=False)
class Operation:
    """Sizes by name, and mean powers over each step."""

    sizes: Mapping[str, Any]
    run_kw: Mapping[str, Sequence[Floats]]
    """By technology, for each of its modes."""
    grid_kw: Floats
    short_kw: Mapping[str, Floats] = field(default_factory=dict)
    """By demand."""
    given_kw: Mapping[str, Floats] = field(default_factory=dict)
    """By store. Negative while it charges."""
    zone_kw: Mapping[str, Floats] = field(default_factory=dict)
    """By carrier: what all the zones take."""
    air_c: Mapping[str, Floats] = field(default_factory=dict)


def capital_per_unit(one: Equipment, finance: Finance) -> dict[str, float]:
    """What one unit of size adds to `cost`."""
    life_years, rates = one.life_years or 1.0, (finance.inflation, finance.interest)
    factors = [1 / life_years, 0.0, finance.upkeep]
    if years := finance.years:
        factors = [
            1.0,
            replacement_factor(life_years, *rates, years),
            upkeep_factor(finance.upkeep, *rates, years),
        ]
    return {name: one.investment * factor for name, factor in zip(CAPITAL, factors, strict=True)}


def years_of_bills(finance: Finance) -> float:
    return bill_factor(finance.inflation, finance.interest, finance.years or 1)


def per_kwh(one: Technology, no_load: bool) -> tuple[float, float]:
    """Price and CO2 of a kWh. With `no_load`, the fuel for just running is spread as at full power."""
    if not (fuel := one.fuel):
        return one.price_per_kwh, one.co2_kg_per_kwh
    burnt = fuel.per_kwh + no_load * fuel.per_rated_kwh
    return one.price_per_kwh + burnt * fuel.price, one.co2_kg_per_kwh + burnt * fuel.co2_kg


def _running(case: Case, one: Technology, operation: Operation) -> tuple[Any, Any]:
    """A year's cost and CO2."""
    run_kw, ruled = sum(operation.run_kw[one.name]), case.study.study.operation == "rule"
    price, co2_kg = per_kwh(one, no_load=not ruled)
    kwh = run_kw @ case.steps.yearly_h
    if not (ruled and one.fuel and one.fuel.per_rated_kwh):
        return price * kwh, co2_kg * kwh
    rated_kwh = operation.sizes[one.name] * one.kw_per_unit * ((run_kw > NEGLIGIBLE_KW) @ case.steps.yearly_h)
    burnt = one.fuel.per_rated_kwh * rated_kwh
    return price * kwh + burnt * one.fuel.price, co2_kg * kwh + burnt * one.fuel.co2_kg


def subscription(grid: Grid, peak_kw: Any) -> tuple[Any, Any]:
    """The power and the fee of the cheapest tier that allows that peak, or else of the largest."""
    kw, fee = np.array(sorted(((tier.kw, tier.per_year) for tier in grid.tiers), key=lambda t: t[::-1])).T
    allowed = np.minimum(peak_kw, kw.max())[..., None] <= kw + NEGLIGIBLE_KW
    return kw[allowed.argmax(axis=-1)], fee[allowed.argmax(axis=-1)]


def yearly_costs(case: Case, operation: Operation) -> dict[str, Any]:
    """One year's bills, by what they pay for. An income is negative."""
    study, yearly_h = case.study, case.steps.yearly_h
    costs = {"running": sum(_running(case, one, operation)[0] for one in study.technology)}
    costs["wear"] = sum(
        one.wear_per_kwh * (np.maximum(operation.given_kw[one.name], 0.0) @ yearly_h) for one in study.storage
    )
    costs["shortfall"] = sum(
        (demand.shortfall_per_kwh or 0.0) * (operation.short_kw[demand.name] @ yearly_h)
        for demand in study.demand
        if demand.name in operation.short_kw
    )
    if grid := study.grid:
        bought_kw = np.maximum(operation.grid_kw, 0.0)
        costs["import"] = bought_kw @ (case["grid", "import_price"] * yearly_h)
        costs["export"] = (operation.grid_kw - bought_kw) @ (case["grid", "export_price"] * yearly_h)
        if grid.tiers:
            costs["subscription"] = subscription(grid, bought_kw.max(axis=-1))[1]
        if peaks := list(case.monthly_peaks()):
            costs["demand_charge"] = sum(
                per_kw * bought_kw[..., steps].max(axis=-1, initial=floor_kw)
                for per_kw, floor_kw, steps in peaks
            )
    return costs


def cost_split(case: Case, operation: Operation) -> dict[str, Any]:
    """The parts of `cost`."""
    finance, split = case.study.finance, dict.fromkeys(CAPITAL, 0.0)
    for one in case.study.equipment:
        for name, price in capital_per_unit(one, finance).items():
            split[name] = split[name] + price * operation.sizes[one.name]
    years = years_of_bills(finance)
    return split | {name: years * cost for name, cost in yearly_costs(case, operation).items()}


def _co2_kg(case: Case, operation: Operation) -> Any:
    burnt_kg = sum(_running(case, one, operation)[1] for one in case.study.technology)
    if not case.study.grid:
        return burnt_kg
    return burnt_kg + operation.grid_kw @ (case["grid", "co2_kg_per_kwh"] * case.steps.yearly_h)


def used_kwh(case: Case, operation: Operation) -> Any:
    """A year's electricity, with what technologies take."""
    yearly_h = case.steps.yearly_h
    takers = [one for one in case.study.technology if ELECTRICITY in one.takes]
    taken_kwh = sum(one.takes[ELECTRICITY] * (operation.run_kw[one.name][0] @ yearly_h) for one in takers)
    return case.demand_kw[ELECTRICITY] @ yearly_h + taken_kwh


def _gii(case: Case, operation: Operation) -> Any:
    """Eqs 5 and 6 of Lu et al.: the standard deviation of the grid's power, over the mean demand."""
    shares, grid_kw = case.steps.yearly_h / YEAR_H, operation.grid_kw
    variance = np.maximum(np.square(grid_kw) @ shares - np.square(grid_kw @ shares), 0.0)
    return np.sqrt(variance) / np.maximum(used_kwh(case, operation) / YEAR_H, NEGLIGIBLE_KW)


def outside_k(case: Case, operation: Operation) -> Floats:
    """How far the air is outside its band in each step, as a mean over the zones."""
    misses = [
        np.maximum(np.maximum(case[name, "min_c"] - air_c, air_c - case[name, "max_c"]), 0.0)
        for name, air_c in operation.air_c.items()
    ]
    return np.mean(misses, axis=0)


def objectives(case: Case, operation: Operation) -> dict[str, Any]:
    measures = {
        "cost": lambda: sum(cost_split(case, operation).values()),
        "co2": lambda: _co2_kg(case, operation),
        "gii": lambda: _gii(case, operation),
        "discomfort": lambda: outside_k(case, operation) @ case.steps.yearly_h / YEAR_H,
    }
    return {name: measures[name]() for name in case.study.study.objectives}


def supplies_kw(case: Case, operation: Operation, carrier: str) -> dict[str, Floats]:
    """What each source gives of a carrier, in one design. Negative is taken."""
    found = {
        one.name: mode.rates[carrier] * run_kw
        for one in case.study.technology
        for mode, run_kw in zip(one.modes, operation.run_kw[one.name], strict=True)
        if carrier in mode.rates
    }
    found |= {one.name: operation.given_kw[one.name] for one in case.study.storage if one.carrier == carrier}
    if carrier == ELECTRICITY and case.study.grid:
        found["grid"] = operation.grid_kw
    return found
