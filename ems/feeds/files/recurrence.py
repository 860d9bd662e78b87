"""Bounds on a calendar's recurrence rules, checked before any is expanded."""

import math
import re
from datetime import UTC, date, datetime, time
from typing import Any

from dateutil.rrule import rrulestr

from ems.errors import InputError
from ems.feeds.files.text import quoted
from ems.series import DAY_S

MAX_OCCURRENCES = 100_000
MAX_BARREN_RULES = 10
_PERIOD_DAYS = {"HOURLY": 1 / 24, "DAILY": 1, "WEEKLY": 7, "MONTHLY": 28, "YEARLY": 365}
_DAY_PARTS = ("BYDAY", "BYMONTHDAY", "BYYEARDAY", "BYWEEKNO", "BYMONTH")
_TIME_PARTS = ("BYHOUR", "BYMINUTE", "BYSECOND")


def rough_s(moment: date) -> float:
    """Within a day, whatever its zone."""
    clock = moment if isinstance(moment, datetime) else datetime.combine(moment, time())
    return clock.replace(tzinfo=UTC).timestamp()


def rules_of(event: Any) -> list[Any]:
    rules = event.get("RRULE", [])
    return rules if isinstance(rules, list) else [rules]


def check_zone_rules(text: str) -> None:
    """A zone's own rules are expanded while the calendar is parsed. Clocks change once a year each way."""
    in_zone = False
    for line in re.sub(r"\n+[ \t]", "", text).upper().split("\n"):
        if line.startswith(("BEGIN:VTIMEZONE", "END:VTIMEZONE")):
            in_zone = line.startswith("BEGIN")
        elif in_zone and line.startswith("RRULE"):
            busy = re.search(r"INTERVAL=[0-]|(BYHOUR|BYMINUTE|BYSECOND|BYMONTH|BYDAY)=[^;]*,", line)
            if busy or "FREQ=YEARLY" not in line:
                raise InputError(
                    f"a time zone has the rule {quoted(line)}, which is not yearly. Export it again."
                )


def _most_occurrences(rule: Any, start_s: float, end_s: float) -> float:
    """An upper bound. Each one from the rule's start is walked through, even before the window."""
    frequency, interval = rule.get("FREQ", [""])[0].upper(), rule.get("INTERVAL", [1])[0]
    if frequency not in _PERIOD_DAYS or interval < 1 or (frequency == "HOURLY" and "BYSETPOS" in rule):
        raise InputError(
            f"the rule {quoted(rule.to_ical().decode())} recurs more often than the limit of once an hour, "
            "or is not valid. Remove that event, or book one longer slot."
        )
    if "UNTIL" in rule:
        end_s = min(end_s, rough_s(rule["UNTIL"][0]) + DAY_S)
    periods = max(end_s - start_s, 0.0) / DAY_S / _PERIOD_DAYS[frequency] / interval + 1
    if frequency in ("HOURLY", "DAILY") or not any(part in rule for part in _DAY_PARTS):
        days = 1.0
    elif frequency == "WEEKLY" and "BYDAY" in rule:
        days = len(rule["BYDAY"])
    else:
        days = _PERIOD_DAYS[frequency] * 1.11
    a_day = math.prod(len(rule.get(part, [0])) for part in _TIME_PARTS)
    count = rule.get("COUNT", [0])[0]
    return min(periods * days * a_day, count if count > 0 else math.inf)


def _never_fires(rule: Any, start: date) -> bool:
    """As "30 February" does, which dateutil would look for until the year 9999. So start near that year."""
    parts = {key: values for key, values in rule.items() if key not in ("UNTIL", "COUNT")}
    if not parts.keys() & {*_DAY_PARTS, "BYSETPOS"}:
        return False
    if parts["FREQ"][0].upper() == "HOURLY":
        parts |= {"FREQ": ["DAILY"], "INTERVAL": [max(parts.get("INTERVAL", [1])[0] // 24, 1)]}
    # Dates and weekdays repeat every 400 years, and within a century every 28.
    late = next(
        year
        for year in range(9968, 9900, -1)
        if (year - start.year) % 4 == 0 and date(year, 3, 1).weekday() == date(start.year, 3, 1).weekday()
    )
    first = datetime.combine(date(late, start.month, start.day), time())
    try:
        return next(iter(rrulestr(type(rule)(parts).to_ical().decode(), dtstart=first)), None) is None
    except ValueError as error:
        # Its last week runs into the year 10000.
        if "10000" in str(error):
            return True
        raise


def bound_rules(events: list[Any], end_s: float) -> None:
    """Refuses rules that would take long to expand, and removes those that give no date."""
    total, barren = 0.0, 0
    for event in events:
        start = event["DTSTART"].dt
        for rule in rules_of(event):
            total += _most_occurrences(rule, rough_s(start), end_s)
            if total > MAX_OCCURRENCES:
                raise InputError(
                    f"its events recur past the limit of {MAX_OCCURRENCES:,} times, at the rule "
                    f"{quoted(rule.to_ical().decode())}. Give that rule a later start or an end."
                )
            if _never_fires(rule, start):
                event["RRULE"] = [other for other in rules_of(event) if other is not rule]
                if (barren := barren + 1) > MAX_BARREN_RULES:
                    raise InputError("too many of its rules never give a date. Export it again.")
        if "RRULE" in event and not rules_of(event):
            del event["RRULE"]
