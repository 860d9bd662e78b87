"""A sheet of dated numbers, as a frame."""

from collections import Counter
from collections.abc import Sequence
from datetime import UTC, tzinfo
from functools import partial

import numpy as np

from ems.feeds.files.contents import Notes, Options, Stamp, setting
from ems.feeds.files.dialects import Dialect, with_plane_total
from ems.feeds.files.frame import Column, Frame
from ems.feeds.files.numbers import MISSING, Decimal, decimal_mark, is_number, read_numbers, split_number
from ems.feeds.files.sheet import Sheet
from ems.feeds.files.stamps import Clocks
from ems.feeds.files.text import fold, words
from ems.feeds.files.timeline import Timeline, hinted_zone, sample, stated_zone
from ems.feeds.files.units import parse_unit, unit_in
from ems.feeds.files.zones import choose_zone, instants_s, offsets_s, shown
from ems.series import HOUR_S, Floats

_COUNTERS = ("record", "index", "id", "no", "row", "unnamed 0", "sequence")
_GROUPS = ("area", "zone", "bidding zone", "price area", "pricearea", "entity id", "statistic id", "mapcode")


def sheet_zone(sheet: Sheet, timeline: Timeline, dialect: Dialect, options: Options, notes: Notes) -> tzinfo:
    if not np.isnan(timeline.first.offset_s).any():
        notes.assumed.append("Each time states its offset from UTC.")
        return UTC
    stated = stated_zone(sheet, timeline) or dialect.zone
    return choose_zone(stated, hinted_zone(sheet), options, notes)


def _stamp(timeline: Timeline, dialect: Dialect, options: Options, notes: Notes) -> Stamp:
    if timeline.last is not None:
        return "start"
    stamp = options.stamp or dialect.stamp or ("end" if timeline.named_end else "start")
    fix = "" if options.stamp else f" If not, set {setting('stamp')}."
    notes.assumed.append(f"Each stamp marks the {stamp} of its interval.{fix}")
    return stamp


def _ends_s(first: Clocks, last: Clocks, start_s: Floats, zone: tzinfo) -> Floats:
    """Exporters get a local end wrong around a clock change, so there it is left to be inferred."""
    end_s = start_s + (last.clock_s - first.clock_s)
    local = np.isnan(last.offset_s) & np.isfinite(start_s)
    moved = offsets_s(end_s[local], zone) != offsets_s(start_s[local] - 1, zone)
    overnight = np.abs(end_s[local] - start_s[local] - 23.5 * HOUR_S) < HOUR_S / 2
    back = offsets_s(start_s[local] + HOUR_S, zone) < offsets_s(start_s[local], zone)
    end_s[np.flatnonzero(local)[moved | (overnight & back)]] = np.nan
    return np.where(np.isnan(last.offset_s), end_s, last.clock_s - last.offset_s)


def _values(
    sheet: Sheet, index: int, unit: str, given: Decimal | None, usual: Decimal | None, notes: Notes
) -> Floats:
    cells = sheet.columns[index]
    others = (cell for column in sheet.columns for cell in sample(column, 200))
    decimal = given or decimal_mark(dict.fromkeys(cells), others, sheet.separator, usual, notes)
    if decimal == "comma":
        notes.assumed.append("Numbers have a decimal comma.")
    return read_numbers(cells, sheet.lines, decimal, unit, notes)


def _cell_unit(cells: Sequence[str]) -> str:
    """The unit that most cells carry, if they carry one."""
    units = Counter(parts[1] for cell in sample(cells) if (parts := split_number(cell)))
    return units.most_common(1)[0][0] if units else ""


def _is_numeric(name: str, cells: Sequence[str]) -> bool:
    """An empty column with a unit counts, so that its neighbour is never read in its place."""
    probe = sample([cell for cell in cells if cell.lower() not in MISSING])
    return sum(map(is_number, probe)) >= len(probe) / 2 if probe else bool(unit_in(name))


def _unit_elsewhere(sheet: Sheet) -> str:
    """For a lone column of values: the unit in a column called "unit", or in the title."""
    for name, cells in zip(sheet.names, sheet.columns, strict=True):
        if words(name) in ("unit", "units", "unite", "einheit") and len(units := set(cells) - {""}) == 1:
            return units.pop()
    found = {unit_in(cell) for cells in sheet.title for cell in cells if "(" in cell or "[" in cell}
    found |= {cell for cells in sheet.title for cell in cells if len(cell) > 1 and parse_unit(cell)}
    return found.pop() if len(found := found - {""}) == 1 else ""


