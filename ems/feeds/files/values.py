"""One column of a frame, as a series in the project's units."""

from typing import NamedTuple

import numpy as np

from ems.errors import InputError
from ems.feeds.files.cells import in_blocks
from ems.feeds.files.columns import has_role
from ems.feeds.files.contents import NoDataYetError, Notes, Options, TotalWithoutUnitError, setting
from ems.feeds.files.flows import family
from ems.feeds.files.frame import Column, Frame
from ems.feeds.files.intervals import Slots, series_of, slots_of, without_gaps
from ems.feeds.files.text import quoted
from ems.feeds.files.totals import Verdict, amounts_of, judge
from ems.feeds.files.units import Unit, given_unit, parse_unit
from ems.feeds.files.zones import shown
from ems.series import Floats, Series

QUANTITY_FOR = {"prices": "price", "power": "power", "co2": "co2"}
_USUAL_UNIT = {"power": "W", "co2": "g/kWh"}
DEAREST_PER_KWH = 2.0
MOST_SIBLINGS = 8


class Values(NamedTuple):
    series: Series
    unit: Unit | None
    """What it was converted from. None if it is as in the file."""
    unit_assumed: bool
    span_s: tuple[float, float]
    """From its first row to its last, with or without a value."""


def no_data(frame: Frame) -> InputError:
    error = InputError if frame.lines else NoDataYetError
    return error("it has no data: no row holds a value. Fetch or export it again.")


def stated_unit(column: Column, given: str | None, notes: Notes) -> Unit | None:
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


def _is_price(frame: Frame, column: Column, options: Options) -> bool:
    return options.use == "prices" or frame.kind == "prices" or has_role(frame, column, "price")


def _unstated_unit(
    frame: Frame, column: Column, values: Floats, options: Options, notes: Notes
) -> Unit | None:
    if options.use in _USUAL_UNIT:
        usual = _USUAL_UNIT[options.use]
    elif _is_price(frame, column, options):
        if len(values) and np.abs(values).max() > DEAREST_PER_KWH:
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


def converted(series: Series, unit: Unit) -> Series:
    """It takes over the series' values, to spare memory."""
    values = series.values
    for part in in_blocks(len(values)):
        values[part] = unit.convert(values[part], series.end_s[part] - series.start_s[part])
    return without_gaps(series.start_s, series.end_s, values)


def slotted(frame: Frame, column: Column, notes: Notes) -> tuple[Slots, Floats]:
    """The column's rows in order of time, and a copy of their values."""
    slots = slots_of(frame, column, notes)
    if not len(slots.rows):
        raise no_data(frame)
    return slots, column.read(notes)[slots.rows]


def _readings(frame: Frame, slots: Slots, values: Floats) -> tuple[Floats, Floats]:
    """As a running total's, which are taken at their stamps."""
    times_s = slots.end_s if frame.ends_s is not None or frame.stamp == "end" else slots.start_s
    known = np.isfinite(values)
    return (times_s, values) if known.all() else (times_s[known], values[known])


def _verdict(frame: Frame, column: Column, readings: tuple[Floats, Floats]) -> Verdict:
    """A register that hardly moves is a total if the same meter's other registers are."""
    verdict = judge(*readings, column.description)
    if verdict != "unknown":
        return verdict
    own = family(column.description), column.unit
    siblings = [c for c in frame.columns if c is not column and (family(c.description), c.unit) == own]
    for sibling in siblings[:MOST_SIBLINGS]:
        try:
            theirs = judge(*_readings(frame, *slotted(frame, sibling, Notes())), sibling.description)
        except InputError:
            continue
        if theirs in ("certain", "likely"):
            return theirs
    return "unknown"


def _is_total(
    frame: Frame,
    column: Column,
    readings: tuple[Floats, Floats],
    unit: Unit | None,
    options: Options,
    notes: Notes,
) -> bool:
    name, energy = quoted(column.name), bool(unit and unit.quantity == "power" and unit.per_interval)
    if options.index and not energy:
        raise InputError(f"a running total is an energy. Set {setting('unit')} of {name} to kWh or Wh.")
    if options.index is not None:
        return options.index
    if not energy and (unit or options.use not in (None, "power") or _is_price(frame, column, options)):
        return False
    verdict, values = _verdict(frame, column, readings), readings[1]
    if energy and verdict == "likely":
        notes.warnings.append(
            f"{name} rises like a meter's running total, and is read as one. If not, set {setting('index')}."
        )
    elif energy and verdict != "certain" and _might_be_total(values):
        notes.warnings.append(
            f"{name} is read as the energy of each interval, though it looks rather like a meter's running "
            f"total. Set {setting('index')} to say which it is."
        )
    elif not energy and verdict in ("certain", "likely") and len(values) >= 8:
        doubt = (
            f"{name} rises like a meter's running total, but states no unit. "
            f"Set {setting('unit')} to kWh or Wh, or to W or kW if it is a power."
        )
        if options.use and verdict == "certain":
            raise TotalWithoutUnitError(doubt)
        notes.warnings.append(doubt)
    return energy and verdict in ("certain", "likely")


def _might_be_total(values: Floats) -> bool:
    """Values that never fall, or that move very little for their size, as a meter that also runs back."""
    values = values[:100_000]
    moves = np.diff(values)
    if (moves != 0).sum() < 6:
        return False
    return bool((moves >= 0).all() or np.median(values) > 100 * np.quantile(np.abs(moves[moves != 0]), 0.9))


def _from_total(frame: Frame, times_s: Floats, values: Floats, notes: Notes) -> Series:
    if not (last := np.append(times_s[1:] > times_s[:-1], True)[: len(values)]).all():
        if (differ := ~last[:-1] & (values[1:] != values[:-1])).any():
            notes.warnings.append(
                f"At {shown(times_s[differ.argmax()], frame.zone)} the total has two readings, and the later "
                f"is used ({differ.sum()} such in all). If the clocks went back, set {setting('timezone')}."
            )
        times_s, values = times_s[last], values[last]
    if len(values) == 1:
        raise InputError("a running total needs two readings or more. Export a longer period.")
    return amounts_of(times_s, values, frame.zone, notes) if len(values) else Series.empty()


def read_values(frame: Frame, column: Column, options: Options, notes: Notes) -> Values:
    """The series is empty if the column has no value."""
    slots, values = slotted(frame, column, notes)
    span_s = float(slots.start_s[0]), float(slots.end_s.max())
    unit = stated_unit(column, options.unit, notes)
    if not unit and frame.roles and (frame.kind == "pv" or has_role(frame, column, "pv")):
        unit = given_unit("W")
    if unit and options.use and unit.quantity != QUANTITY_FOR[options.use]:
        raise InputError(
            f"{quoted(column.name)} is in {options.unit or column.unit}, which is not a unit of "
            f"{QUANTITY_FOR[options.use]}. Check the file, {setting('column')} and {setting('unit')}."
        )
    readings = _readings(frame, slots, values)
    if _is_total(frame, column, readings, unit, options, notes):
        del slots, values
        series = _from_total(frame, *readings, notes)
        span_s = (float(series.start_s[0]), float(series.end_s[-1])) if len(series) else span_s
    else:
        del readings
        amounts = bool(unit and unit.per_interval)
        series = series_of(frame, slots, values, notes, amounts)
        if amounts:
            notes.assumed.append("Each value is the energy of its interval, and becomes a mean power.")
    assumed = unit is None
    unit = unit or _unstated_unit(frame, column, series.values, options, notes)
    return Values(converted(series, unit) if unit else series, unit, assumed, span_s)
