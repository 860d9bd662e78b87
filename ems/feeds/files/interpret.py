"""Choosing a frame's columns, and bringing them to the project's units."""

import numpy as np

from ems.errors import InputError
from ems.feeds.files.columns import ambiguous, has_role, named_column, quantity_of
from ems.feeds.files.contents import Contents, Kind, Notes, Options, Stamp, setting
from ems.feeds.files.dialects import holds_at_its_stamp
from ems.feeds.files.flows import split_register
from ems.feeds.files.frame import Column, Frame
from ems.feeds.files.intervals import series_of
from ems.feeds.files.meter import DIRECTIONS, Meter, by_flow
from ems.feeds.files.text import fold, listed, quoted, words
from ems.feeds.files.typical import on_real_years
from ems.feeds.files.units import given_unit
from ems.feeds.files.values import QUANTITY_FOR, Values, converted, no_data, read_values, slotted, stated_unit
from ems.series import Series

# Each weather role's unit, and the range outside which a value is a fault or a code for "missing".
WEATHER = {"ghi": ("W/m²", -50, 2000), "poa": ("W/m²", -50, 2000), "temperature": ("°C", -90, 70)}


def _weather_columns(frame: Frame, options: Options, notes: Notes) -> dict[str, Column]:
    """Empty when the file is not read as weather."""
    if options.use not in (None, "weather"):
        return {}
    found = {role: [c for c in frame.columns if has_role(frame, c, role)] for role in WEATHER}
    sunny = found["ghi"] or found["poa"]
    mixed = any(quantity_of(column) in ("price", "power") for column in frame.columns)
    only_air = len(found["temperature"]) == len(frame.columns)
    if "weather" not in (options.use, frame.kind) and not ((sunny and not mixed) or only_air):
        return {}
    named = {role: named_column(frame.columns, name) for role, name in options.weather_columns.items()}
    if options.column:
        if _direction(frame, options):
            return {}
        column = named_column(frame.columns, options.column)
        if not (named := {role: column for role in WEATHER if column in found[role]}):
            return {}
    if named.keys() & {"ghi", "poa"}:
        found["ghi"] = found["poa"] = []
    for role, columns in found.items():
        if len(columns) > 1 and role not in named:
            notes.warnings.append(
                f"Several columns could be {role}: {listed(column.name for column in columns)}. The first "
                f"is read. For another, set `columns.{role}` (--column)."
            )
    chosen = {role: columns[0] for role, columns in found.items() if columns} | named
    if not chosen:
        raise InputError(
            "no column is recognised as irradiance or outdoor temperature. Set `columns` to "
            f'{{ ghi = "...", temperature = "..." }}, from: {listed(c.name for c in frame.columns)}.'
        )
    return chosen


def _candidates(frame: Frame, options: Options) -> list[Column]:
    columns = [column for column in frame.columns if not column.minor] or frame.columns
    if options.use in (None, "power") and "pv" in frame.roles:
        return [named_column(columns, frame.roles["pv"])]
    priced = options.use == "prices" or (frame.kind == "prices" and not options.use)
    if priced or all(has_role(frame, column, "price") for column in columns):
        columns = [column for column in columns if has_role(frame, column, "price")] or columns
        columns = [column for column in columns if "day ahead" in words(column.name)] or columns
    elif options.use:
        wanted = QUANTITY_FOR[options.use]
        columns = [column for column in columns if quantity_of(column) in (wanted, None)] or columns
    return [column for column in columns if not has_role(frame, column, "temperature")] or columns


def _direction(frame: Frame, options: Options) -> str | None:
    """Which of "import", "export" and "net" is wanted of a meter's file. None for one plain column."""
    if options.use not in (None, "power") or (frame.kind == "prices" and not options.net):
        return None
    flows = by_flow(frame.columns)
    if options.column:
        wanted = options.column.strip().lower()
        is_a_name = any(fold(column.name) == wanted and column.rows is None for column in frame.columns)
        prices = (column for column in frame.columns if has_role(frame, column, "price"))
        is_a_price = wanted not in flows and any(wanted in words(column.name).split() for column in prices)
        return wanted if wanted in DIRECTIONS and flows and not (is_a_name or is_a_price) else None
    if options.net:
        return "net"
    # A file that has nothing but the tariff registers of one direction is their sum.
    columns = _candidates(frame, options)
    if len(columns) > 1 and all(column.flow or split_register(column.description)[1] for column in columns):
        return next((flow for flow in DIRECTIONS if flows.get(flow) == columns), None)
    return None


def _value_column(frame: Frame, options: Options, notes: Notes) -> Column:
    if options.column:
        # A market's file has volumes beside each area's price, and the area's name means its price.
        prices = [c for c in frame.columns if frame.kind == "prices" and has_role(frame, c, "price")]
        named = [c for c in prices if c.rows is not None and words(options.column) in words(c.name).split()]
        return named[0] if len(named) == 1 else named_column(frame.columns, options.column)
    columns = _candidates(frame, options)
    if len(columns) > 1:
        error = ambiguous(columns)
        if by_flow(columns).keys() & set(DIRECTIONS):
            raise InputError(f"{error} For the grid's, with its tariffs summed, set it to import or export.")
        raise error
    if len(frame.columns) > 1:
        notes.assumed.append(f"The file has other columns. To read one, set {setting('column')}.")
    return columns[0]


