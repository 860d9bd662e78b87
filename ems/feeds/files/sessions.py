"""A sheet of charging sessions."""

import re

import numpy as np

from ems.errors import InputError
from ems.feeds.files.cells import Cells
from ems.feeds.files.contents import Notes, Options
from ems.feeds.files.numbers import MISSING, decimal_mark, read_numbers
from ems.feeds.files.sheet import Sheet
from ems.feeds.files.stamps import read_clocks
from ems.feeds.files.text import check_size, listed, quoted, words
from ems.feeds.files.zones import choose_zone, lenient_instants_s, zone_in
from ems.models.sessions import Sessions
from ems.series import DAY_S, Floats

MOST_KWH, LONGEST_STAY_DAYS, LONGEST_LABEL = 2000.0, 366, 80
_TIME = "( time| date| date time| datetime| timestamp)?( utc| local)?"
# Our own names come first, and then those of common exports. They are matched against `words`.
COLUMNS = {
    "arrival": (
        "arrival",
        f"(arrival|start plugin|plug ?in|connection ?time|connect(ed)?|(session )?start(ed)?){_TIME}",
    ),
    "departure": (
        "departure",
        f"(departure|end plugout|plug ?out|disconnect(ed| ?time)?|(session )?(end(ed)?|stop)){_TIME}",
    ),
    "energy_kwh": ("energy kwh", "(el |total |delivered )?(energy ?)?(delivered )?k?wh( ?delivered)?|energy"),
    "charger": ("charger", "(charger|charge ?point|station|evse)( ?id| name)?"),
    "driver": ("driver", "(driver|user|card|id ?tag)( ?id)?"),
    "stated_departure": ("stated departure", "(requested|estimated) ?departure"),
    "stated_kwh": ("stated kwh", "kwh ?requested|requested (energy )?kwh"),
}
REQUIRED = ("arrival", "departure", "energy_kwh")


def read_sessions(sheet: Sheet, options: Options, notes: Notes) -> Sessions:
    check_size(len(sheet.lines))
    found = _columns(sheet)
    arrival_s, departure_s, stated_s = _times_s(sheet, found, options, notes)
    energy_kwh, stated_kwh = (
        _kwh(sheet, found.get(name), options, notes) for name in ("energy_kwh", "stated_kwh")
    )
    wrong = (departure_s < arrival_s) | (departure_s > arrival_s + LONGEST_STAY_DAYS * DAY_S)
    wrong |= (energy_kwh < 0) | (energy_kwh > MOST_KWH)
    unfinished = np.isnan(arrival_s + departure_s + energy_kwh)
    for rows, problem in (
        (
            wrong,
            f"the car leaves before it comes, stays over a year, or takes not from 0 to {MOST_KWH:g} kWh",
        ),
        (unfinished & ~wrong, "a time or the energy is missing"),
    ):
        if not rows.any():
            continue
        first = f"{sheet.lines[int(rows.argmax())]}: {problem}"
        if rows.all() or (rows is wrong and rows.mean() > 0.5):
            raise InputError(
                f"line {first}. Check the columns {listed(sheet.names[found[n]] for n in REQUIRED)}."
            )
        notes.warnings.append(f"Line {first}, so that session is left out ({rows.sum()} such in all).")
    sessions = Sessions(
        arrival_s,
        departure_s,
        energy_kwh,
        np.where(stated_s > arrival_s, stated_s, np.nan),
        np.where((stated_kwh > 0) & (stated_kwh <= MOST_KWH), stated_kwh, np.nan),
        *(np.array(_labels(sheet, found.get(name)), dtype=str) for name in ("charger", "driver")),
    ).where(~(wrong | unfinished))
    return sessions.where(sessions.arrival_s.argsort(kind="stable"))


def _columns(sheet: Sheet) -> dict[str, int]:
    names, found = [words(name) for name in sheet.names], {}
    for column, patterns in COLUMNS.items():
        matches = (
            index for pattern in patterns for index, name in enumerate(names) if re.fullmatch(pattern, name)
        )
        if (index := next(matches, None)) is not None:
            found[column] = index
        elif column in REQUIRED:
            raise InputError(
                f"it has no column {quoted(column)}, but {listed(sheet.names)}. "
                "Name its columns arrival, departure and energy_kwh."
            )
    return found


def _times_s(sheet: Sheet, found: dict[str, int], options: Options, notes: Notes) -> list[Floats]:
    """An empty cell gives NaN. It is read as the first arrival, so that errors name the right line."""
    arrivals = list(sheet.columns[found["arrival"]])
    stand_in = next((cell for cell in arrivals if cell.lower() not in MISSING), "")
    columns, absent = [], []
    for name in ("arrival", "departure", "stated_departure"):
        cells = list(sheet.columns[found[name]]) if name in found else [""] * len(arrivals)
        absent.append(np.array([cell.lower() in MISSING for cell in cells]))
        columns.append(Cells(stand_in if gap else cell for cell, gap in zip(cells, absent[-1], strict=True)))
    clocks = read_clocks(columns, sheet.lines, options.day_first, notes)
    zone = choose_zone(zone_in(sheet.names[found["arrival"]]), None, options, notes)
    return [
        np.where(gaps, np.nan, lenient_instants_s(its, zone))
        for its, gaps in zip(clocks, absent, strict=True)
    ]


def _kwh(sheet: Sheet, index: int | None, options: Options, notes: Notes) -> Floats:
    if index is None:
        return np.full(len(sheet.lines), np.nan)
    cells, others = sheet.columns[index], (cell for column in sheet.columns for cell in column.sample(200))
    decimal = options.decimal or decimal_mark(cells, others, sheet.separator, None, notes)
    in_wh = "wh" in words(f"{sheet.names[index]} {sheet.units[index]}").split()
    return read_numbers(cells, sheet.lines, decimal, "Wh" if in_wh else "kWh", notes) / (1000 if in_wh else 1)


def _labels(sheet: Sheet, index: int | None) -> list[str]:
    if index is None:
        return [""] * len(sheet.lines)
    return ["" if cell.lower() in MISSING else cell[:LONGEST_LABEL] for cell in sheet.columns[index]]
