"""A bill that no controller can beat: the whole period as one relaxed plan, with perfect foresight."""

import numpy as np

from ems.forecast.forecast import Forecast, Forecaster
from ems.planning.plan import PlanRequest
from ems.planning.planner import Planner
from ems.series import Floats
from ems.site import Site

SOLVE_LIMIT_S = 3600.0


def _merged_edges_s(forecast: Forecast) -> Floats:
    """Steps with the same inputs become one. A mean over them costs no more, so the bound still holds."""
    usage = (usage.in_use for usage in forecast.usage.values())
    inputs = np.array(
        [
            forecast.import_price,
            forecast.export_price,
            *forecast.pv_w.values(),
            *forecast.load_w.values(),
            *usage,
        ]
    )
    changes = (np.abs(np.diff(inputs)) > 1e-9).any(axis=0)
    return forecast.edges_s[np.concatenate([[True], changes, [True]])]


def lower_bound(site: Site, truth: Forecaster, edges_s: Floats) -> float:
    forecast = truth.forecast(edges_s[0], edges_s)
    if not any(asset.traits.timing_matters for asset in site.assets):
        forecast = truth.forecast(edges_s[0], _merged_edges_s(forecast))
    request = PlanRequest(forecast, "cost")
    plan = Planner(site, relaxed=True).plan(request, SOLVE_LIMIT_S)
    if plan.grid_breaches:
        # No controller can keep that limit. The plan paid to come near it, which a controller need not do.
        grid = site.grid.model_copy(update={f"{breach.name}_w": None for breach in plan.grid_breaches})
        plan = Planner(site.model_copy(update={"grid": grid}), relaxed=True).plan(request, SOLVE_LIMIT_S)
    return plan.traded_cost
