"""Bounds on a calendar's recurrence rules, checked before any is expanded."""

import math
import re
from datetime import UTC, date, datetime, time
from typing import Any

from dateutil.rrule import rrulestr

from ems.errors import InputError
from ems.feeds.files.text import quoted
from ems.series import DAY_S

MAX_OCCURRENCES = 30_000
MAX_SINCE_START = 300_000  # A rule is walked from its first date, even long before the window.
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


def _days_per_period(rule: Any, frequency: str) -> float:
    if frequency not in ("WEEKLY", "MONTHLY", "YEARLY"):
        return 1
    if "BYSETPOS" in rule:
        return len(rule["BYSETPOS"])
    months = len(rule.get("BYMONTH", range(12))) if frequency == "YEARLY" else 1
    if "BYDAY" in rule:
        weeks = 1 if frequency == "WEEKLY" else 5
        return months * sum(weeks if day.isalpha() else 1 for day in rule["BYDAY"])
    if "BYMONTHDAY" in rule:
        return months * len(rule["BYMONTHDAY"])
    return len(rule.get("BYYEARDAY", rule.get("BYMONTH", [0]))) * (7 * len(rule.get("BYWEEKNO", [])) or 1)


def _most_occurrences(rule: Any, start_s: float, end_s: float) -> float:
    frequency, interval = rule.get("FREQ", [""])[0].upper(), rule.get("INTERVAL", [1])[0]
    if frequency not in _PERIOD_DAYS or interval < 1 or (frequency == "HOURLY" and "BYSETPOS" in rule):
        raise InputError(
            f"the rule {quoted(rule.to_ical().decode())} recurs more often than the limit of once an hour, "
            "or is not valid. Remove that event, or book one longer slot."
        )
    if "UNTIL" in rule:
        end_s = min(end_s, rough_s(rule["UNTIL"][0]) + DAY_S)
    periods = math.ceil(max(end_s - start_s, 0.0) / DAY_S / _PERIOD_DAYS[frequency] / interval)
    a_day = math.prod(len(rule.get(part, [0])) for part in _TIME_PARTS)
    count = rule.get("COUNT", [0])[0]
    return min(periods * _days_per_period(rule, frequency) * a_day, count if count > 0 else math.inf)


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


def _length_s(event: Any) -> float:
    if "DTEND" in event:
        return abs(rough_s(event["DTEND"].dt) - rough_s(event["DTSTART"].dt))
    return abs(event["DURATION"].dt.total_seconds()) if "DURATION" in event else 0.0


def bound_rules(events: list[Any], start_s: float, end_s: float) -> None:
    """Refuses rules that would take long to expand, and removes those that give no date."""
    inside, walked, barren = 0.0, 0.0, 0
    for event in events:
        start = event["DTSTART"].dt
        for rule in rules_of(event):
            inside += _most_occurrences(rule, max(rough_s(start), start_s - _length_s(event)), end_s)
            walked += _most_occurrences(rule, rough_s(start), end_s)
            if inside > MAX_OCCURRENCES or walked > MAX_SINCE_START:
                raise InputError(
                    f"at the rule {quoted(rule.to_ical().decode())}, its events recur past the limit of "
                    f"{MAX_OCCURRENCES:,} times in the period or {MAX_SINCE_START:,} since they began. "
                    "Ask for a shorter period, or give that rule a later start or an end."
                )
            if _never_fires(rule, start):
                event["RRULE"] = [other for other in rules_of(event) if other is not rule]
                if (barren := barren + 1) > MAX_BARREN_RULES:
                    raise InputError("too many of its rules never give a date. Export it again.")
        if "RRULE" in event and not rules_of(event):
            del event["RRULE"]
