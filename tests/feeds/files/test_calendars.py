import pytest

from ems.errors import InputError


def ics(*events):
    """Each event's lines are joined by "|"."""
    lines = "".join(f"BEGIN:VEVENT|{event}|END:VEVENT|" for event in events)
    return f"BEGIN:VCALENDAR|VERSION:2.0|{lines}END:VCALENDAR|".replace("|", "\r\n")


MONDAY = "UID:a|DTSTART;TZID=Europe/Paris:20240318T080000|DURATION:PT2H"


def test_recurrence_keeps_local_time_and_honours_exceptions(rows):
    calendar = ics(
        f"{MONDAY}|LOCATION:A1|RRULE:FREQ=WEEKLY;COUNT=6|EXDATE:20240325T070000Z",
        "UID:a|RECURRENCE-ID:20240408T060000Z|DTSTART:20240409T120000Z|DURATION:PT1H|LOCATION:A1",
        "UID:a|RECURRENCE-ID:20240415T060000Z|DTSTART:20240415T060000Z|DURATION:PT2H|STATUS:CANCELLED",
        "UID:a|RECURRENCE-ID:20240422T060000Z|DTSTART:20240422T060000Z|DURATION:PT2H|LOCATION:B2",
    )
    expected = ["2024-03-18T08:00:00+01:00", "2024-04-01T08:00:00+02:00", "2024-04-09T14:00:00+02:00"]
    assert [row[0] for row in rows(calendar, room="A1")] == expected
    assert [row[0] for row in rows(calendar, room="B2")] == ["2024-04-22T08:00:00+02:00"]


def test_floating_and_all_day_times_are_local(rows):
    calendar = ics("DTSTART;VALUE=DATE:20240331", "DTSTART:20240402T080000|DTEND:20240402T090000")
    assert [row[:2] for row in rows(calendar, timezone="Europe/Paris")] == [
        ("2024-03-31T00:00:00+01:00", "2024-04-01T00:00:00+02:00"),
        ("2024-04-02T08:00:00+02:00", "2024-04-02T09:00:00+02:00"),
    ]


def test_the_room_filter(rows):
    calendar = ics(f"{MONDAY}|LOCATION:A10\\,Salle é (40 places)", "DTSTART:20240402T080000Z|LOCATION:A1")
    assert [row[2] for row in rows(calendar, room="salle e")] == ["A10,Salle é (40 places)"]
    assert [row[2] for row in rows(calendar, room="a1")] == ["A1"]
    assert rows(calendar, "2030-01-01", "2030-02-01", room="A1") == []
    with pytest.raises(InputError, match="Did you mean 'A10'"):
        rows(calendar, room="A100")


@pytest.mark.parametrize(
    ("line", "students"),
    [
        ("X-STUDENTS:12", 12),
        ("SUMMARY:Lab (12 students)", 12),
        ("DESCRIPTION:Group B\\nÉtudiants : 0", 0),
        ("SUMMARY:Year 2 students", None),
    ],
)
def test_students(rows, line, students):
    assert rows(ics(f"{MONDAY}|{line}"))[0][3] == students


def test_an_endless_rule_is_clipped(listing):
    calendar = ics(f"{MONDAY}|RRULE:FREQ=WEEKLY")
    found = listing(calendar)
    assert len(found["rows"]) == 53 and "clipped" in found["warnings"][0]
    found = listing(calendar, "2040-01-01", "2040-01-15")
    assert len(found["rows"]) == 2 and not found["warnings"]


@pytest.mark.timeout(60)
@pytest.mark.parametrize(
    "rule",
    [
        "FREQ=SECONDLY",
        "FREQ=MINUTELY;COUNT=999999999",
        "FREQ=DAILY;INTERVAL=0",
        f"FREQ=HOURLY;BYMINUTE={','.join(map(str, range(60)))}",
    ],
)
def test_rules_that_would_take_long_are_refused(rows, rule):
    with pytest.raises(InputError, match="limit"):
        rows(ics(f"{MONDAY}|RRULE:{rule}"))


@pytest.mark.timeout(60)
@pytest.mark.parametrize("frequency", ["HOURLY", "DAILY", "WEEKLY", "YEARLY"])
def test_a_rule_that_gives_no_date_leaves_the_first_event(rows, frequency):
    assert len(rows(ics(f"{MONDAY}|RRULE:FREQ={frequency};BYMONTH=2;BYMONTHDAY=30"))) == 1


def test_a_rare_rule_is_kept(rows):
    calendar = ics(f"{MONDAY}|RRULE:FREQ=YEARLY;BYMONTH=2;BYMONTHDAY=29")
    assert [row[0][:10] for row in rows(calendar, "2025-01-01", "2030-01-01")] == ["2028-02-29"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ics(MONDAY)[:-20], "cut short"),
        (ics("SUMMARY:Lab|DTSTART:tomorrow"), "'Lab' has no valid DTSTART"),
        (ics("SUMMARY:Lab"), "'Lab' has no valid DTSTART"),
        (ics(f"{MONDAY}|RRULE:FREQ=OFTEN"), "RRULE"),
        (ics(MONDAY).replace("VERSION:2.0", "BEGIN:VTIMEZONE\nRRULE:FREQ=SECONDLY\nEND:VTIMEZONE"), "yearly"),
        ("start,end,room\n2024-01-15 10:00,2024-01-15 08:00,A\n", "line 2.*ends before"),
        ("start,end,students\n2024-01-15 08:00,2024-01-15 10:00,few\n", "line 2.*students"),
    ],
    ids=lambda given: given[-30:],
)
def test_a_damaged_calendar_is_an_error_and_not_an_empty_room(rows, text, message):
    with pytest.raises(InputError, match=message):
        rows(text)


@pytest.mark.parametrize(
    "text",
    [
        "date,start,end,room,students\n2024-01-15,22:00,01:30,A,12\n",
        "Salle;Début;Fin;Effectif\nA;15/01/2024 22:00;16/01/2024 01:30;12\n",
        "Date,Time,Location,Number of students\n15 Jan 2024,22:00-01:30,A,12\n",
        "Start Date,Start Time,End Date,End Time,Room,Laptops\n1/15/2024,10:00 PM,1/16/2024,1:30 AM,A,12\n",
    ],
)
def test_tables_of_bookings(rows, text):
    assert rows(text) == [("2024-01-15T22:00:00+00:00", "2024-01-16T01:30:00+00:00", "A", 12)]
