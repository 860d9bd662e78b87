"""A sheet of room bookings."""

import re
from collections.abc import Sequence

import numpy as np

from ems.errors import InputError
from ems.feeds.files.contents import Contents, Notes, Options
from ems.feeds.files.dialects import Dialect
from ems.feeds.files.numbers import MISSING, is_number
from ems.feeds.files.rooms import locations_of
from ems.feeds.files.sheet import Sheet
from ems.feeds.files.table import sheet_zone
from ems.feeds.files.text import quoted, words
from ems.feeds.files.timeline import Timeline
from ems.feeds.files.units import unit_in
from ems.feeds.files.zones import lenient_instants_s
from ems.models.classroom import Booking

STUDENTS = "students?|laptops?|attendees|participants|people|headcount|effectifs?|etudiants|eleves|teilnehmer"
_STUDENTS = re.compile(rf"((number|no|nb|nombre|num|n) (of |d |de )?)?({STUDENTS})( count)?|count|number")
_ROOM = re.compile(r"(locations?|(class)?rooms?|salles?|lieu|raum|ort|aula|venue)( name| number| no| id)?")


def _column(sheet: Sheet, pattern: re.Pattern[str]) -> int | None:
    return next((index for index, name in enumerate(sheet.names) if pattern.fullmatch(words(name))), None)


def holds_bookings(sheet: Sheet, timeline: Timeline) -> bool:
    """Rows with both ends, and a room or a number of students or else no figures at all."""
    if timeline.last is None or any(map(unit_in, sheet.names)):
        return False
    if _column(sheet, _ROOM) is not None or _column(sheet, _STUDENTS) is not None:
        return True
    others = [cells.sample() for index, cells in enumerate(sheet.columns) if index not in timeline.columns]
    return all(probe and not any(is_number(c) or c.lower() in MISSING for c in probe) for probe in others)


def _students(cell: str, line: int) -> int | None:
    if cell.lower() in MISSING:
        return None
    if re.fullmatch(r"\d{1,6}([.,]\d{1,2})?([eE]\+?0?\d)?", cell):
        count = float(cell.replace(",", "."))
        if count.is_integer():
            return int(count)
    raise InputError(
        f"line {line}: {quoted(cell)} is not a number of students. Write a whole number, or nothing."
    )


def _cells(sheet: Sheet, pattern: re.Pattern[str], what: str, notes: Notes) -> Sequence[str]:
    if (index := _column(sheet, pattern)) is None:
        return ("",) * len(sheet.lines)
    notes.assumed.append(f"{what} is column {quoted(sheet.names[index])}.")
    return sheet.columns[index]


def read_bookings(sheet: Sheet, timeline: Timeline, options: Options, notes: Notes) -> Contents:
    if timeline.last is None:
        raise InputError("its rows have no end, so they are not bookings. Give it the columns start and end.")
    zone = sheet_zone(sheet, timeline, Dialect(), options, notes)
    start_s, end_s = lenient_instants_s(timeline.first, zone), lenient_instants_s(timeline.last, zone)
    rooms = _cells(sheet, _ROOM, "The room", notes)
    students = _cells(sheet, _STUDENTS, "The number of students", notes)
    locations = locations_of(options.room, rooms)
    wanted = np.array([room in locations for room in rooms])
    if (backwards := wanted & (end_s < start_s)).any():
        raise InputError(
            f"line {sheet.lines[int(backwards.argmax())]}: the booking ends before it starts. Correct it."
        )
    if (empty := wanted & (end_s == start_s)).any():
        notes.warnings.append(
            f"Line {sheet.lines[int(empty.argmax())]}: the booking has no length ({empty.sum()} such in all)."
        )
    if options.start_s is not None:
        wanted &= end_s > options.start_s
    if options.end_s is not None:
        wanted &= start_s < options.end_s
    rows = np.flatnonzero(wanted)
    bookings = tuple(
        Booking(
            float(start_s[row]), float(end_s[row]), rooms[row], _students(students[row], sheet.lines[row])
        )
        for row in rows[np.argsort(start_s[rows], kind="stable")]
    )
    return Contents(
        "calendar",
        f"table of bookings ({sheet.format})",
        bookings=bookings,
        zone=zone,
        assumed=tuple(notes.assumed),
        warnings=tuple(notes.warnings),
    )
