"""What the rest of a site leaves a fleet that weighs the scenarios by itself."""

from typing import NamedTuple

import numpy as np

from ems.forecast.forecast import Scenarios
from ems.planning.part import Draft, PlanContext
from ems.series import Floats
from ems.site.storage import Fleet


class Surroundings(NamedTuple):
    """For each step."""

    spare_w: Floats
    """Its share of what the site would export without it, as forecast. It is negative on import."""
    errors_w: Floats
    """Its share of the errors in the net load, shape (scenarios, steps)."""
    headroom_w: Floats
    """The most that the import limits let it draw, as forecast. It may be infinite."""
    least_headroom_w: Floats
    """The same in the worst scenario."""


def _export_limit_may_bind(context: PlanContext, scenarios: Scenarios) -> bool:
    site = context.site
    # Sun that is neither paid for nor has to be absorbed is as free beyond a limit as within it.
    if all(pv.curtailable for pv in site.pv) and not (context.request.forecast.export_price > 0).any():
        return False
    most_out_w = -(scenarios.net_load_w + scenarios.net_load_error_w).min()
    arrays = {pv.name for pv in site.pv}
    return any(
        node.export_w < most_out_w and any(arrays.intersection(below.assets) for below in node.walk())
        for node in site.limit_tree().walk()
        if node.kind != "inverter"
    )


def _import_limit_may_bind(context: PlanContext, scenarios: Scenarios) -> bool:
    site, loads_w = context.site, context.request.forecast.load_w
    most_in_w = sum(fleet.traits.rating_w for fleet in site.fleet)
    if loads_w:
        most_in_w += np.sum([*loads_w.values()], axis=0).max() + scenarios.worst_error_w
    nodes = (node for node in site.limit_tree().walk() if node.kind != "inverter")
    return any(min(node.import_w, node.limit_a * node.voltage_v) < most_in_w for node in nodes)


def may_be_hedged(context: PlanContext, scenarios: Scenarios) -> bool:
    """Not where a kWh costs more, or less, than the tariff's prices for its step.

    A battery does that too. It takes up the forecast's errors itself, and is best planned with the fleet.
    """
    tariff = context.billing.tariff
    return not (
        context.site.battery
        or context.request.import_cap_w is not None
        or tariff.demand
        or tariff.allowances(context.edges_s[0], context.edges_s[-1])
        or _export_limit_may_bind(context, scenarios)
    )


def known_surroundings(context: PlanContext, scenarios: Scenarios, fleet: Fleet) -> Surroundings | None:
    """None if they depend on the plan: beside another flexible asset, or under a limit that could bind."""
    site, forecast = context.site, context.request.forecast
    modelled = {*forecast.pv_w, *forecast.load_w, *forecast.usage}
    if any(asset.name not in modelled for asset in site.assets) or _import_limit_may_bind(context, scenarios):
        return None
    share = fleet.count / sum(one.count for one in site.fleet)  # fleets share the sun by their size
    unlimited_w = np.full(forecast.steps, np.inf)
    spare_w, errors_w = -share * scenarios.net_load_w, share * scenarios.net_load_error_w
    return Surroundings(spare_w, errors_w, unlimited_w, unlimited_w)


def drafted_surroundings(scenarios: Scenarios, draft: Draft, own_kwh: Floats, hours: Floats) -> Surroundings:
    """The other assets keep to the draft, in which the fleet draws `own_kwh`."""
    beside_kwh = -draft.net_load_kwh, draft.spare_kwh, draft.exposed_spare_kwh
    spare_w, headroom_w, exposed_w = (1000 * (own_kwh + kwh) / hours for kwh in beside_kwh)
    errors_w = scenarios.net_load_error_w
    return Surroundings(
        spare_w, errors_w, headroom_w, np.minimum(headroom_w, exposed_w - errors_w.max(axis=0))
    )
