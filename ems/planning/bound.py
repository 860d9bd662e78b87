"""A bill that no controller can beat: the whole period as one relaxed plan, with perfect foresight."""

import numpy as np

from ems.forecast.forecast import Forecast, Forecaster
from ems.planning.plan import Plan, PlanRequest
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


def _relaxed_plan(site: Site, forecast: Forecast) -> Plan:
    plan = Planner(site, relaxed=True).plan(PlanRequest(forecast, "cost"), SOLVE_LIMIT_S)
    if not plan.grid_breaches:
        return plan
    # No controller can keep those limits. The plan paid to come near them, which a controller need not do.
    lifted = {"import_limit_w": None, "limit_a": None}
    if any((breach.asset, breach.name) == ("grid", "export_limit") for breach in plan.grid_breaches):
        lifted["export_limit_w"] = None
    unlimited = site.model_copy(update={"grid": site.grid.model_copy(update=lifted), "circuit": ()})
    return Planner(unlimited, relaxed=True).plan(PlanRequest(forecast, "cost"), SOLVE_LIMIT_S)


def lower_bound(site: Site, truth: Forecaster, edges_s: Floats) -> float:
    """On the energy bill alone."""
    forecast = truth.forecast(edges_s[0], edges_s)
    if not (site.tariff_model().has_allowances or any(asset.traits.timing_matters for asset in site.assets)):
        forecast = truth.forecast(edges_s[0], _merged_edges_s(forecast))
    tariff = site.tariff.model_copy(update={"demand": (), "demand_charge_per_kw": 0.0})
    return _relaxed_plan(site.model_copy(update={"tariff": tariff}), forecast).model_cost


def lower_bound_with_demand(site: Site, truth: Forecaster, edges_s: Floats) -> tuple[float, float]:
    """The energy bill and the demand charges whose sum is least. Only that sum is a bound."""
    plan = _relaxed_plan(site, truth.forecast(edges_s[0], edges_s))
    return plan.model_cost, plan.model_demand_cost
