"""`/api/state`, which the page of release 0.1 read. It is kept for scripts that came to rely on it."""

from typing import Any

from ems.service.daemon import Daemon
from ems.service.history import History
from ems.service.history.sums import METERS, Sums
from ems.service.web.plan import recent_rows, steps_json
from ems.service.web.status import asset_limits, status_json

PAST_COLUMNS = ("time_s", "pv_w", "load_w", "grid_w", "planned_grid_w", "import_price", "soc")


def state_with_page(daemon: Daemon, history: History) -> dict[str, Any]:
    status, now_s, site = status_json(daemon, history), daemon.clock.now(), daemon.site
    past = recent_rows(history, now_s)
    page = {
        **{key: status[key] for key in ("speed", "step_s", "timezone", "simulated", "status", "links")},
        "now_s": now_s,
        "switchable": status["targets"]["force"],
        "limits": {asset.name: asset_limits(daemon, asset, now_s) for asset in site.assets},
        "decided_w": {asset["name"]: _drawn_w(asset) for asset in status["assets"]},
        "tanks": [a.name for a in site.assets if (comfort := a.traits.comfort) and not comfort.is_room],
        "silent": [[owner, role] for owner, roles in status["silent"].items() for role in roles],
        "past": {column: [getattr(row, column) for row in past] for column in PAST_COLUMNS},
        "plan": None,
        "today": _sums(history.totals.over(1, now_s)),
        "month": _sums(history.totals.over(30, now_s)),
    }
    if plan := daemon.plan:
        steps = steps_json(daemon, plan, now_s)
        courses = {name: next(iter(course.values())) for name, course in steps["assets"].items()}
        breaches = [breach.message for breach in plan.breaches]
        page["plan"] = steps | {"time_s": steps["start_s"], "assets": courses, "breaches": breaches}
        for asset in site.assets:
            powers_w = courses[asset.name] if asset.traits.deferrable else []
            if step := next((step for step, power_w in enumerate(powers_w) if power_w > 1), None):
                page["limits"][asset.name]["next_run_s"] = steps["start_s"][step]
    return status | {"page": page}


def _drawn_w(asset: dict[str, Any]) -> float:
    return float(asset["decided_w"] or 0.0) * (-1 if asset["traits"]["produces"] else 1)


def _sums(sums: Sums) -> dict[str, float]:
    named = {key: sums.get(key, 0) for key in (*METERS, "cost", "stored_change_kwh", "days")}
    return named | {"plain_cost": sums.get("uncontrolled_cost", 0)}
