"""`/api/v1/plan`: the last day, and the plan, as columns for a chart and as slots for a table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ems.planning.plan import AssetPlan, Plan
from ems.series import DAY_S, HOUR_S, Floats, Series, iso, utc_offset_s
from ems.service.daemon import Daemon
from ems.service.history import History
from ems.service.history.accounts import overall_soc
from ems.service.history.browse import cycle_series
from ems.service.history.rows import CycleRow
from ems.service.web import extensions
from ems.site import Site
from ems.site.asset import Traits

PAST_S, AHEAD_S = DAY_S, 2 * DAY_S
FLOWS = ("pv_w", "load_w", "storage_w", "grid_w")
# An asset that is planned at less than this share of its rating over a slot is not worth a mention.
MENTIONED_SHARE = 0.01


def plan_json(daemon: Daemon, history: History, slot_minutes: int) -> dict[str, Any]:
    site, now_s, plan = daemon.site, daemon.clock.now(), daemon.plan
    if plan and (plan.step_at(now_s) is None or daemon.orders.mode == "safe"):
        plan = None
    slots = _slots(plan, site, now_s, 60.0 * slot_minutes) if plan else []
    return {
        "now": iso(now_s, site.tz),
        "past": cycle_series(recent_rows(history, now_s), site.step_s, now_s),
        "steps": plan and steps_json(daemon, plan, now_s),
        "slots": slots,
        "cost": sum(slot["cost"] for slot in slots),
        "breaches": [breach.message for breach in plan.breaches] if plan else [],
    }


def recent_rows(history: History, now_s: float) -> list[CycleRow]:
    rows = (row for row in history.recent if now_s - PAST_S <= row.time_s <= now_s + 1)
    return sorted(rows, key=lambda row: row.time_s)


def steps_json(daemon: Daemon, plan: Plan, now_s: float) -> dict[str, Any]:
    forecast = plan.forecast
    soc = overall_soc(daemon.site, {name: asset.soc for name, asset in plan.assets.items()})
    ahead = (forecast.edges_s[1:] > now_s) & (forecast.edges_s[:-1] < now_s + AHEAD_S)
    columns = {
        "start_s": np.maximum(forecast.edges_s[:-1], now_s),
        "end_s": forecast.edges_s[1:],
        **{name: getattr(plan, name).round(1) for name in FLOWS},
        "import_price": forecast.import_price,
        "price_estimated": forecast.price_estimated,
        "soc": np.full(forecast.steps, np.nan) if soc is None else soc,
    }
    courses = {name: _course(asset, forecast.steps) for name, asset in plan.assets.items()}
    bands = (band for give in extensions.PLAN_BANDS for band in give(daemon, plan))
    return {name: values[ahead].tolist() for name, values in columns.items()} | {
        "assets": {name: {key: values[ahead].tolist()} for name, (key, values) in courses.items()},
        "bands": [
            band._asdict() | {key: getattr(band, key)[ahead].round().tolist() for key in ("low_w", "high_w")}
            for band in bands
        ],
    }


def _course(asset: AssetPlan, steps: int) -> tuple[str, Floats]:
    """The one series that says most about it: its charge, else its temperature, else its power."""
    if asset.soc is not None:
        return "soc", asset.soc.round(3)
    if asset.temperature_c is not None:
        return "temperature_c", asset.temperature_c.round(2)
    return "power_w", (np.zeros(steps) + asset.pv_w + asset.load_w).round()


def _slots(plan: Plan, site: Site, now_s: float, slot_s: float) -> list[dict[str, Any]]:
    """They fall on the local clock, and the first starts now."""
    forecast = plan.forecast
    end_s = min(float(forecast.edges_s[-1]), now_s + AHEAD_S)
    first_s = now_s - (now_s + float(utc_offset_s(np.array([now_s]), site.tz)[0])) % DAY_S % slot_s
    edges_s = np.unique(np.clip(np.arange(first_s, end_s + slot_s, slot_s), now_s, end_s))

    def means(values: Any) -> Floats:
        return Series.on_edges(forecast.edges_s, np.zeros(forecast.steps) + values).mean_over(edges_s)

    costs = plan.billing.copy().add_steps(
        forecast.edges_s, plan.grid_w, forecast.import_price, forecast.export_price
    )
    times = [iso(edge_s, site.tz) for edge_s in edges_s]
    columns = {
        "start": times[:-1],
        "end": times[1:],
        **{name: means(getattr(forecast, name)).tolist() for name in ("import_price", "export_price")},
        "price_estimated": (means(forecast.price_estimated) > 0).tolist(),
        **{name: means(getattr(plan, name)).round(1).tolist() for name in FLOWS},
        "cost": (means(costs / forecast.hours) * np.diff(edges_s) / HOUR_S).tolist(),
    }
    slots = [dict(zip(columns, row, strict=True), actions=[]) for row in zip(*columns.values(), strict=True)]
    for asset in site.assets:
        planned, traits = plan.assets[asset.name], asset.traits
        states = {
            key: np.interp(edges_s[1:], forecast.edges_s[1:], values).round(3)
            for key in ("soc", "temperature_c")
            if (values := getattr(planned, key)) is not None
        }
        least_w = max(1.0, MENTIONED_SHARE * traits.rating_w)
        for action, power_w in _actions(planned, traits, forecast.pv_w.get(asset.name)):
            for index, mean_w in enumerate(means(power_w).tolist()):
                if mean_w >= least_w:
                    reached = {key: float(values[index]) for key, values in states.items()}
                    slots[index]["actions"].append(
                        {"name": asset.name, "action": action, "power_w": round(mean_w), **reached}
                    )
    return slots


def _actions(planned: AssetPlan, traits: Traits, available_w: Floats | None) -> Iterator[tuple[str, Any]]:
    """Each thing that the asset can be planned to do, with its power in each step. Opposites are netted."""
    if traits.produces and available_w is not None:
        yield "curtail", available_w - planned.pv_w
    elif traits.storage:
        yield "charge", planned.storage_w
        yield "discharge", -planned.storage_w
    elif traits.comfort:
        yield "heat", planned.setpoint_w
        yield "cool", -planned.setpoint_w
    elif traits.controlled:
        yield "run", planned.load_w
