"""A sheet of dated numbers, as a frame."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, tzinfo
from functools import partial
from itertools import islice, pairwise

import numpy as np

from ems.errors import InputError
from ems.feeds.files.cells import Cells, in_blocks
from ems.feeds.files.contents import Notes, Options, Stamp, setting
from ems.feeds.files.dialects import Dialect, with_plane_total
from ems.feeds.files.flows import flow_in, name_words
from ems.feeds.files.frame import Column, Frame
from ems.feeds.files.groups import UNIT_NAME, Group, doubtful_rows, find_groups
from ems.feeds.files.numbers import (
    MISSING,
    Decimal,
    decimal_mark,
    is_number,
    is_zero,
    read_numbers,
    split_number,
)
from ems.feeds.files.sheet import Sheet
from ems.feeds.files.stamps import Clocks
from ems.feeds.files.text import words
from ems.feeds.files.timeline import Timeline, hinted_zone, stated_zone
from ems.feeds.files.units import parse_unit, unit_in
from ems.feeds.files.zones import choose_zone, instants_s, offsets_s, passes_s, shown
from ems.series import DAY_S, HOUR_S, Bools, Floats, Ints

_COUNTERS = ("record", "index", "id", "no", "row", "unnamed 0", "sequence", "table")
_VALUE_NAME = re.compile(
    r"(read |mess)?(value|valeur|wert|waarde|valore?|volume|quantity|amount|menge|maara|usage|verbrauch)"
)
_NO_VALUE_NAME = re.compile(
    r"\b(id|identifi\w+|serial|number|nr|ean|mprn|mpan|prm|pod|code|tunnus|status|quality|flag|duration)\b"
    r"|nummer$"
)
_MONEY_NAME = re.compile(r"(estimated |total )?(costs?|kosten)\b")


def sheet_zone(sheet: Sheet, timeline: Timeline, dialect: Dialect, options: Options, notes: Notes) -> tzinfo:
    if not np.isnan(timeline.first.offset_s).any():
        notes.assumed.append("Each time states its offset from UTC.")
        return UTC
    stated, hinted = stated_zone(sheet, timeline) or dialect.zone, hinted_zone(sheet)
    if dialect.home_zone and not (stated or hinted or options.timezone):
        notes.assumed.append(f"Times are in {dialect.home_zone}, as usual in this export.")
        return dialect.home_zone
    return choose_zone(stated, hinted, options, notes)


def _ends_whole_days(clocks: Clocks) -> float:
    """The step, if the stamps run from one step after a midnight up to a midnight. Otherwise 0."""
    clock_s = clocks.clock_s
    first_s, last_s = clock_s.min(), clock_s.max()
    if last_s % DAY_S or not 0 < first_s % DAY_S <= HOUR_S:
        return 0.0
    step_s = clock_s.min(where=clock_s > first_s, initial=np.inf) - first_s
    # The hours of a UTC day look the same on a clock that is one hour ahead.
    return step_s if step_s == first_s % DAY_S != clocks.offset_s[0] else 0.0


def _stamp(timeline: Timeline, dialect: Dialect, options: Options, notes: Notes) -> Stamp:
    if timeline.last is not None:
        return "start"
    fix = "" if options.stamp else f" If not, set {setting('stamp')}."
    stamp = options.stamp or dialect.stamp or timeline.named_stamp
    if not stamp and (step_s := _ends_whole_days(timeline.first)):
        (notes.warnings if step_s == HOUR_S else notes.assumed).append(
            f"The stamps run from one step after midnight up to midnight, so each ends its interval.{fix}"
        )
        return "end"
    notes.assumed.append(f"Each stamp marks the {stamp or 'start'} of its interval.{fix}")
    return stamp or "start"


def _ends_s(first: Clocks, last: Clocks, start_s: Floats, zone: tzinfo) -> Floats:
    """Exporters get a local end wrong around a clock change, so there it is left to be inferred."""
    end_s = start_s + (last.clock_s - first.clock_s)
    for part in in_blocks(len(end_s)):
        local = np.flatnonzero(np.isnan(last.offset_s[part]) & np.isfinite(start_s[part])) + part.start
        opens_s, closes_s = start_s[local], end_s[local]
        moved = offsets_s(closes_s, zone) != offsets_s(opens_s - 1, zone)
        overnight = np.abs(closes_s - opens_s - 23.5 * HOUR_S) < HOUR_S / 2
        back = offsets_s(opens_s + HOUR_S, zone) < offsets_s(opens_s, zone)
        end_s[local[moved | (overnight & back)]] = np.nan
    return np.subtract(last.clock_s, last.offset_s, out=end_s, where=~np.isnan(last.offset_s))


def _count_periods(times_s: Floats, timeline: Timeline, zone: tzinfo) -> None:
    """When the clocks change, periods that are numbered up to that day's length count from its midnight."""
    if not timeline.periods:
        return
    numbers, step_s = timeline.periods
    days_s = timeline.first.clock_s - numbers * step_s
    distinct_s = np.unique(days_s)
    opens_s, closes_s = passes_s(distinct_s, zone)[0], passes_s(distinct_s + DAY_S, zone)[0]
    for day in np.flatnonzero(np.abs(closes_s - opens_s - DAY_S) > 0):
        rows = days_s == distinct_s[day]
        if numbers[rows].max() * step_s == closes_s[day] - opens_s[day]:
            times_s[rows] = opens_s[day] + numbers[rows] * step_s


