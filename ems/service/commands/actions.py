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
from ems.site.asset import Storage
from ems.site.schema import Objective

MOST_OVERRIDES = 200
PERIOD = ("from", "until", "for")
Reply = dict[str, Any]


@dataclass(frozen=True)
class Call:
    """One command, on its way to its action."""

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
    assets = [asset for asset in site.assets if asset.traits.switchable]
    return [asset.name for asset in assets] + [name for asset in assets for name in asset.traits.members]


def stores(site: Site) -> dict[str, Storage]:
    return {asset.name: storage for asset in site.assets if (storage := asset.traits.storage)}


def deadline_names(site: Site) -> list[str]:
    """All that can be asked for a charge by a time."""
    return [name for name, storage in stores(site).items() if storage.takes_deadline]


def fitted(orders: Orders, site: Site) -> Orders:
    """Without the overrides that were made for an earlier site file, and make no sense for this one."""
    targets: dict[type, set[str]] = {
        ForceOutlet: set(outlet_names(site)),
        ChargeBy: set(deadline_names(site)),
        SetReserve: set(stores(site)),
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


def _add(call: Call, new: Override) -> Reply:
    daemon, now_s = call.daemon, call.fields.now_s
    kept = [old for old in daemon.orders.overrides if old.id != new.id and not _hides(new, old, now_s)]
    if len(kept) >= MOST_OVERRIDES:
        raise InputError(f"There are {MOST_OVERRIDES} overrides already. Cancel some, or name a whole asset.")
    daemon.set_orders(replace(daemon.orders, overrides=(*kept, new)))
    reply: Reply = {"override": override_json(new, daemon.site.tz, now_s)}
    if daemon.orders.mode == "safe":
        reply["warning"] = "The mode is safe, so this waits until it is auto again."
    return reply


def _remove(daemon: Daemon, unwanted: Callable[[Override], bool]) -> Reply:
    orders = daemon.orders
    daemon.set_orders(replace(orders, overrides=tuple(o for o in orders.overrides if not unwanted(o))))
    return {"cancelled": [override.id for override in orders.overrides if unwanted(override)]}


def replan(call: Call) -> Reply:
    call.fields.allow()
    call.daemon.replan()
    return {}


def mode(call: Call) -> Reply:
    call.fields.allow("mode")
    asked = cast(Mode, call.fields.choice("mode", get_args(Mode)))
    call.daemon.set_orders(replace(call.daemon.orders, mode=asked))
    return {}


def force(call: Call) -> Reply:
    call.fields.allow("target", "state", *PERIOD)
    target = call.target(outlet_names(call.daemon.site), "something that can be switched")
    state = call.fields.choice("state", ("on", "off", "auto"))
    if state == "auto":
        return _remove(call.daemon, lambda old: isinstance(old, ForceOutlet) and old.target == target)
    return _add(call, ForceOutlet(target=target, on=state == "on", **call.period(HOUR_S)))


def charge(call: Call) -> Reply:
    fields = call.fields
    fields.allow("target", "soc", "by")
    target = call.target(deadline_names(call.daemon.site), "something that charges by a time")
    soc, by_s = fields.number("soc", 0.05, 1), fields.end_s("by", fields.now_s)
    return _add(call, ChargeBy(id=call.id, from_s=fields.now_s, until_s=by_s, target=target, soc=soc))


def reserve(call: Call) -> Reply:
    call.fields.allow("target", "soc", *PERIOD)
    ranges = {name: storage.reserve_range for name, storage in stores(call.daemon.site).items()}
    target = call.target(list(ranges), "something that stores energy")
    soc = call.fields.number("soc", *ranges[target])
    return _add(call, SetReserve(target=target, soc_min=soc, **call.period(DAY_S)))


def objective(call: Call) -> Reply:
    call.fields.allow("objective", *PERIOD)
    asked = cast(Objective, call.fields.choice("objective", get_args(Objective)))
    if asked == "co2" and call.daemon.site.grid.co2 is None:
        raise InputError("objective: 'co2' needs an intensity. Add `co2` to [grid] in the site file.")
    return _add(call, SetObjective(objective=asked, **call.period(DAY_S)))


def limit(call: Call) -> Reply:
    call.fields.allow("import_w", *PERIOD)
    limit_w = call.fields.number("import_w", 0, 1e9)
    return _add(call, LimitImport(limit_w=limit_w, **call.period(HOUR_S)))


def overrides(call: Call) -> Reply:
    call.fields.allow()
    return {"mode": call.daemon.orders.mode, "overrides": overrides_json(call.daemon)}


def cancel(call: Call) -> Reply:
    call.fields.allow("override")
    ids = [override.id for override in call.daemon.orders.overrides]
    asked = call.fields.choice("override", [*ids, "all"], "the id of an override")
    return _remove(call.daemon, lambda old: old.id == asked or asked not in ids)


def acknowledge(call: Call) -> Reply:
    call.fields.allow("alarm")
    alarms = call.daemon.alarms
    asked = call.fields.choice("alarm", [*alarms.active, "all"], "the id of an active alarm")
    ids = list(alarms.active) if asked == "all" else [asked]
    return {"acknowledged": [alarm_id for alarm_id in ids if alarms.acknowledge(alarm_id)]}


ACTIONS: dict[str, Callable[[Call], Reply]] = {
    action.__name__: action
    for action in (replan, mode, force, charge, reserve, objective, limit, overrides, cancel, acknowledge)
}
