"""iCalendar timetables, with their recurrences and exceptions expanded."""

import re
import warnings
from datetime import UTC, date, datetime, time, tzinfo
from typing import Any

import recurring_ical_events
from icalendar import Calendar

from ems.errors import InputError
from ems.feeds.files.bookings import STUDENTS
from ems.feeds.files.contents import Contents, Notes, Options
from ems.feeds.files.recurrence import bound_rules, check_zone_rules, rough_s, rules_of
from ems.feeds.files.rooms import locations_of
from ems.feeds.files.text import fold, quoted
from ems.feeds.files.zones import choose_zone, shown, zone_in, zone_named
from ems.models.classroom import Booking
from ems.series import DAY_S

MAX_EVENTS = 20_000
MAX_VALUES = 400_000
YEAR_S = 366 * DAY_S
_LATEST_S = 7e9  # In the year 2191.
_TIMING = ("DTSTART", "DTEND", "DURATION", "RRULE", "RDATE", "EXDATE", "RECURRENCE-ID")
# "Year 2 students" is not a head count, so the number must stand apart.
_HEAD_COUNT = re.compile(
    rf"\b(?:{STUDENTS}) ?[:=] ?(\d{{1,4}})\b|(?:^|[(,:]|- ) ?(\d{{1,4}}) (?:{STUDENTS})\b"
)


def _label(event: Any) -> str:
    return f"the event {quoted(event.get('SUMMARY') or event.get('UID', ''))}"


def _parse(text: str) -> Any:
    upper = text.upper()
    if upper.count("BEGIN:VEVENT") > MAX_EVENTS or text.count("\n") + text.count(",") > MAX_VALUES:
        raise InputError(
            f"it is past the limit of {MAX_EVENTS:,} events or {MAX_VALUES:,} values. Export fewer rooms."
        )
    if upper.count("BEGIN:VCALENDAR") > upper.count("END:VCALENDAR"):
        raise InputError("this calendar is cut short: END:VCALENDAR is missing. Fetch or export it again.")
    check_zone_rules(text)
    # A line that is not folded onto the next one has no use for spaces at its end.
    text = re.sub(r"(?<![ \t])[ \t]+$(?!\n[ \t]+\S)", "", text, flags=re.M)
    calendar, *others = Calendar.from_ical(text.encode(), multiple=True)
    calendar.subcomponents += [component for other in others for component in other.subcomponents]
    return calendar


def _events(calendar: Any) -> list[Any]:
    """A damaged time is an error, because a lost booking would leave a class unprepared."""
    events = calendar.walk("VEVENT")
    for index, event in enumerate(events):
        broken = [name for name, _ in event.errors if name in _TIMING]
        if broken or "DTSTART" not in event:
            raise InputError(
                f"{_label(event)} has no valid {(broken or ['DTSTART'])[0]}. Correct or remove it."
            )
        event.setdefault("UID", f"event-{index}")
    return events


def _zone(calendar: Any, events: list[Any], options: Options, notes: Notes) -> tzinfo:
    """For all-day events and times that state no zone."""
    starts = [event["DTSTART"] for event in events]
    floating = [start for start in starts if not getattr(start.dt, "tzinfo", None)]
    if unknown := [
        start.params["TZID"]
        for start in floating
        if "TZID" in start.params and isinstance(start.dt, datetime)
    ]:
        notes.warnings.append(
            f"The time zone {quoted(unknown[0])} is not known, so its times are taken as local."
        )
    zones = [start.dt.tzinfo for start in starts if "TZID" in start.params and isinstance(start.dt, datetime)]
    own = zone_in(str(calendar.get("X-WR-TIMEZONE", ""))) or next(filter(None, zones), None)
    if not floating:
        return own or zone_named(options.default_timezone)
    if own and not options.timezone and options.use is None:
        notes.assumed.append(f"All-day events and times with no zone are in {own}, like the rest.")
        return own
    return choose_zone(None, None, options, notes)


