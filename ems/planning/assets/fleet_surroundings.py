"""What the rest of a site leaves a fleet that weighs the scenarios by itself."""

from typing import NamedTuple

import numpy as np

from ems.forecast.forecast import Scenarios
from ems.planning.part import Draft, PlanContext
from ems.series import Floats
from ems.site.asset import Asset
from ems.site.storage import Fleet


class Surroundings(NamedTuple):
    """For each step. Fleets with no other flexible asset beside them share the first two by their size."""

    surplus_w: Floats
    """What the site would export without the fleet, as forecast. It is negative on import."""
    errors_w: Floats
    """Of the net load, shape (scenarios, steps)."""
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


def _flexible(context: PlanContext) -> list[Asset]:
    forecast = context.request.forecast
    return [asset for asset in context.site.assets if asset.name not in {*forecast.pv_w, *forecast.load_w}]


def _import_limit_may_bind(context: PlanContext, scenarios: Scenarios) -> bool:
    nodes = (node for node in context.site.limit_tree().walk() if node.kind != "inverter")
    lowest_w = min(min(node.import_w, node.limit_a * node.voltage_v) for node in nodes)
    if lowest_w == np.inf:
        return False
    most_in_w = sum(asset.traits.rating_w for asset in _flexible(context))
    if loads_w := context.request.forecast.load_w:
        most_in_w += np.sum([*loads_w.values()], axis=0).max() + scenarios.worst_error_w
    return bool(lowest_w < most_in_w)


def may_be_hedged(context: PlanContext, scenarios: Scenarios, fleet: Fleet) -> bool:
    """A hedged fleet buys whenever its charge is worth the tariff's price, whatever the plan says."""
    site, tariff = context.site, context.billing.tariff
    # These make a kWh cost more or less than that price. A battery also takes up the errors by itself.
    has_other_price = bool(
        site.battery
        or tariff.demand
        or tariff.allowances(context.edges_s[0], context.edges_s[-1])
        or _export_limit_may_bind(context, scenarios)
    )
    # Here it could take the power that the plan has kept for another load, or lose its own unannounced.
    competes = (
        context.request.import_cap_w is not None
        or (site.dimming is not None and fleet.name in site.dimming.dimmed(site.assets))
        or (len(_flexible(context)) > 1 and _import_limit_may_bind(context, scenarios))
    )
    return not (has_other_price or competes)


def known_surroundings(context: PlanContext, scenarios: Scenarios, fleet: Fleet) -> Surroundings | None:
    """None if they depend on the plan: beside another flexible asset, or under a limit that could bind."""
    fleets = context.site.fleet
    if len(_flexible(context)) > len(fleets) or _import_limit_may_bind(context, scenarios):
        return None
    share, unlimited_w = fleet.count / sum(one.count for one in fleets), np.full(len(context.hours), np.inf)
    surplus_w, errors_w = -share * scenarios.net_load_w, share * scenarios.net_load_error_w
    return Surroundings(surplus_w, errors_w, unlimited_w, unlimited_w)


def drafted_surroundings(scenarios: Scenarios, draft: Draft, own_kwh: Floats, hours: Floats) -> Surroundings:
    """The other assets keep to the draft, in which the fleet draws `own_kwh`."""
    beside_kwh = -draft.net_load_kwh, draft.spare_kwh, draft.least_spare_kwh
    surplus_w, headroom_w, least_w = (1000 * (own_kwh + kwh) / hours for kwh in beside_kwh)
    return Surroundings(surplus_w, scenarios.net_load_error_w, headroom_w, least_w)