def _columns(sheet: Sheet, timeline: Timeline, dialect: Dialect, options: Options) -> list[Column]:
    others = [i for i in range(len(sheet.names)) if i not in timeline.columns]
    numeric = [i for i in others if _is_numeric(sheet.names[i], sheet.columns[i])]
    numbering = [i for i in numeric if words(sheet.names[i]) in _COUNTERS or sheet.names[i] == "column 1"]
    numeric = [i for i in numeric if i not in numbering] or numeric
    columns = []
    for index in numeric:
        name = sheet.names[index]
        unit = unit_in(name) or sheet.units[index].strip("-") or _cell_unit(sheet.columns[index])
        if not unit and len(numeric) == 1:
            unit = _unit_elsewhere(sheet)
        columns.append(
            Column(name, unit, partial(_values, sheet, index, unit, options.decimal, dialect.decimal))
        )
    return columns


def _labels(sheet: Sheet, names: Sequence[str]) -> Sequence[str]:
    found = (cells for name, cells in zip(sheet.names, sheet.columns, strict=True) if words(name) in names)
    return next(found, ("",) * len(sheet.lines))


def _groups(sheet: Sheet, notes: Notes) -> dict[str, list[int]]:
    """The rows of each area or sensor in a long table, without those of a second auction."""
    groups: dict[str, list[int]] = {}
    auctions = _labels(sheet, ("sequence",))
    later = {text for text in set(auctions) if fold(text).startswith("sequence") and not text.endswith(" 1")}
    if later and later != set(auctions):
        notes.assumed.append("Sequence 1, the coupled day-ahead auction, is read. The others are left out.")
    else:
        later = set()
    for row, (label, auction) in enumerate(zip(_labels(sheet, _GROUPS), auctions, strict=True)):
        if auction not in later:
            groups.setdefault(label, []).append(row)
    return groups


def _only_rows(column: Column, rows: list[int], notes: Notes) -> Floats:
    values = column.read(notes)
    kept = np.full(len(values), np.nan)
    kept[rows] = values[rows]
    return kept


def _by_group(columns: list[Column], groups: dict[str, list[int]]) -> list[Column]:
    def name(label: str, column: Column) -> str:
        return column.name if len(groups) == 1 else label if len(columns) == 1 else f"{label} {column.name}"

    return [
        Column(name(label, column), column.unit, partial(_only_rows, column, rows))
        for label, rows in groups.items()
        for column in columns
    ]


def _warn_skipped(sheet: Sheet, timeline: Timeline, rows: list[int], zone: tzinfo, notes: Notes) -> None:
    values = [cells for i, cells in enumerate(sheet.columns) if i not in timeline.columns]
    if filled := [row for row in rows if any(is_number(cells[row]) for cells in values)]:
        clock = shown(timeline.first.clock_s[filled[0]])[:16].replace("T", " ")
        notes.warnings.append(
            f"Line {sheet.lines[filled[0]]}: {clock} does not exist in {zone}, where the clocks skip that "
            f"hour, so its value is dropped ({len(filled)} such in all)."
        )


def table_frame(sheet: Sheet, timeline: Timeline, dialect: Dialect, options: Options, notes: Notes) -> Frame:
    zone = sheet_zone(sheet, timeline, dialect, options, notes)
    stamp = _stamp(timeline, dialect, options, notes)
    groups = _groups(sheet, notes)
    times_s = np.full(len(sheet.lines), np.nan)
    for rows in groups.values():
        clocks = Clocks(timeline.first.clock_s[rows], timeline.first.offset_s[rows])
        times_s[rows] = instants_s(clocks, zone, mark_ends=stamp == "end")
        _warn_skipped(sheet, timeline, [row for row in rows if np.isnan(times_s[row])], zone, notes)
    if dialect.hourly_samples and (times_s % HOUR_S).any():
        notes.assumed.append("Each sample stands for the hour that it was taken in.")
        times_s -= times_s % HOUR_S
    return Frame(
        f"{dialect.name} ({sheet.format})" if dialect.name else sheet.format,
        times_s,
        _by_group(with_plane_total(_columns(sheet, timeline, dialect, options)), groups),
        _ends_s(timeline.first, timeline.last, times_s, zone) if timeline.last else None,
        stamp,
        dialect.kind,
        dialect.roles,
        zone,
        sheet.lines,
        dialect.typical_year,
        notes,
    )
