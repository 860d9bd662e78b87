"""What each command does. One that raises `InputError` has changed nothing."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast, get_args

from ems.control.orders import ChargeBy, ForceOutlet, GiveEnergy, LimitImport, Mode, SetObjective, SetReserve
from ems.errors import InputError
from ems.series import DAY_S, HOUR_S
from ems.service.commands.call import PERIOD, Call, Reply
from ems.service.commands.everyday import away, battery, comfort, deadline
from ems.service.commands.targets import chargers
from ems.service.commands.views import overrides_json
from ems.site.schema import Objective

LIKELY_KW = 100
"""No building is limited to fewer watts than this, so kilowatts were probably meant."""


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
    target = call.target("force", "something that can be switched")
    state = call.fields.choice("state", ("on", "off", "auto"))
    if state == "auto":
        return call.remove(lambda old: isinstance(old, ForceOutlet) and old.target == target)
    return call.add(ForceOutlet(target=target, on=state == "on", **call.period(HOUR_S)))


def charge(call: Call) -> Reply:
    fields = call.fields
    target = call.target("charge", "something that charges by a time")
    if target in chargers(call.daemon.site):
        fields.allow("target", "energy_kwh", "by")
        energy_kwh, by_s = fields.number("energy_kwh", 0.1, 1000), fields.end_s("by", fields.now_s)
        call.remove(lambda old: isinstance(old, GiveEnergy) and old.target == target)
        return call.add(
            GiveEnergy(id=call.id, from_s=fields.now_s, until_s=by_s, target=target, energy_kwh=energy_kwh)
        )
    fields.allow("target", "soc", "by")
    soc, by_s = fields.number("soc", 0.05, 1), fields.end_s("by", fields.now_s)
    return call.add(ChargeBy(id=call.id, from_s=fields.now_s, until_s=by_s, target=target, soc=soc))


def reserve(call: Call) -> Reply:
    call.fields.allow("target", "soc", *PERIOD)
    asset = call.asset("reserve", "something that stores energy")
    storage = asset.traits.storage
    assert storage is not None
    soc = call.fields.number("soc", *storage.reserve_range)
    return call.add(SetReserve(target=asset.name, soc_min=soc, **call.period(DAY_S)))


def objective(call: Call) -> Reply:
    call.fields.allow("objective", *PERIOD)
    asked = cast(Objective, call.fields.choice("objective", get_args(Objective)))
    if asked == "co2" and call.daemon.site.grid.co2 is None:
        raise InputError("objective: 'co2' needs an intensity. Add `co2` to [grid] in the site file.")
    return call.add(SetObjective(objective=asked, **call.period(DAY_S)))


def limit(call: Call) -> Reply:
    call.fields.allow("import_w", *PERIOD)
    limit_w = call.fields.number("import_w", 0, 1e9)
    reply = call.add(LimitImport(limit_w=limit_w, **call.period(HOUR_S)))
    if 0 < limit_w < LIKELY_KW:
        hint = f"The limit is {limit_w:g} W. For {limit_w:g} kW, cancel it and give {1000 * limit_w:g}."
        reply["warning"] = f"{reply.get('warning', '')} {hint}".strip()
    return reply


def overrides(call: Call) -> Reply:
    call.fields.allow()
    return {"mode": call.daemon.orders.mode, "overrides": overrides_json(call.daemon)}


def cancel(call: Call) -> Reply:
    call.fields.allow("override")
    ids = [override.id for override in call.daemon.orders.overrides]
    asked = call.fields.choice("override", [*ids, "all"], "the id of an override")
    return call.remove(lambda old: asked in (old.id, "all"))


def acknowledge(call: Call) -> Reply:
    call.fields.allow("alarm")
    alarms = call.daemon.alarms
    asked = call.fields.choice("alarm", [*alarms.active, "all"], "the id of an active alarm")
    ids = list(alarms.active) if asked == "all" else [asked]
    return {"acknowledged": [alarm_id for alarm_id in ids if alarms.acknowledge(alarm_id)]}


ACTIONS: dict[str, Callable[[Call], Reply]] = {
    action.__name__: action
    for action in (
        *(replan, mode, force, charge, reserve, objective, limit),
        *(comfort, away, deadline, battery),
        *(overrides, cancel, acknowledge),
    )
}