def _values(
    sheet: Sheet, index: int, unit: str, given: Decimal | None, usual: Decimal | None, notes: Notes
) -> Floats:
    cells = sheet.columns[index]
    others = (cell for column in sheet.columns for cell in column.sample(200))
    decimal = given or decimal_mark(cells, others, sheet.separator, usual, notes)
    if decimal == "comma":
        notes.assumed.append("Numbers have a decimal comma.")
    return read_numbers(cells, sheet.lines, decimal, unit, notes)


def _cell_unit(cells: Cells) -> str:
    """The unit that most cells carry, if they carry one."""
    units = Counter(parts[1] for cell in cells.sample() if (parts := split_number(cell)))
    return units.most_common(1)[0][0] if units else ""


def _is_numeric(name: str, cells: Cells) -> bool:
    """An empty column with a unit counts, so that its neighbour is never read in its place."""
    probe = [cell for cell in cells.sample(200) if cell.lower() not in MISSING]
    if not probe and cells.sample():
        probe = list(islice((cell for cell in cells if cell.lower() not in MISSING), 20))
    return sum(map(is_number, probe)) >= len(probe) / 2 if probe else bool(unit_in(name))


def _is_label(name: str, cells: Cells) -> bool:
    """Whether a column of figures holds codes or ids."""
    if unit_in(name):
        return False
    probe = cells.sample(200)
    long_ids = len(set(probe)) <= 3 and all(
        re.fullmatch(r"\d{8,}|\d(\.\d+){2}|[\d.,]+E\+1\d", c) for c in probe
    )
    return bool(probe and long_ids) or bool(_NO_VALUE_NAME.search(name_words(name)))


def _title_unit(sheet: Sheet) -> str:
    found = {unit_in(cell) for cells in sheet.title for cell in cells if "(" in cell or "[" in cell}
    found |= {cell for cells in sheet.title for cell in cells if len(cell) > 1 and parse_unit(cell)}
    for cells, below in pairwise([*sheet.title, []]):
        for index in [i for i, cell in enumerate(cells) if UNIT_NAME.fullmatch(words(cell))]:
            found |= {
                cell
                for cell in (*cells[index + 1 : index + 2], *below[index : index + 1])
                if parse_unit(cell)
            }
    return found.pop() if len(found := found - {""}) == 1 else ""


def _value_columns(sheet: Sheet, timeline: Timeline) -> tuple[list[int], list[int]]:
    """The columns of figures, and those of them that may be the table's values."""
    others = [i for i in range(len(sheet.names)) if i not in timeline.columns]
    if sheet.last_is_value:
        return others[-1:], others[-1:]
    numeric = [i for i in others if _is_numeric(sheet.names[i], sheet.columns[i])]
    numbering = [i for i in numeric if words(sheet.names[i]) in _COUNTERS or sheet.names[i] == "column 1"]
    numeric = [i for i in numeric if i not in numbering] or numeric
    major = [
        i for i in numeric if sheet.units[i] or not _is_label(sheet.names[i], sheet.columns[i])
    ] or numeric
    major = [i for i in major if not _MONEY_NAME.match(words(sheet.names[i]))] or major
    if any(UNIT_NAME.fullmatch(words(name)) for name in sheet.names):
        major = [i for i in major if _VALUE_NAME.fullmatch(words(sheet.names[i]))] or major
    return numeric, major


def _only_rows(read: Callable[[Notes], Floats], rows: Ints | None, unused: Bools, notes: Notes) -> Floats:
    values = read(notes)
    if rows is not None:
        others = np.ones(len(values), dtype=bool)
        others[rows] = False
        values[others] = np.nan
    values[unused] = np.nan
    return values


def _column(sheet: Sheet, index: int, major: list[int], group: Group, dialect: Dialect) -> Column:
    """With no way to read it yet."""
    name = group.header[index] if group.header and index < len(group.header) else sheet.names[index]
    unit = unit_in(name) or sheet.units[index].strip("-") or _cell_unit(sheet.columns[index])
    if not unit and index in major:
        lone = len(major) == 1
        unit = (group.unit if lone or flow_in(name) else "") or dialect.unit_of(name)
        unit = unit or (_title_unit(sheet) if lone or flow_in(name) else "")
    about = f"{group.about} {name}".strip()
    if major == [index] and not flow_in(about):
        about = f"{sheet.blocks[0].flow or ''} {about}".strip()
    if group.name:
        name = group.name if major == [index] and not group.header else f"{group.name} {name}"
    position = None if sheet.last_is_value else index + 1
    return Column(
        name,
        unit,
        lambda _: np.zeros(0),
        about,
        group.rows,
        position,
        index not in major,
        dialect.flow_of(about),
    )


