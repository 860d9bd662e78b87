"""Choosing a frame's columns, and bringing them to the project's units."""

import numpy as np

from ems.errors import InputError
from ems.feeds.files.columns import ambiguous, has_role, named_column, quantity_of
from ems.feeds.files.contents import Contents, Kind, NoDataYetError, Notes, Options, Stamp, setting
from ems.feeds.files.dialects import holds_at_its_stamp
from ems.feeds.files.frame import Column, Frame
from ems.feeds.files.intervals import Slots, series_of, slots_of
from ems.feeds.files.text import listed, quoted, words
from ems.feeds.files.typical import on_real_years
from ems.feeds.files.units import Unit, given_unit, parse_unit
from ems.series import Floats, Series

# Each weather role's unit, and the range outside which a value is a fault or a code for "missing".
WEATHER = {"ghi": ("W/m²", -50, 2000), "poa": ("W/m²", -50, 2000), "temperature": ("°C", -90, 70)}
_QUANTITY_FOR = {"prices": "price", "power": "power", "co2": "co2"}
_USUAL_UNIT = {"power": "W", "co2": "g/kWh"}
DEAREST_PER_KWH = 2.0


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


def _value_column(frame: Frame, options: Options, notes: Notes) -> Column:
    if options.column:
        return named_column(frame.columns, options.column)
    columns = frame.columns
    if options.use in (None, "power") and "pv" in frame.roles:
        return named_column(columns, frame.roles["pv"])
    if options.use == "prices" or all(has_role(frame, column, "price") for column in columns):
        columns = [column for column in columns if has_role(frame, column, "price")] or columns
        columns = [column for column in columns if "day ahead" in words(column.name)] or columns
    elif options.use:
        wanted = _QUANTITY_FOR[options.use]
        columns = [column for column in columns if quantity_of(column) in (wanted, None)] or columns
    likely = [column for column in columns if not has_role(frame, column, "temperature")] or columns
    if len(likely) > 1:
        raise ambiguous(columns)
    if len(frame.columns) > 1:
        notes.assumed.append(f"The file has other columns. To read one, set {setting('column')}.")
    return likely[0]


def _stated_unit(column: Column, given: str | None, notes: Notes) -> Unit | None:
    own = parse_unit(column.unit)
    if not given:
        return own
    unit = given_unit(given)
    if own and (own.factor, own.quantity, own.per_interval) != (
        unit.factor,
        unit.quantity,
        unit.per_interval,
    ):
        notes.warnings.append(
            f"The file says {column.unit}, but {setting('unit')} says {given}, which is used."
        )
    return unit


def _unstated_unit(
    frame: Frame, column: Column, values: Floats, options: Options, notes: Notes
) -> Unit | None:
    if options.use in _USUAL_UNIT:
        usual = _USUAL_UNIT[options.use]
    elif options.use == "prices" or frame.kind == "prices" or has_role(frame, column, "price"):
        if np.nanmax(np.abs(values)) > DEAREST_PER_KWH:
            raise InputError(
                f"the unit of {quoted(column.name)} is ambiguous: the file states none. "
                f"Set {setting('unit')} to EUR/MWh, ct/kWh or EUR/kWh, or the like in your currency."
            )
        usual = "per kWh"
    else:
        notes.assumed.append(f"Values are as in the file. To convert them, set {setting('unit')}.")
        return None
    notes.warnings.append(
        f"{quoted(column.name)} states no unit, so it is taken as {usual}. If not, set {setting('unit')}."
    )
    return given_unit(usual)


def _converted(series: Series, unit: Unit, notes: Notes) -> Series:
    if unit.per_interval:
        notes.assumed.append("Each value is the energy of its interval, and becomes a mean power.")
        rises = np.diff(series.values)
        if len(rises) >= 24 and (rises >= 0).all() and (rises > 0).mean() > 0.5:
            notes.warnings.append("The values never fall, like a meter's index. Export the use per interval.")
    return series.with_values(unit.convert(series.values, series.end_s - series.start_s))


def _read(frame: Frame, slots: Slots, column: Column, notes: Notes) -> Series:
    return series_of(frame, slots, column.read(notes), notes)


