"""Operation by a fixed rule, for many designs at once. It reads the same technologies as the linear model."""

from collections.abc import Mapping

import numpy as np

from ems.series import Floats
from ems.sizing.accounts import TAKEN, Operation
from ems.sizing.case import Case
from ems.sizing.equipment import ELECTRICITY
from ems.sizing.study import Grid

UNLIMITED_KW = 1e12


def _grid_range_kw(grid: Grid | None) -> tuple[float, float]:
    if grid is None:
        return 0.0, 0.0
    return -np.inf if grid.export_limit_kw is None else -grid.export_limit_kw, grid.most_import_kw


def operate(case: Case, sizes: Mapping[str, Floats | float]) -> Operation:
    """What follows nothing gives all that it can, and the others serve the rest of their carrier, in turn.

    The grid takes the rest, and what it cannot take is thrown away.
    """
    study, run_kw = case.study, {}
    every = {t.name: sizes.get(t.name, UNLIMITED_KW if t.max is None else t.max) for t in study.technology}
    need_kw = dict(case.demand_kw)
    for one in sorted(study.technology, key=lambda one: one.follows is not None):
        kw = np.multiply.outer(every[one.name] * one.kw_per_unit, case[one.name, "availability"])
        if one.follows:
            kw = np.minimum(np.maximum(need_kw[one.follows], 0.0) / one.gives[one.follows], kw)
        for carrier, rate in one.modes[0].rates.items():
            need_kw[carrier] = need_kw[carrier] - rate * kw
        run_kw[one.name] = [kw]
    least_kw, most_kw = _grid_range_kw(study.grid)
    grid_kw, short_kw = np.clip(need_kw[ELECTRICITY], least_kw, most_kw), {}
    need_kw[ELECTRICITY] = need_kw[ELECTRICITY] - grid_kw
    # The cheapest shortfall is taken first. The last demand of a carrier answers for all that remains.
    demands = sorted(
        study.demand, key=lambda d: np.inf if d.shortfall_per_kwh is None else d.shortfall_per_kwh
    )
    last = {demand.carrier: demand for demand in demands}
    for demand in demands:
        most = np.inf if last[demand.carrier] is demand else np.maximum(case[demand.name, "kw"], 0.0)
        short_kw[demand.name] = np.clip(need_kw[demand.carrier], 0.0, most)
        need_kw[demand.carrier] = need_kw[demand.carrier] - short_kw[demand.name]
    taken = {carrier for one in study.technology for carrier in one.takes} - last.keys()
    short_kw |= {TAKEN + carrier: np.maximum(need_kw[carrier], 0.0) for carrier in taken}
    return Operation(every, run_kw, grid_kw, short_kw)


def unmet_kwh(case: Case, operation: Operation) -> Floats | float:
    """A year's shortfall of the demands that put no price on it."""
    priced = [demand.name for demand in case.study.demand if demand.shortfall_per_kwh is not None]
    return sum(kw @ case.steps.yearly_h for name, kw in operation.short_kw.items() if name not in priced)