def _columns(
    sheet: Sheet,
    numeric: list[int],
    major: list[int],
    groups: list[Group],
    unused: Bools,
    dialect: Dialect,
    options: Options,
) -> list[Column]:
    if len(major) > 1 and any(group.header for group in groups):
        line = sheet.lines[sheet.blocks[1].first_row]
        raise InputError(f"the header changes above line {line}. Put each table in a file of its own.")
    columns = []
    for group in groups:
        for index in numeric if len(groups) == 1 else major:
            column = _column(sheet, index, major, group, dialect)
            read = partial(_values, sheet, index, column.unit, options.decimal, dialect.decimal)
            columns.append(replace(column, read=partial(_only_rows, read, group.rows, unused)))
    if len(groups) > 1 and any(parse_unit(column.unit) for column in columns):
        # Reactive power and gas come on rows of their own, in units that are not read.
        columns = [replace(c, minor=True) if c.unit and not parse_unit(c.unit) else c for c in columns]
    return with_plane_total(columns)


def _warn_skipped(
    sheet: Sheet, timeline: Timeline, values: list[int], rows: Ints, zone: tzinfo, notes: Notes
) -> None:
    cells = ((row, sheet.columns[index][row]) for index in values for row in rows.tolist())
    if filled := sorted({row for row, cell in cells if is_number(cell) and not is_zero(cell)}):
        clock = shown(timeline.first.clock_s[filled[0]])[:16].replace("T", " ")
        notes.warnings.append(
            f"Line {sheet.lines[filled[0]]}: {clock} does not exist in {zone}, where the clocks skip that "
            f"hour, so its value is dropped ({len(filled)} such in all)."
        )


def _unused_rows(
    sheet: Sheet, labels: list[int], groups: list[Group], times_s: Floats, notes: Notes
) -> Bools:
    """Rows that are marked as having no data, and estimates that a measurement replaces."""
    estimated, unused = doubtful_rows(sheet, labels)
    if unused.any():
        notes.assumed.append(f"{unused.sum()} rows are marked as having no data, so they are gaps.")
    if estimated.any():
        for group in groups:
            rows = np.arange(len(times_s)) if group.rows is None else group.rows
            guesses, measured = rows[estimated[rows]], rows[~estimated[rows] & ~unused[rows]]
            unused[guesses] |= np.isin(times_s[guesses], times_s[measured])
        notes.assumed.append(
            f"{estimated.sum()} rows are marked as estimates. They count where nothing was measured."
        )
    return unused


def table_frame(sheet: Sheet, timeline: Timeline, dialect: Dialect, options: Options, notes: Notes) -> Frame:
    zone = sheet_zone(sheet, timeline, dialect, options, notes)
    stamp = _stamp(timeline, dialect, options, notes)

    def times_of(rows: Ints | None) -> Floats:
        clocks = timeline.first if rows is None else Clocks(*(part[rows] for part in timeline.first))
        return instants_s(clocks, zone, mark_ends=stamp == "end")

    numeric, major = _value_columns(sheet, timeline)
    labels = [i for i in range(len(sheet.names)) if i not in timeline.columns and i not in major]
    groups = find_groups(sheet, labels, times_of, notes)
    if groups[0].rows is None:
        times_s, grouped = times_of(None), np.ones(len(sheet.lines), dtype=bool)
    else:
        times_s, grouped = np.full(len(sheet.lines), np.nan), np.zeros(len(sheet.lines), dtype=bool)
        for group in groups:
            times_s[group.rows], grouped[group.rows] = times_of(group.rows), True
    if stamp == "end":
        _count_periods(times_s, timeline, zone)
    _warn_skipped(sheet, timeline, major, np.flatnonzero(np.isnan(times_s) & grouped), zone, notes)
    if dialect.hourly_samples and (times_s % HOUR_S).any():
        notes.assumed.append("Each sample stands for the hour that it was taken in.")
        times_s = times_s - times_s % HOUR_S
    unused = _unused_rows(sheet, labels, groups, times_s, notes)
    ends_s = _ends_s(timeline.first, timeline.last, times_s, zone) if timeline.last else None
    if ends_s is None and timeline.steps_s is not None:
        if stamp == "end":
            times_s, ends_s, stamp = times_s - timeline.steps_s, times_s, "start"
        else:
            ends_s = times_s + timeline.steps_s
    return Frame(
        f"{dialect.name} ({sheet.format})" if dialect.name else sheet.format,
        times_s,
        _columns(sheet, numeric, major, groups, unused, dialect, options),
        ends_s,
        stamp,
        dialect.kind,
        dialect.roles,
        zone,
        sheet.lines,
        dialect.typical_year,
        notes,
        dialect.on_change,
    )
