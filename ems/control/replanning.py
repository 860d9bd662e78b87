"""When a new plan is needed, and what the planner is asked."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ems.control.comfort import with_ordered_comfort
from ems.control.context import ControlContext
from ems.control.controller import Controller
from ems.control.dispatch import Dispatcher
from ems.control.orders import ForceOutlet, Orders, RunBattery
from ems.forecast.forecast import Forecast, Forecaster
from ems.models.billing import BillingMeter
from ems.planning.horizon import horizon_edges_s
from ems.planning.plan import Forced, PlanRequest
from ems.series import Floats
from ems.site import Site

# Drift that a new plan cannot cure must not bring one at every cycle.
DRIFT_PAUSE_S = 15 * 60.0


def plan_is_due(
    site: Site, context: ControlContext, requested_s: float, controllers: Sequence[Controller]
) -> bool:
    """Scheduled plans fall on the clock's round times, which is when prices change and are published."""
    every_s = 60 * site.control.replan_minutes
    if context.plan is None or (context.start_s + 1) // every_s != (requested_s + 1) // every_s:
        return True
    return context.start_s - requested_s >= DRIFT_PAUSE_S and any(c.drifted(context) for c in controllers)


def plan_request(
    site: Site, context: ControlContext, dispatcher: Dispatcher, forecaster: Forecaster, billing: BillingMeter
) -> PlanRequest:
    edges_s, orders = horizon_edges_s(site, context.start_s), context.orders
    states = {controller.name: controller.state(context) for controller in dispatcher.controllers}
    cap_w = None
    if np.isfinite(orders.import_limit_w(context.now_s, edges_s[-1])):
        cap_w = np.array(list(map(orders.import_limit_w, edges_s[:-1], edges_s[1:])))
    present_w = _present_w(dispatcher)
    forecaster.observe_present(min(context.now_s, context.start_s), context.end_s, present_w)
    forecast = _starting_from(present_w, forecaster.forecast(context.now_s, edges_s))
    return PlanRequest(
        forecast=with_ordered_comfort(forecast, orders, site),
        objective=orders.objective(context.now_s, site.control.objective),
        states={name: state for name, state in states.items() if state is not None},
        forced=_forced(site, orders, np.maximum(edges_s[:-1], context.now_s))
        | _stuck_loads(dispatcher.controllers, forecast.steps),
        import_cap_w=cap_w,
        billing=billing.copy(),
        scenarios=forecaster.scenarios(context.now_s, forecast),
    )


def _present_w(dispatcher: Dispatcher) -> dict[str, float]:
    """The arrays and loads that a meter shows."""
    return {
        controller.name: max(sign * controller.measured_w, 0.0)
        for controllers, sign in ((dispatcher.arrays, -1), (dispatcher.plain_loads, 1))
        for controller in controllers
        if controller.metered
    }


def _starting_from(present_w: Mapping[str, float], forecast: Forecast) -> Forecast:
    """The first step needs no forecast where a meter shows it."""
    pv_w, load_w = (
        {name: np.append(present_w.get(name, power_w[0]), power_w[1:]) for name, power_w in series.items()}
        for series in (forecast.pv_w, forecast.load_w)
    )
    return replace(forecast, pv_w=pv_w, load_w=load_w)


def _stuck_loads(controllers: Sequence[Controller], steps: int) -> dict[str, Forced]:
    """A load that does not obey is planned as it is stuck: on or off."""
    forced = {}
    for load in controllers:
        if load.stuck_w is not None and load.traits.switchable:
            on = np.full(steps, float(load.stuck_w > load.traits.standby_w))
            forced[load.name] = Forced(on, 1 - on)
    return forced


def _forced(site: Site, orders: Orders, starts_s: Floats) -> dict[str, Forced]:
    """For a battery, on is charging, and off is holding its charge."""
    overrides = [override for override in orders.overrides if isinstance(override, ForceOutlet | RunBattery)]
    forced = {}
    for asset, traits in ((asset.name, asset.traits) for asset in site.assets if overrides):
        names = traits.members or (asset,)
        mine = [override for override in overrides if override.target == asset or override.target in names]
        if not mine:
            continue
        held = np.zeros((len(names), len(starts_s)))
        for override in mine:
            rows = slice(None) if override.target == asset else names.index(override.target)
            on = override.on if isinstance(override, ForceOutlet) else override.charge
            held[rows, (starts_s >= override.from_s) & (starts_s < override.until_s)] = 1 if on else -1
        forced[asset] = Forced((held > 0).mean(axis=0), (held < 0).mean(axis=0))
    return forced
