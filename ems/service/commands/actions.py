"""What each command does. One that raises `InputError` has changed nothing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast, get_args

from ems.control.orders import (
    ChargeBy,
    ForceOutlet,
    LimitImport,
    Mode,
    Orders,
    Override,
    SetObjective,
    SetReserve,
)
from ems.errors import InputError
from ems.series import DAY_S, HOUR_S
from ems.service.commands.parsing import Fields
from ems.service.commands.views import override_json, overrides_json
from ems.service.daemon import Daemon
from ems.site import Site
from ems.site.schema import Objective

MOST_OVERRIDES = 200
PERIOD = ("from", "until", "for")
Reply = dict[str, Any]


@dataclass(frozen=True)
class Request:
    daemon: Daemon
    fields: Fields
    id: str
    """It becomes the id of the override that the command makes."""

    def period(self, default_s: float) -> dict[str, Any]:
        from_s, until_s = self.fields.period_s(default_s)
        return {"id": self.id, "from_s": from_s, "until_s": until_s}

    def target(self, names: Sequence[str], what: str) -> str:
        """It may be left out where there is only one."""
        if len(names) == 1 and "target" not in self.fields.given:
            return names[0]
        return self.fields.choice("target", names, what)


def outlet_names(site: Site) -> list[str]:
    """All that can be forced on or off."""
    assets = site.fleet + site.zone + site.shiftable + tuple(load for load in site.load if load.sheddable)
    return [asset.name for asset in assets] + [name for fleet in site.fleet for name in fleet.laptop_names]


def fitted(orders: Orders, site: Site) -> Orders:
    """Without the overrides that were made for an earlier site file, and make no sense for this one."""
    fleets = {fleet.name for fleet in site.fleet}
    targets: dict[type, set[str]] = {
        ForceOutlet: set(outlet_names(site)),
        ChargeBy: fleets,
        SetReserve: fleets | {battery.name for battery in site.battery},
    }

    def fits(override: Override) -> bool:
        if isinstance(override, ForceOutlet | ChargeBy | SetReserve):
            return override.target in targets[type(override)]
        return not (isinstance(override, SetObjective) and override.objective == "co2" and not site.grid.co2)

    return replace(orders, overrides=tuple(filter(fits, orders.overrides)))


def _hides(new: Override, old: Override, now_s: float) -> bool:
    """Whether the old one would never apply again. Limits and deadlines add up, and so hide none."""
    return (
        type(new) is type(old)
        and not isinstance(new, LimitImport | ChargeBy)
        and getattr(new, "target", None) == getattr(old, "target", None)
        and new.from_s <= max(old.from_s, now_s)
        and new.until_s >= old.until_s
    )


def _add(request: Request, new: Override) -> Reply:
    daemon, now_s = request.daemon, request.fields.now_s
    kept = [old for old in daemon.orders.overrides if old.id != new.id and not _hides(new, old, now_s)]
    if len(kept) >= MOST_OVERRIDES:
        raise InputError(f"There are {MOST_OVERRIDES} overrides already. Cancel some, or name a whole fleet.")
    daemon.set_orders(replace(daemon.orders, overrides=(*kept, new)))
    reply: Reply = {"override": override_json(new, daemon.site.tz, now_s)}
    if daemon.orders.mode == "safe":
        reply["warning"] = "The mode is safe, so this waits until it is auto again."
    return reply


def _remove(daemon: Daemon, unwanted: Callable[[Override], bool]) -> Reply:
    orders = daemon.orders
    daemon.set_orders(replace(orders, overrides=tuple(o for o in orders.overrides if not unwanted(o))))
    return {"cancelled": [override.id for override in orders.overrides if unwanted(override)]}


def replan(request: Request) -> Reply:
    request.fields.allow()
    request.daemon.replan()
    return {}


def mode(request: Request) -> Reply:
    request.fields.allow("mode")
    asked = cast(Mode, request.fields.choice("mode", get_args(Mode)))
    request.daemon.set_orders(replace(request.daemon.orders, mode=asked))
    return {}


def force(request: Request) -> Reply:
    request.fields.allow("target", "state", *PERIOD)
    target = request.target(outlet_names(request.daemon.site), "something that can be switched")
    state = request.fields.choice("state", ("on", "off", "auto"))
    if state == "auto":
        return _remove(request.daemon, lambda old: isinstance(old, ForceOutlet) and old.target == target)
    return _add(request, ForceOutlet(target=target, on=state == "on", **request.period(HOUR_S)))


def charge(request: Request) -> Reply:
    fields = request.fields
    fields.allow("target", "soc", "by")
    target = request.target([fleet.name for fleet in request.daemon.site.fleet], "a fleet")
    soc, by_s = fields.number("soc", 0.05, 1), fields.end_s("by", fields.now_s)
    return _add(request, ChargeBy(id=request.id, from_s=fields.now_s, until_s=by_s, target=target, soc=soc))


def reserve(request: Request) -> Reply:
    request.fields.allow("target", "soc", *PERIOD)
    site = request.daemon.site
    ranges = {fleet.name: (0.05, 0.95) for fleet in site.fleet}
    ranges |= {battery.name: (0.0, battery.soc_max) for battery in site.battery}
    target = request.target(list(ranges), "a fleet or a battery")
    soc = request.fields.number("soc", *ranges[target])
    return _add(request, SetReserve(target=target, soc_min=soc, **request.period(DAY_S)))


def objective(request: Request) -> Reply:
    request.fields.allow("objective", *PERIOD)
    asked = cast(Objective, request.fields.choice("objective", get_args(Objective)))
    if asked == "co2" and request.daemon.site.grid.co2 is None:
        raise InputError("objective: 'co2' needs an intensity. Add `co2` to [grid] in the site file.")
    return _add(request, SetObjective(objective=asked, **request.period(DAY_S)))


def limit(request: Request) -> Reply:
    request.fields.allow("import_w", *PERIOD)
    limit_w = request.fields.number("import_w", 0, 1e9)
    return _add(request, LimitImport(limit_w=limit_w, **request.period(HOUR_S)))


def overrides(request: Request) -> Reply:
    request.fields.allow()
    return {"mode": request.daemon.orders.mode, "overrides": overrides_json(request.daemon)}


def cancel(request: Request) -> Reply:
    request.fields.allow("override")
    ids = [override.id for override in request.daemon.orders.overrides]
    asked = request.fields.choice("override", [*ids, "all"], "the id of an override")
    return _remove(request.daemon, lambda old: old.id == asked or asked not in ids)


def acknowledge(request: Request) -> Reply:
    request.fields.allow("alarm")
    alarms = request.daemon.alarms
    asked = request.fields.choice("alarm", [*alarms.active, "all"], "the id of an active alarm")
    ids = list(alarms.active) if asked == "all" else [asked]
    return {"acknowledged": [alarm_id for alarm_id in ids if alarms.acknowledge(alarm_id)]}


ACTIONS: dict[str, Callable[[Request], Reply]] = {
    action.__name__: action
    for action in (replan, mode, force, charge, reserve, objective, limit, overrides, cancel, acknowledge)
}
