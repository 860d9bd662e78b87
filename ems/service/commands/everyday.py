"""The commands of everyday life: warmer or cooler, away, a later deadline, and charge or hold now."""

import math
from datetime import datetime

from ems.control.orders import Away, HoldTemperature, MoveDeadline, RunBattery
from ems.errors import InputError
from ems.series import DAY_S, HOUR_S
from ems.service.commands.call import PERIOD, Call, Reply
from ems.service.commands.targets import targets
from ems.site.asset import Comfort

LONGEST_AWAY_DAYS = 366
AWAY_MIN_C = 12.0


def comfort(call: Call) -> Reply:
    fields = call.fields
    fields.allow("target", "change_k", "temperature_c", *PERIOD)
    asset = call.asset("comfort", "something that is heated or cooled")
    limits = asset.traits.comfort
    assert limits is not None
    if ("change_k" in fields.given) == ("temperature_c" in fields.given):
        raise InputError("Give either 'change_k', such as 1 or -1, or 'temperature_c'.")
    if "temperature_c" in fields.given:
        held_c = fields.number("temperature_c", limits.lowest_c, limits.highest_c)
    else:
        held_c = fields.number("change_k", -10, 10) + _present_c(call, asset.name, limits)
        held_c = min(max(held_c, limits.lowest_c), limits.highest_c)
    return call.add(HoldTemperature(target=asset.name, temperature_c=held_c, **call.period(3 * HOUR_S)))


def _present_c(call: Call, name: str, limits: Comfort) -> float:
    """What a change counts from: the temperature that is held already, or else the measured one."""
    for override in reversed(call.daemon.orders.active(call.fields.now_s)):
        if isinstance(override, HoldTemperature) and override.target == name:
            return override.temperature_c
    record = call.daemon.record
    measured_c = next((v.temperature_c for v in record.assets if v.name == name), None) if record else None
    if measured_c is None:
        raise InputError(f"The temperature of {name} is not known just now. Check its thermometer.")
    return round(2 * measured_c) / 2


def away(call: Call) -> Reply:
    fields = call.fields
    fields.allow("min_c", *PERIOD)
    if not targets(call.daemon.site)["comfort"]:
        raise InputError("Being away changes only heating and cooling, and this site has none.")
    if not fields.given.keys() & {"until", "for"}:
        raise InputError("""'until' is missing. Say when you are back, such as "2026-01-09T17:00".""")
    fields.longest_days = LONGEST_AWAY_DAYS
    min_c = fields.number("min_c", 0, 30) if "min_c" in fields.given else AWAY_MIN_C
    return call.add(Away(min_c=min_c, **call.period(DAY_S)))


def deadline(call: Call) -> Reply:
    fields, site = call.fields, call.daemon.site
    fields.allow("target", "by")
    asset, now_s = call.asset("deadline", "something with a deadline"), fields.now_s
    window_s = call.daemon.orders.next_window_s(asset, site.tz, now_s)
    assert window_s is not None
    opens_s = window_s[0]
    by_s = fields.end_s("by", now_s if fields.is_duration("by") else max(opens_s, now_s))
    later_s = (opens for opens, _ in asset.windows_s(site.tz, opens_s, by_s) if opens > opens_s)
    if (next_opens_s := min(later_s, default=math.inf)) < by_s:
        opening = f"{datetime.fromtimestamp(next_opens_s, site.tz):%a %d %b %H:%M}"
        raise InputError(f"by: the next window of {asset.name} opens on {opening}. Give a time up to that.")
    if by_s <= opens_s:
        opening = f"{datetime.fromtimestamp(opens_s, site.tz):%a %d %b %H:%M}"
        raise InputError(f"by: {asset.name} may not start until {opening}. Give a later time.")
    call.remove(lambda old: isinstance(old, MoveDeadline) and old.target == asset.name)
    return call.add(MoveDeadline(id=call.id, from_s=now_s, until_s=by_s, target=asset.name, opens_s=opens_s))


def battery(call: Call) -> Reply:
    fields = call.fields
    fields.allow("target", "action", *PERIOD)
    name = call.asset("battery", "a battery").name
    action = fields.choice("action", ("charge", "hold", "auto"))
    if action == "auto":
        return call.remove(lambda old: isinstance(old, RunBattery) and old.target == name)
    return call.add(RunBattery(target=name, charge=action == "charge", **call.period(2 * HOUR_S)))