def _weather(
    frame: Frame, slots: Slots, role: str, column: Column, given: str | None, notes: Notes
) -> Series:
    usual, lowest, highest = WEATHER[role]
    unit = _stated_unit(column, given, notes) or given_unit(usual)
    if unit.target != usual:
        raise InputError(f"{quoted(column.name)} cannot be {role}, which is in {usual}. Name another column.")
    notes.assumed.append(f"{role} is column {quoted(column.name)}, in {given or column.unit or usual}.")
    series = _converted(_read(frame, slots, column, notes), unit, notes)
    wild = (series.values < lowest) | (series.values > highest)
    if wild.any():
        notes.warnings.append(
            f"{series.values[wild][0]:g} {usual} cannot be {role}, so it is a gap ({wild.sum()} such in all)."
        )
    series = series.with_values(np.where(wild, np.nan, series.values))
    if not holds_at_its_stamp(column):
        return series
    notes.assumed.append(f"{role} holds at its stamp, so each row is the mean of its two ends.")
    return _centred(series, frame.stamp)


def _centred(samples: Series, stamp: Stamp) -> Series:
    """Each sample counts for half a row on either side of its stamp. A row with one end known keeps that."""
    joined = samples.end_s[:-1] == samples.start_s[1:]
    means = (samples.values[:-1] + samples.values[1:]) / 2
    values = samples.values.copy()
    (values[1:] if stamp == "end" else values[:-1])[joined] = means[joined]
    return samples.with_values(values)


def _value(frame: Frame, slots: Slots, options: Options, notes: Notes) -> tuple[Kind, Series, str]:
    column = _value_column(frame, options, notes)
    stated = options.unit or column.unit
    notes.assumed.append(f"Values are column {quoted(column.name)}{f', in {stated}' if stated else ''}.")
    series = _read(frame, slots, column, notes)
    _require_values(frame, [series])
    is_pv = frame.kind == "pv" or has_role(frame, column, "pv")
    unit = _stated_unit(column, options.unit, notes) or (given_unit("W") if is_pv and frame.roles else None)
    unit = unit or _unstated_unit(frame, column, series.values, options, notes)
    if unit is None:
        return "series", series, column.unit
    if options.use and unit.quantity != _QUANTITY_FOR[options.use]:
        raise InputError(
            f"{quoted(column.name)} is in {stated}, which is not a unit of {_QUANTITY_FOR[options.use]}. "
            f"Check the file, {setting('column')} and {setting('unit')}."
        )
    kind: Kind = "prices" if unit.quantity == "price" else "pv" if is_pv and unit.target == "W" else "series"
    return kind, _converted(series, unit, notes), unit.target


def _require_values(frame: Frame, found: list[Series]) -> None:
    if not any(map(len, found)):
        error = InputError if frame.lines else NoDataYetError
        raise error("it has no data: no row holds a value. Fetch or export it again.")


def _gaps(found: list[Series], slots: Slots) -> list[tuple[float, float]]:
    merged: list[tuple[float, float]] = []
    span_s = slots.start_s[0], slots.end_s.max()
    for start_s, end_s in sorted(gap for series in found for gap in series.gaps(*span_s)):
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
        _require_values(frame, [])
    if frame.typical_year:
        frame = on_real_years(frame, options, notes)
    slots = slots_of(frame, notes)
    kind: Kind
    if chosen := _weather_columns(frame, options, notes):
        # One column that was asked for, or that stands alone, is also the file's "value".
        main = named_column(frame.columns, options.column) if options.column else frame.columns[0]
        single = options.column or len(frame.columns) == 1
        kind, unit, found = "weather", "", {}
        for role, column in chosen.items():
            found[role] = _weather(
                frame, slots, role, column, options.unit if column is main else None, notes
            )
            if single and column is main:
                found["value"], unit = found[role], WEATHER[role][0]
        _require_values(frame, list(found.values()))
    else:
        kind, series, unit = _value(frame, slots, options, notes)
        found = {"value": series}
    gaps = _gaps(list(found.values()), slots)
    assumed, warnings = (tuple(dict.fromkeys(lines)) for lines in (notes.assumed, notes.warnings))
    return Contents(kind, frame.format, found, unit, (), frame.zone, assumed, warnings, tuple(gaps))
