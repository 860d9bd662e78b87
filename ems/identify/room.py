"""A room's temperatures and heat, out of a log, in °C and W."""

from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np
from scipy.ndimage import median_filter

from ems.errors import InputError
from ems.feeds.files.columns import named_column
from ems.feeds.files.contents import Notes
from ems.feeds.files.reader import naming
from ems.feeds.files.text import quoted
from ems.feeds.files.units import Unit, parse_unit
from ems.identify.log import SECONDS, Log, LogOptions, read_log
from ems.series import DAY_S, HOUR_S, Bools, Floats

FEWEST_ROWS = 24
MOST_ROWS = 10_000
"""A longer log is thinned to this, keeping all its heat."""
LONGEST_BRIDGE_S = 3 * HOUR_S
SPIKE_K = 15.0


@dataclass(frozen=True)
class RoomColumns:
    indoor: str
    outdoor: str
    heat: str
    solar: str | None = None
    heat_unit: str | None = None
    temperature_unit: str | None = None


@dataclass(frozen=True, eq=False)
class Room:
    times_s: Floats
    indoor_c: Floats
    outdoor_c: Floats
    heat_w: Floats
    sun_w_m2: Floats
    after_gap: Bools
    """Rows before which the inputs are unknown, so that a run must start again."""

    def __getitem__(self, rows: slice) -> "Room":
        return Room(*(getattr(self, field.name)[rows] for field in fields(self)))


def _read(log: Log, flag: str, name: str, given: str | None, usual: str) -> tuple[Floats, Unit]:
    column = named_column(log.columns, name)
    values = log.values(column)
    if not np.isfinite(values).any():
        raise InputError(f"column {quoted(column.name)} has no values. Name another for --{flag}.")
    text = given or (column.unit if parse_unit(column.unit) else "")
    if not text and usual == "°C" and np.nanmedian(values) > 200:
        text = "K"
    unit = parse_unit(text or usual)
    if unit is None or unit.target != usual:
        raise InputError(f"--{flag} cannot be in {quoted(text)}. Give a column or a unit such as {usual}.")
    log.notes.assumed.append(f"--{flag} is column {quoted(column.name)}, in {text or usual}.")
    return values, unit


def _temperature_c(log: Log, flag: str, name: str, given: str | None) -> Floats:
    """Without a sensor's codes for a fault, such as -127 or a lone 85."""
    values, unit = _read(log, flag, name, {"F": "°F"}.get(given or "", given), "°C")
    values = unit.convert(values, np.ones(1))
    known = np.flatnonzero(np.isfinite(values))
    jumps = np.abs(values[known] - median_filter(values[known], 5, mode="mirror")) > SPIKE_K
    wild = known[jumps | (values[known] < -70) | (values[known] > 120)]
    if len(wild):
        log.notes.warnings.append(
            f"--{flag}: {values[wild[0]]:g} °C is a fault, so a gap ({len(wild)} in all)."
        )
    values[wild] = np.nan
    return values


def _in_true_time(log: Log, outdoor_c: Floats) -> Log:
    """Bare times that are too short as seconds take the unit that gives the outdoors a daily cycle."""
    known = np.isfinite(outdoor_c)
    if not log.unit_assumed or log.times_s[-1] > DAY_S / 2 or known.sum() < FEWEST_ROWS:
        return log
    swing_k = (outdoor_c[known] - outdoor_c[known].mean()) * np.hanning(known.sum())
    for unit in ("min", "h", "d"):
        days = log.times_s[known] * SECONDS[unit] / DAY_S
        daily, *beside = (abs(swing_k @ np.exp(2j * np.pi * rate * days)) for rate in (1, 0.55, 1.45))
        if days[-1] > 2 and np.median(np.diff(days)) < 0.2 and daily > 2.5 * max(beside):
            log.notes.assumed[:] = [line for line in log.notes.assumed if "--time-unit" not in line]
            log.notes.warnings.append(
                f"Time is taken in {unit}, which gives --outdoor a daily cycle. If not, set --time-unit."
            )
            return replace(log, times_s=log.times_s * SECONDS[unit], unit_assumed=False)
    log.notes.warnings.append(f"The log lasts only {log.times_s[-1]:g} s. If not, set --time-unit.")
    return log