def _weather(frame: Frame, role: str, column: Column, given: str | None, notes: Notes) -> Values:
    usual, lowest, highest = WEATHER[role]
    unit = stated_unit(column, given, notes) or given_unit(usual)
    if unit.target != usual:
        raise InputError(f"{quoted(column.name)} cannot be {role}, which is in {usual}. Name another column.")
    notes.assumed.append(f"{role} is column {quoted(column.name)}, in {given or column.unit or usual}.")
    if unit.per_interval:
        notes.assumed.append("Each value is the energy of its interval, and becomes a mean power.")
    slots, values = slotted(frame, column, notes)
    series = converted(series_of(frame, slots, values, notes), unit)
    wild = (series.values < lowest) | (series.values > highest)
    if wild.any():
        notes.warnings.append(
            f"{series.values[wild][0]:g} {usual} cannot be {role}, so it is a gap ({wild.sum()} such in all)."
        )
        series = series.with_values(np.where(wild, np.nan, series.values))
    if holds_at_its_stamp(column):
        notes.assumed.append(f"{role} holds at its stamp, so each row is the mean of its two ends.")
        series = _centred(series, frame.stamp)
    return Values(series, unit, False, (slots.start_s[0], slots.end_s.max()))


def _centred(samples: Series, stamp: Stamp) -> Series:
    """Each sample counts for half a row on either side of its stamp. A row with one end known keeps that."""
    joined = samples.end_s[:-1] == samples.start_s[1:]
    means = (samples.values[:-1] + samples.values[1:]) / 2
    values = samples.values.copy()
    (values[1:] if stamp == "end" else values[:-1])[joined] = means[joined]
    return samples.with_values(values)


def _from_meter(frame: Frame, direction: str, options: Options, notes: Notes) -> Values:
    parts: list[Values] = []

    def read(column: Column) -> Series:
        values = read_values(frame, column, options, notes)
        parts.append(values._replace(series=Series.empty()))
        if (values.unit is None) != (parts[0].unit is None):
            raise InputError(f"only some of its columns state a unit. Set {setting('unit')}.")
        if values.unit is None:
            notes.warnings.append(
                f"No unit is stated, so the values are as in the file. Set {setting('unit')}."
            )
        if not len(values.series):
            notes.warnings.append(f"{quoted(column.name)} has no values, so it counts as nothing.")
        return values.series

    meter = Meter(frame.columns, read, notes)
    series = meter.net() if direction == "net" else meter.direction(direction)
    span_s = min(part.span_s[0] for part in parts), max(part.span_s[1] for part in parts)
    return Values(series, parts[0].unit, any(part.unit_assumed for part in parts), span_s)


def _value(frame: Frame, options: Options, notes: Notes) -> tuple[Kind, Values, str]:
    if direction := _direction(frame, options):
        values = _from_meter(frame, direction, options, notes)
        return "series", values, values.unit.target if values.unit else ""
    column = _value_column(frame, options, notes)
    stated = options.unit or column.unit
    notes.assumed.append(f"Values are column {quoted(column.name)}{f', in {stated}' if stated else ''}.")
    values = read_values(frame, column, options, notes)
    if (unit := values.unit) is None:
        return "series", values, column.unit
    is_pv = frame.kind == "pv" or has_role(frame, column, "pv")
    kind: Kind = "prices" if unit.quantity == "price" else "pv" if is_pv and unit.target == "W" else "series"
    return kind, values, unit.target


def _gaps(found: list[Values]) -> list[tuple[float, float]]:
    merged: list[tuple[float, float]] = []
    for start_s, end_s in sorted(gap for values in found for gap in values.series.gaps(*values.span_s)):
        if merged and start_s <= merged[-1][1]:
            start_s, end_s = merged[-1][0], max(end_s, merged.pop()[1])
        merged.append((start_s, end_s))
    return merged


def interpret(frame: Frame, options: Options) -> Contents:
    notes = frame.notes.copy()
    if not frame.columns and frame.lines:
        raise InputError(
            "it has no data: a series needs a column of numbers, and bookings a start and an end."
        )
    if not frame.columns or not np.isfinite(frame.times_s).any():
        raise no_data(frame)
    if frame.typical_year:
        frame = on_real_years(frame, options, notes)
    kind: Kind
    if chosen := _weather_columns(frame, options, notes):
        # One column that was asked for, or that stands alone, is also the file's "value".
        main = named_column(frame.columns, options.column) if options.column else frame.columns[0]
        single = options.column or len(frame.columns) == 1
        kind, unit, found = "weather", "", {}
        for role, column in chosen.items():
            found[role] = _weather(frame, role, column, options.unit if column is main else None, notes)
            if single and column is main:
                found["value"], unit = found[role], WEATHER[role][0]
    else:
        kind, values, unit = _value(frame, options, notes)
        found = {"value": values}
    series = {name: values.series for name, values in found.items()}
    if not any(map(len, series.values())):
        raise no_data(frame)
    assumed, warnings = (tuple(dict.fromkeys(lines)) for lines in (notes.assumed, notes.warnings))
    gaps, unit_assumed = _gaps(list(found.values())), any(values.unit_assumed for values in found.values())
    return Contents(
        kind, frame.format, series, unit, (), frame.zone, assumed, warnings, tuple(gaps), unit_assumed
    )
