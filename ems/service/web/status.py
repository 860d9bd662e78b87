"""`/api/v1/status`: the building now. It comes from memory, never from the disk."""

from collections import Counter, defaultdict
from typing import Any

from ems.series import iso
from ems.service.commands import alarms_json
from ems.service.commands.targets import targets
from ems.service.commands.views import standing_json
from ems.service.daemon import Daemon
from ems.service.history import History
from ems.service.history.sums import sums_json
from ems.service.history.totals import MONTH
from ems.service.web import extensions
from ems.service.web.monitoring import control_status
from ems.site.asset import Asset, Traits

API_VERSION = 1


def status_json(daemon: Daemon, history: History) -> dict[str, Any]:
    site, now_s, record = daemon.site, daemon.clock.now(), daemon.record_now()
    state = record.to_json(site.tz) if record else {"time": None, "assets": []}
    assets = {asset.name: asset for asset in site.assets}
    for shown in state["assets"]:
        shown |= _asset_json(daemon, assets[shown["name"]], now_s)
    return {
        "api_version": API_VERSION,
        "now": iso(now_s, site.tz),
        "timezone": site.tz.key,
        "step_s": site.step_s,
        "speed": daemon.clock.speed,
        "simulated": getattr(daemon.plant, "simulated", False),
        "status": control_status(daemon),
        "planned": history.plans,
        **state,
        **standing_json(daemon),
        **_devices_json(daemon),
        "alarms": alarms_json(daemon),
        "targets": targets(site),
        "totals": _totals_json(history, now_s),
        "saving_method": history.accounts.uncontrolled.method,
    }


def _totals_json(history: History, now_s: float) -> dict[str, Any]:
    totals = history.totals
    today = totals.day_of(now_s)
    periods = {"today": today, "month": today[:MONTH], "lifetime": "all"}
    shown = {name: sums_json(period, totals.of(period)) for name, period in periods.items()}
    shown["lifetime"]["first_day"] = totals.first_day
    return shown


def _traits_json(traits: Traits) -> dict[str, Any]:
    named = ("label", "colour", "produces", "bidirectional", "controlled", "has_temperature")
    return {key: getattr(traits, key) for key in named} | {
        "stores": traits.storage is not None,
        "is_room": bool(traits.comfort and traits.comfort.is_room),
    }


def asset_limits(daemon: Daemon, asset: Asset, now_s: float) -> dict[str, float]:
    """Its reserve and its comfort band, with any override."""
    limits, context = {}, daemon.cycle.context
    if storage := asset.traits.storage:
        limits["soc_min"] = daemon.orders.soc_min(asset.name, now_s, storage.soc_min)
    if context and (climate := context.forecast.climate.get(asset.name)):
        limits |= {"min_c": float(climate.min_c[context.row]), "max_c": float(climate.max_c[context.row])}
    return limits


def _asset_json(daemon: Daemon, asset: Asset, now_s: float) -> dict[str, Any]:
    facts = (fact for give in extensions.ASSET_FACTS for fact in give(daemon, asset).items())
    shown: dict[str, Any] = {
        "traits": _traits_json(asset.traits),
        "facts": [{"label": label, "text": text} for label, text in facts],
        **asset_limits(daemon, asset, now_s),
    }
    if window_s := daemon.orders.next_window_s(asset, daemon.site.tz, now_s):
        shown["deadline"] = iso(window_s[1], daemon.site.tz)
    for give_fields in extensions.ASSET_FIELDS:
        shown |= give_fields(daemon, asset)
    return shown


def _devices_json(daemon: Daemon) -> dict[str, Any]:
    devices, silent = daemon.plant.health(), defaultdict(list)
    counts, failing = Counter(d.link for d in devices), Counter(d.link for d in devices if d.problem)
    for device in devices:
        if device.problem:
            silent[device.owner].append(device.role)
    links = [{"name": link, "count": count, "failing": failing[link]} for link, count in counts.items()]
    return {"links": links, "silent": dict(silent)}