def _flow(log: Log, flag: str, name: str, given: str | None, usual: str) -> Floats:
    values, unit = _read(log, flag, name, given, usual)
    steps_s = np.diff(log.times_s)
    rises = np.diff(values[np.isfinite(values)])
    if unit.per_interval and (rises >= 0).all() and np.count_nonzero(rises) > 2:
        log.notes.assumed.append(f"--{flag} never falls, so it is a meter's index.")
        return unit.convert(np.diff(values, append=np.nan), np.append(steps_s, 1.0))
    steps_s = np.append(steps_s, steps_s[-1])
    # A row before missing ones still holds one step's energy.
    usual_s = np.median(steps_s)
    return unit.convert(values, np.where(steps_s < 1.5 * usual_s, steps_s, usual_s))


def _bridged(times_s: Floats, values: Floats, longest_s: float) -> tuple[Floats, Bools]:
    """Values at every time, and the rows whose step before lies in a gap that is too long to bridge."""
    known_s = times_s[np.isfinite(values)]
    spans_s = np.diff(np.concatenate([times_s[:1], known_s, times_s[-1:]]))
    filled = np.interp(times_s, known_s, values[np.isfinite(values)])
    return filled, spans_s[known_s.searchsorted(times_s)] > longest_s


def _on_rows(times_s: Floats, indoor_c: Floats, inputs: list[Floats]) -> Room:
    """On the rows that have an indoor temperature. Each input is its mean until the next of those."""
    longest_s = max(LONGEST_BRIDGE_S, 3 * float(np.median(np.diff(times_s))))
    rows = np.flatnonzero(np.isfinite(indoor_c))
    rows = rows[:: -(-len(rows) // MOST_ROWS)]
    means, unknown = [], np.zeros(len(times_s), dtype=bool)
    for values in inputs:
        filled, gaps = _bridged(times_s, values, longest_s)
        area = np.append(0.0, np.cumsum(filled[:-1] * np.diff(times_s)))
        means.append(np.append(np.diff(area[rows]) / np.diff(times_s[rows]), filled[rows[-1]]))
        unknown |= gaps
    after_gap = np.diff(np.cumsum(unknown)[rows], prepend=-1) > 0
    return Room(times_s[rows], indoor_c[rows], means[0], means[1], np.maximum(means[2], 0.0), after_gap)


def read_room(path: Path, columns: RoomColumns, options: LogOptions) -> tuple[Room, Notes]:
    with naming(str(path)):
        log = read_log(path, options)
        indoor_c = _temperature_c(log, "indoor", columns.indoor, columns.temperature_unit)
        outdoor_c = _temperature_c(log, "outdoor", columns.outdoor, columns.temperature_unit)
        log = _in_true_time(log, outdoor_c)
        heat_w = _flow(log, "heat", columns.heat, columns.heat_unit, "W")
        sun_w_m2 = _flow(log, "solar", columns.solar, None, "W/m²") if columns.solar else 0 * log.times_s
        whole = (
            np.isfinite(indoor_c).sum() >= FEWEST_ROWS and np.isfinite([outdoor_c, heat_w]).any(axis=1).all()
        )
        room = _on_rows(log.times_s, indoor_c, [outdoor_c, heat_w, sun_w_m2]) if whole else None
        if room is None or np.count_nonzero(~room.after_gap) < FEWEST_ROWS - 1:
            raise InputError(f"it has fewer than {FEWEST_ROWS} rows with every value. Give a longer log.")
        if room.times_s[-1] < HOUR_S:
            raise InputError(f"it lasts only {room.times_s[-1]:g} s. Set --time-unit, or give a longer log.")
    if np.median(room.indoor_c) > 55 and not columns.temperature_unit:
        log.notes.warnings.append("That is very hot for a room. For Fahrenheit, set --temperature-unit F.")
    if 0 < np.abs(room.heat_w).max() < 50 and not columns.heat_unit:
        log.notes.warnings.append("The heat never reaches 50 W. If it is in kW, set --heat-unit kW.")
    if 0 < room.sun_w_m2.max() < 2:
        log.notes.warnings.append(
            "The sun never reaches 2 W/m². If it is in kW/m², divide solar_m2 by 1,000."
        )
    return room, log.notes
