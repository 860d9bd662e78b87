"""A measured charge or discharge, out of a tester's log."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import median_filter

from ems.errors import InputError
from ems.feeds.files.columns import ambiguous, named_column
from ems.feeds.files.contents import Notes
from ems.feeds.files.frame import Column
from ems.feeds.files.reader import naming
from ems.feeds.files.text import listed, quoted
from ems.identify.log import Log, LogOptions, label, read_log
from ems.series import HOUR_S, Floats, Ints

FEWEST_SAMPLES = 10
RESTING_SHARE = 0.01
"""Of the main current. Under it the cell rests, and its slow recovery is no part of the model."""
SPIKE_SHARE = 0.4
SHORTEST_S = 300.0
_NAMES = {
    "voltage": r"volt|tension|spannung|\b([muμ]?v|u|[uv] ?(bat+|cell)|ecell|ewe)\b",
    "current": r"curr|courant|strom|corriente|intensit|\bamps?\b|\bampere|\b([muμ]?a|i|cur|i ?(bat+|cell))\b",
}
_OTHER_QUANTITY = r"\b([muμ]?[aw] ?hr?|amp hr|temp\w*|capacity|energy|power|dt)\b"
_AT_THE_CELL = r"measured|meas\b|batt|cell|terminal|pack"
_AT_THE_TESTER = r"load|charge|set|limit|max|min|aux|control|range"
_PER_UNIT = {"": 1.0, "m": 1e3, "u": 1e6}


@dataclass(frozen=True)
class CurveColumns:
    voltage: str | None = None
    current: str | None = None
    voltage_unit: str | None = None
    current_unit: str | None = None


@dataclass(frozen=True, eq=False)
class Curve:
    """The samples under load. Current and charge are positive, whichever way they flow."""

    moved_ah: Floats
    current_a: Floats
    voltage_v: Floats

    @property
    def total_ah(self) -> float:
        return float(self.moved_ah[-1])

    def mean(self, values: Floats) -> float:
        """Over the charge moved, so that a long taper counts for little."""
        return float(np.average(values, weights=np.gradient(self.moved_ah)))


def _column(log: Log, quantity: str, name: str | None) -> Column:
    if name:
        return named_column(log.columns, name)
    found = [c for c in log.columns if re.search(_NAMES[quantity], label(c))]
    found = [c for c in found if not re.search(_OTHER_QUANTITY, label(c))]
    found = [c for c in found if re.search(_AT_THE_CELL, label(c))] or found
    found = [c for c in found if not re.search(_AT_THE_TESTER, label(c))] or found
    if len(found) > 1:
        raise ambiguous(found, f"--{quantity}")
    if not found:
        names = listed(column.name for column in log.columns)
        raise InputError(f"no column is recognised as the {quantity}. Set --{quantity} to one of: {names}.")
    return found[0]


def _read(
    log: Log, quantity: str, name: str | None, unit: str | None, base: str, usual: str = ""
) -> tuple[Floats, str]:
    """In V or A, and the prefix if it had to be guessed: `usual`, or a smaller one for huge numbers."""
    column = _column(log, quantity, name)
    values, text = log.values(column), (unit or label(column)).lower().replace("μ", "u")
    stated = re.search(rf"\b([mu]?){base.lower()}$", text)
    # No battery that a building charges reaches 1,000 V or 1,000 A.
    most = np.quantile(np.abs(np.nan_to_num(values)), 0.95)
    fitting = (p for p, per in _PER_UNIT.items() if per >= _PER_UNIT[usual] and most < 1000 * per)
    prefix = stated[1] if stated else next(fitting, "u")
    fix = "" if stated else f" If not, set --{quantity}-unit."
    log.notes.assumed.append(f"The {quantity} is column {quoted(column.name)}, in {prefix}{base}.{fix}")
    return values / _PER_UNIT[prefix], "" if stated else prefix


def _signed(log: Log, current_a: Floats) -> Floats:
    """A laptop logs a current with no sign, beside a flag for charging."""
    flags = [log.values(column) for column in log.columns if label(column) in ("charging", "is charging")]
    return np.abs(current_a) * np.where(flags[0] > 0, 1, -1) if flags else current_a


def _sound(log: Log, current_a: Floats, voltage_v: Floats) -> Ints:
    """The rows with both readings, and no lone spike of voltage."""
    rows = np.flatnonzero(np.isfinite(current_a) & (voltage_v > 0))
    usual_v = median_filter(voltage_v[rows], 5, mode="mirror")
    wild = np.abs(voltage_v[rows] - usual_v) > SPIKE_SHARE * usual_v
    if wild.any():
        log.notes.warnings.append(
            f"{voltage_v[rows][wild][0]:g} V is a fault, so left out ({wild.sum()} in all)."
        )
    return rows[~wild]


def _main_run(moved_ah: Floats) -> slice:
    """The stretch over which the most charge moves, which leaves out a spike or another step before it."""
    last = int((moved_ah - np.minimum.accumulate(moved_ah)).argmax())
    return slice(int(moved_ah[: last + 1].argmin()), last + 1)


def _curve(hours: Floats, current_a: Floats, voltage_v: Floats) -> Curve | None:
    """What flows in the direction that is positive, if anything does."""
    moved_ah = np.append(0.0, np.cumsum(np.diff(hours) * (current_a[1:] + current_a[:-1]) / 2))
    run = _main_run(moved_ah)
    moved_ah, current_a, voltage_v = moved_ah[run] - moved_ah[run.start], current_a[run], voltage_v[run]
    loaded = current_a > RESTING_SHARE * max(np.quantile(current_a, 0.95), 0.0)
    if loaded.sum() < FEWEST_SAMPLES:
        return None
    return Curve(np.maximum.accumulate(moved_ah[loaded]), current_a[loaded], voltage_v[loaded])


def _doubt(run: Curve, charging: bool, log: Log) -> None:
    if log.unit_assumed and log.times_s[-1] < SHORTEST_S:
        log.notes.warnings.append(f"It lasts only {log.times_s[-1]:.3g} s. If not, set --time-unit.")
    if not charging and np.ptp(run.voltage_v) < 0.05 * run.mean(run.voltage_v):
        log.notes.warnings.append("The voltage hardly falls. The capacity is right only from full to empty.")


def read_curve(path: Path, charging: bool, columns: CurveColumns, options: LogOptions) -> tuple[Curve, Notes]:
    """The current may have either sign: a charge is the run over which the voltage rises."""
    with naming(str(path)):
        log = read_log(path, options)
        voltage_v, guessed = _read(log, "voltage", columns.voltage, columns.voltage_unit, "V")
        current_a = _signed(
            log, _read(log, "current", columns.current, columns.current_unit, "A", guessed)[0]
        )
        known = _sound(log, current_a, voltage_v)
        hours, current_a, voltage_v = log.times_s[known] / HOUR_S, current_a[known], voltage_v[known]
        signs = (1, -1) if len(known) >= FEWEST_SAMPLES else ()
        runs = [curve for sign in signs if (curve := _curve(hours, sign * current_a, voltage_v))]
        if not runs:
            raise InputError(
                f"it has fewer than {FEWEST_SAMPLES} rows with a voltage and a current that flows. "
                "Check --voltage and --current, or give a longer log."
            )
        most_ah = max(run.total_ah for run in runs)
        for run in runs:
            rises = np.cov(run.moved_ah, run.voltage_v)[0, 1] > 0
            if rises == charging and run.total_ah > most_ah / 2:
                _doubt(run, charging, log)
                return run, log.notes
        raise InputError(
            f"its voltage does not {'rise' if charging else 'fall'} as the current flows, so it is no "
            f"{'charge' if charging else 'discharge'}. Are --charge and --discharge swapped?"
        )
