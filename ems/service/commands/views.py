"""The daemon's state as operators see it."""

from dataclasses import asdict
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from ems.control.orders import (
    Away,
    ChargeBy,
    ForceOutlet,
    GiveEnergy,
    HoldTemperature,
    LimitImport,
    MoveDeadline,
    Override,
    RunBattery,
    SetObjective,
    SetReserve,
)
from ems.series import iso
from ems.service.commands.stored import command_of
from ems.service.daemon import Daemon

MOST_DEVICES_LISTED = 50
_DEADLINES = (ChargeBy, GiveEnergy, MoveDeadline)


def override_json(override: Override, zone: ZoneInfo, now_s: float) -> dict[str, Any]:
    """Its fields are named as in the command that made it."""
    fields: dict[str, Any]
    match override:
        case ForceOutlet(target=target, on=on):
            fields = {"target": target, "state": "on" if on else "off"}
            text = f"{target} is held {fields['state']}"
        case ChargeBy(target=target, soc=soc):
            fields, text = {"target": target, "soc": soc}, f"{target} is to reach {soc:.0%}"
        case GiveEnergy(target=target, energy_kwh=energy_kwh):
            fields, text = (
                {"target": target, "energy_kwh": energy_kwh},
                f"{target} is to give {energy_kwh:g} kWh",
            )
        case SetReserve(target=target, soc_min=soc):
            fields, text = {"target": target, "soc": soc}, f"The reserve of {target} is {soc:.0%}"
        case SetObjective(objective=objective):
            fields, text = {"objective": objective}, f"The objective is {objective}"
        case LimitImport(limit_w=limit_w):
            fields, text = {"import_w": limit_w}, f"Import is limited to {limit_w:.0f} W"
        case HoldTemperature(target=target, temperature_c=held_c):
            fields, text = {"target": target, "temperature_c": held_c}, f"{target} is kept at {held_c:g} °C"
        case Away(min_c=min_c):
            fields, text = {"min_c": min_c}, f"Away: nothing is heated above {min_c:g} °C"
        case MoveDeadline(target=target):
            fields, text = {"target": target}, f"{target} is to be done"
        case RunBattery(target=target, charge=charge):
            fields = {"target": target, "action": "charge" if charge else "hold"}
            text = f"{target} {'charges' if charge else 'holds its charge'}"
    start, end = (
        f"{datetime.fromtimestamp(s, zone):%a %d %b %H:%M}" for s in (override.from_s, override.until_s)
    )
    text += f" from {start}" * (override.from_s > now_s)
    return {
        "id": override.id,
        "command": command_of(override),
        **fields,
        "from": iso(override.from_s, zone),
        "until": iso(override.until_s, zone),
        "text": f"{text} {'by' if isinstance(override, _DEADLINES) else 'until'} {end}",
    }


def overrides_json(daemon: Daemon) -> list[dict[str, Any]]:
    return [override_json(each, daemon.site.tz, daemon.now_s()) for each in daemon.orders.overrides]


def alarms_json(daemon: Daemon) -> list[dict[str, Any]]:
    return [
        {
            "id": a.id,
            "message": a.message,
            "since": iso(a.since_s, daemon.site.tz),
            "acknowledged": a.acknowledged,
        }
        for a in daemon.alarms.active.values()
    ]


def _devices_json(daemon: Daemon) -> dict[str, Any]:
    devices = daemon.plant.health()
    failing = [device for device in devices if device.problem]
    problems = [
        {"owner": d.owner, "role": d.role, "link": d.link, "problem": d.problem}
        | {"last_seen": None if d.last_seen_s is None else iso(d.last_seen_s, daemon.site.tz)}
        for d in failing[:MOST_DEVICES_LISTED]
    ]
    return {"count": len(devices), "failing": len(failing), "problems": problems}


def state_json(daemon: Daemon) -> dict[str, Any]:
    """The latest cycle's record, if there has been one, with the orders and the health as they are now."""
    return (daemon.record.to_json(daemon.site.tz) if daemon.record else {}) | standing_json(daemon)


def standing_json(daemon: Daemon) -> dict[str, Any]:
    """The part of the state that is not in a cycle's record."""
    site, orders = daemon.site, daemon.orders
    return {
        "site": site.name,
        "currency": site.site.currency,
        "dry_run": daemon.dry_run,
        "generated": list(daemon.inputs.generated),
        "cycles": daemon.cycles,
        "mode": orders.mode,
        "objective": orders.objective(daemon.now_s(), site.control.objective),
        "overrides": overrides_json(daemon),
        "alarm_count": len(daemon.alarms.active),
        "forecast_skill": {name: asdict(skill) for name, skill in daemon.forecaster.skill().items()},
        "devices": _devices_json(daemon),
    }
