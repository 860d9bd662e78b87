"""Why a study has no best design: the demand that cannot be met, or the price that knows no bound."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ems.errors import InputError
from ems.series import Floats
from ems.sizing.accounts import NEGLIGIBLE_KW, TAKEN, Operation, outside_k, per_kwh
from ems.sizing.case import Case
from ems.sizing.equipment import ELECTRICITY, Equipment
from ems.sizing.steps import YEAR_H


def _remedy(case: Case, carrier: str) -> str:
    grid = case.study.grid
    sources = [one for one in case.study.technology if carrier in one.gives]
    stores = [one for one in case.study.storage if one.carrier == carrier]
    fixes = [f"`max` of '{one.name}'" for one in (*sources, *stores) if one.max is not None]
    if carrier == ELECTRICITY and grid:
        fixes.append("the grid's `tiers`" if grid.tiers else "the grid's import limit")
    start = f"Raise {' or '.join(fixes)}, or add" if fixes else "Add"
    return f"{start} a technology that gives {carrier} at that time."


def unmet(case: Case, operation: Operation, missed: Mapping[str, Floats]) -> InputError:
    """`operation` is the design that comes nearest, and `missed` what else it needed."""
    study, steps = case.study, case.steps
    for demand in study.demand:
        short_kw = operation.short_kw.get(demand.name, np.zeros(1))
        if demand.shortfall_per_kwh is None and short_kw.max() > NEGLIGIBLE_KW:
            return InputError(
                f"the demand '{demand.name}' cannot be met: it is {short_kw.max():.4g} kW short at "
                f"{steps.when(int(short_kw.argmax()))}. {_remedy(case, demand.carrier)} "
                "A [[demand]] may also go short, at its `shortfall_per_kwh`."
            )
    if study.zone and "discomfort" not in study.study.objectives:
        misses_k, names = outside_k(case, operation), ", ".join(repr(zone.name) for zone in study.zone)
        if misses_k.max() > 1e-4:
            return InputError(
                f"the demand of {names} for comfort cannot be met: "
                f"it is {misses_k.max():.3g} K outside its band at {steps.when(int(misses_k.argmax()))}. "
                'Allow more heat or cooling, or add the objective "discomfort".'
            )
    missed = {**missed, **{name: kw for name, kw in operation.short_kw.items() if name.startswith(TAKEN)}}
    name = max(missed, key=lambda name: missed[name].max())
    when = steps.when(int(missed[name].argmax()))
    if name == "zero_energy":
        importing = operation.grid_kw @ steps.yearly_h > 0
        side, fix = ("under", "Raise the `max`") if importing else ("over", "Lower the `min`")
        return InputError(
            f"`zero_energy` cannot be met: a year's generation stays {YEAR_H * missed[name]:,.0f} kWh {side} "
            f"the demand. {fix} of what gives electricity."
        )
    if name == "surplus":
        return InputError(
            f"the electricity given at {when} is more than the demand and the export limit can take. "
            "Raise that limit, lower a `min`, or let the source be `curtailable`."
        )
    return InputError(
        f"a technology's demand for {name[1:]} cannot be met at {when}. {_remedy(case, name[1:])}"
    )


def unbounded(case: Case, operation: Operation, one: Equipment, weights: Mapping[str, float]) -> InputError:
    """The cause is whichever price earns the most in a design that has been let grow."""
    yearly_h, money, carbon = case.steps.yearly_h, weights.get("cost", 0.0), weights.get("co2", 0.0)
    paid: dict[str, Any] = {}
    for other in case.study.technology:
        kwh, (price, co2_kg) = sum(operation.run_kw[other.name]) @ yearly_h, per_kwh(other, no_load=True)
        paid[f"the price_per_kwh of '{other.name}'"] = money * price * kwh
        paid[f"the co2_kg_per_kwh of '{other.name}'"] = carbon * co2_kg * kwh
    if case.study.grid:
        grid_kwh = operation.grid_kw * yearly_h
        sold, bought = np.minimum(grid_kwh, 0.0), np.maximum(grid_kwh, 0.0)
        paid["the export price (grid.export_price)"] = money * sold @ case["grid", "export_price"]
        paid["the negative import price (grid.import_price)"] = money * bought @ case["grid", "import_price"]
        paid["the credit on exports (grid.co2_kg_per_kwh)"] = (
            carbon * grid_kwh @ case["grid", "co2_kg_per_kwh"]
        )
    cause = min(paid, key=paid.__getitem__)
    return InputError(
        f"the study has no bound: through {cause}, each further unit of '{one.name}' "
        f"earns more than it costs. Give '{one.name}' a `max`, limit the grid, or correct that price."
    )