def _window_s(events: list[Any], options: Options, notes: Notes) -> tuple[float, float]:
    """Without a given end, every event is reached, and a rule that has none runs for a year more."""
    starts_s = [rough_s(event["DTSTART"].dt) for event in events]
    start_s = max(min(starts_s) - 2 * DAY_S, -2e9) if options.start_s is None else options.start_s
    if options.end_s is not None:
        return start_s, options.end_s
    latest_s = min(max(*starts_s, start_s), _LATEST_S)
    rules = [rule for event in events for rule in rules_of(event)]
    untils_s = [rough_s(rule["UNTIL"][0]) for rule in rules if "UNTIL" in rule]
    endless = any("UNTIL" not in rule and "COUNT" not in rule for rule in rules)
    endless |= any(not 0 < rule.get("COUNT", [1])[0] <= 1000 for rule in rules)
    if not endless and max(untils_s, default=0.0) < latest_s + 5 * YEAR_S:
        return start_s, _LATEST_S
    end_s = (latest_s + YEAR_S) // DAY_S * DAY_S
    notes.warnings.append(
        f"Some events recur without a near end, so they are clipped at {shown(end_s)}. Set --to."
    )
    return start_s, end_s


def _instant_s(moment: date, zone: tzinfo) -> float:
    clock = moment if isinstance(moment, datetime) else datetime.combine(moment, time())
    return (clock if clock.tzinfo else clock.replace(tzinfo=zone)).timestamp()


def _students(event: Any) -> int | None:
    if (given := str(event.get("X-STUDENTS", "")).strip()).isdecimal():
        return int(given)
    for line in f"{event.get('SUMMARY', '')}\n{event.get('DESCRIPTION', '')}"[:5000].splitlines():
        if match := _HEAD_COUNT.search(fold(line)):
            return int(match[1] or match[2])
    return None


def _location(event: Any) -> str:
    given = event.get("LOCATION", "")
    return ",".join(map(str, given)) if isinstance(given, list) else str(given).strip()


def _bookings(
    calendar: Any, events: list[Any], zone: tzinfo, options: Options, notes: Notes
) -> list[Booking]:
    locations = locations_of(options.room, map(_location, events))
    # An event that is never in the room needs no expanding. Its moved instances share its UID.
    wanted = {str(event["UID"]) for event in events if _location(event) in locations}
    events = [event for event in events if str(event["UID"]) in wanted]
    calendar.subcomponents = events
    start_s, end_s = _window_s(events, options, notes)
    bound_rules(events, start_s, end_s)
    margins = (datetime.fromtimestamp(time_s, UTC) for time_s in (start_s - DAY_S, end_s + DAY_S))
    found = (
        Booking(
            _instant_s(event["DTSTART"].dt, zone),
            _instant_s(event["DTEND"].dt, zone),
            _location(event),
            _students(event),
        )
        for event in recurring_ical_events.of(calendar).between(*margins)
        if str(event.get("STATUS", "")).upper() != "CANCELLED" and _location(event) in locations
    )
    inside = (b for b in found if b.start_s < end_s and (b.end_s > start_s or b.start_s == start_s))
    return sorted(inside, key=lambda booking: (booking.start_s, booking.end_s, booking.location))


def read_ical(text: str, options: Options) -> Contents:
    notes = Notes()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="icalendar")
            calendar = _parse(text)
            events = _events(calendar)
            zone = _zone(calendar, events, options, notes)
            bookings = _bookings(calendar, events, zone, options, notes) if events else []
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as error:
        # The libraries report a malformed calendar in all these ways.
        raise InputError(f"it is not a valid calendar ({quoted(error, 200)}). Export it again.") from None
    if not events:
        notes.warnings.append("The calendar has no events.")
    assumed, warned = tuple(notes.assumed), tuple(notes.warnings)
    return Contents(
        "calendar", "iCalendar", bookings=tuple(bookings), zone=zone, assumed=assumed, warnings=warned
    )
