"""All that the page shows, as one JSON object. It comes from memory, never from the disk."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from ems.planning.plan import AssetPlan, Plan
from ems.series import DAY_S, Floats
from ems.service.commands import alarms_json, state_json
from ems.service.commands.targets import targets
from ems.service.daemon import Daemon
from ems.service.history import History
from ems.service.history.totals import DAYS_KEPT, overall_soc
from ems.service.web.monitoring import control_status
from ems.site import Site
from ems.site.asset import Traits

PAST_S, AHEAD_S = DAY_S, 1.5 * DAY_S
PAST_COLUMNS = ("time_s", "pv_w", "load_w", "grid_w", "planned_grid_w", "import_price", "soc")


def decided_powers_w(daemon: Daemon) -> dict[str, float]:
    """A record's assets have the powers read before the decision, which can contradict its reasons."""
    return {asset.name: float(asset.power_w) for asset in daemon.cycle.dispatcher.controllers}


def page_json(daemon: Daemon, history: History, decided_w: Mapping[str, float]) -> dict[str, Any]:
    site, now_s = daemon.site, daemon.clock.now()
    past = sorted(
        (row for row in history.recent if now_s - PAST_S <= row.time_s <= now_s + 1), key=lambda r: r[0]
    )
    page = {
        "now_s": now_s,
        "speed": daemon.clock.speed,
        "step_s": site.step_s,
        "timezone": site.tz.key,
        "simulated": getattr(daemon.plant, "simulated", False),
        "status": control_status(daemon),
        "switchable": targets(site)["force"],
        "limits": _limits(daemon),
        "decided_w": dict(decided_w),
        "traits": {asset.name: _traits_json(asset.traits) for asset in site.assets},
        **_devices_json(daemon),
        "past": {column: [getattr(row, column) for row in past] for column in PAST_COLUMNS},
        "plan": daemon.plan and _plan_json(daemon.plan, site, now_s),
        "today": history.totals.over(1, now_s),
        "month": history.totals.over(DAYS_KEPT, now_s),
    }
    return _finite(state_json(daemon) | {"alarms": alarms_json(daemon), "page": page})


def _traits_json(traits: Traits) -> dict[str, Any]:
    return {
        "label": traits.label,
        "colour": traits.colour,
        "produces": traits.produces,
        "bidirectional": traits.bidirectional,
        "stores": traits.storage is not None,
        "takes_deadline": bool(traits.storage and traits.storage.takes_deadline),
        "has_temperature": traits.has_temperature,
        "controlled": traits.bidirectional or traits.timing_matters,
    }


def _finite(value: Any) -> Any:
    """A browser refuses the whole object for one NaN."""
    if isinstance(value, float):
        return round(value, 5) if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return [_finite(item) for item in value] if isinstance(value, list) else value


def _plan_json(plan: Plan, site: Site, now_s: float) -> dict[str, Any]:
    forecast = plan.forecast
    soc = overall_soc(site, {name: asset.soc for name, asset in plan.assets.items()})
    ahead = (forecast.edges_s[1:] > now_s) & (forecast.edges_s[:-1] < now_s + AHEAD_S)
    columns = {
        "time_s": np.maximum(forecast.edges_s[:-1], now_s),
        "end_s": forecast.edges_s[1:],
        **{name: getattr(plan, name).round(1) for name in ("pv_w", "load_w", "grid_w")},
        "import_price": forecast.import_price,
        "price_estimated": forecast.price_estimated,
        "soc": np.full(forecast.steps, np.nan) if soc is None else soc,
    }
    steps = {name: values[ahead].tolist() for name, values in columns.items()}
    courses = {name: _course(asset, forecast.steps)[ahead].tolist() for name, asset in plan.assets.items()}
    return steps | {"assets": courses, "breaches": [breach.message for breach in plan.breaches]}


def _course(asset: AssetPlan, steps: int) -> Floats:
    """The one series that says most about it: its charge, else its temperature, else its power."""
    for values, digits in ((asset.soc, 3), (asset.temperature_c, 2)):
        if values is not None:
            return values.round(digits)
    return (np.zeros(steps) + asset.pv_w + asset.load_w).round()


def _devices_json(daemon: Daemon) -> dict[str, Any]:
    devices = daemon.plant.health()
    counts, failing = Counter(d.link for d in devices), Counter(d.link for d in devices if d.problem)
    return {
        "links": [{"name": link, "count": count, "failing": failing[link]} for link, count in counts.items()],
        "silent": [[d.owner, d.role] for d in devices if d.problem],
    }


def _limits(daemon: Daemon) -> dict[str, dict[str, float]]:
    """By asset: its reserve, its comfort band, or when it is next planned to run."""
    site, plan, now_s = daemon.site, daemon.plan, daemon.clock.now()
    limits = {
        asset.name: {"soc_min": daemon.orders.soc_min(asset.name, now_s, storage.soc_min)}
        for asset in site.assets
        if (storage := asset.traits.storage)
    }
    if plan is None or (step := plan.step_at(now_s)) is None:
        return limits
    for name, climate in plan.forecast.climate.items():
        limits[name] = {"min_c": float(climate.min_c[step]), "max_c": float(climate.max_c[step])}
    for load in (asset for asset in site.assets if asset.traits.deferrable):
        runs = np.flatnonzero(plan.assets[load.name].setpoint_w[step:] > 1)
        if len(runs) and runs[0]:
            limits[load.name] = {"next_run_s": float(plan.forecast.edges_s[step + runs[0]])}
    return limits
