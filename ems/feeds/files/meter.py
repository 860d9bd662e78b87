"""Import and export from a meter's file, whichever columns they come in."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ems.errors import InputError
from ems.feeds.files.columns import ambiguous, short_names
from ems.feeds.files.contents import Notes, setting
from ems.feeds.files.flows import Flow, flow_in, split_register
from ems.feeds.files.frame import Column
from ems.feeds.files.intervals import without_gaps
from ems.feeds.files.text import listed, words
from ems.feeds.files.totals import TOTAL_NAME
from ems.feeds.files.units import parse_unit
from ems.series import HOUR_S, Series, aligned

DIRECTIONS: tuple[Flow, ...] = ("import", "export")


def flow_of(column: Column) -> Flow | None:
    if column.flow:
        return column.flow
    unit = parse_unit(column.unit)
    if column.minor or (column.unit and not (unit and unit.quantity == "power")):
        return "other"
    return flow_in(column.description)


def by_flow(columns: list[Column]) -> dict[Flow | None, list[Column]]:
    found: dict[Flow | None, list[Column]] = {}
    # Beside "feed out", "feed in" is the way into the building.
    inward = any("feed out" in words(column.description) for column in columns)
    for column in columns:
        flow = flow_of(column)
        if flow == "export" and inward and "feed in" in words(column.description):
            flow = "import"
        found.setdefault(flow, []).append(column)
    found.pop("other", None)
    return found


def registers(columns: list[Column]) -> list[Column]:
    """Of the columns of one direction, those that add up to it once: its total, or else its tariffs."""
    if all(column.flow for column in columns):
        return columns
    columns = [c for c in columns if (unit := parse_unit(c.unit)) and unit.per_interval] or columns
    columns = [c for c in columns if not TOTAL_NAME.search(words(c.description))] or columns
    parts = {column: split_register(column.description) for column in columns}
    chosen = [column for column in columns if not parts[column][1]] or columns
    stems, tariffs = (set(side) for side in zip(*(parts[column] for column in chosen), strict=True))
    if len(stems) > 1 or len(tariffs) < len(chosen):
        raise ambiguous(columns)
    return chosen


def added(parts: list[Series], first_needed: bool = False) -> Series:
    """A register that has no value counts nothing, unless it usually has one and the others are idle."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    start_s, end_s, values = aligned(parts)
    total, present = np.zeros(len(start_s)), np.zeros(len(start_s), dtype=np.int16)
    for own in values:
        np.add(total, own, out=total, where=np.isfinite(own))
        present += np.isfinite(own)
    idle, gap = total == 0, present == 0
    for number, (part, own) in enumerate(zip(parts, values, strict=True)):
        known = np.isfinite(own)
        if np.mean(present[known] > 1) > 0.5:
            in_use = (start_s >= part.start_s[0]) & (end_s <= part.end_s[-1])
            gap |= ~known & idle & (in_use | (first_needed and number == 0))
    total[gap] = np.nan
    return without_gaps(start_s, end_s, total)


def _scaled(series: Series, factor: float) -> Series:
    return Series(series.start_s, series.end_s, series.values * factor + 0.0)


def _positive(series: Series) -> Series:
    return Series(series.start_s, series.end_s, np.maximum(series.values, 0.0))


def _energy(series: Series) -> float:
    return float(series.values @ (series.end_s - series.start_s))


def _behind_the_meter(used: Series, made: Series) -> bool:
    """A building always uses something, but its meter mostly imports nothing while it exports."""
    start_s, end_s, (used_w, made_w) = aligned([used, made])
    making = (made_w > 0) & np.isfinite(used_w) & (end_s - start_s <= HOUR_S)
    return bool(making.sum() >= 8 and np.mean(used_w[making] > 0) > 0.98)


@dataclass
class Meter:
    columns: list[Column]
    read: Callable[[Column], Series]
    """A column as power."""
    notes: Notes

    def __post_init__(self) -> None:
        self._flows = by_flow(self.columns)

    def _sum(self, flow: Flow | None, called: str) -> Series:
        columns = registers(self._flows[flow])
        what = "column" if len(columns) == 1 else "the sum of"
        self.notes.assumed.append(f"{called} is {what} {listed(column.name for column in columns)}.")
        series = added([self.read(column) for column in columns])
        outward = flow in ("export", "production", "pv")
        return _scaled(series, -1.0) if outward and _energy(series) < 0 else series

    def _sides(self) -> tuple[Callable[[], Series] | None, Callable[[], Series] | None]:
        """What reads the import, and the export. An import with no export beside it may be signed."""
        flows = self._flows

        def side(flow: Flow | None, called: str) -> Callable[[], Series] | None:
            return (lambda: self._sum(flow, called)) if flow in flows else None

        made: Flow = "pv" if "pv" in flows else "production"
        if "import" in flows:
            return side("import", "Import"), side("export", "Export")
        if "export" in flows:
            # Beside PV, "consumption" is the building's and not the grid's.
            return None if made in flows else side("consumption", "Import"), side("export", "Export")
        if "consumption" in flows and made in flows and "battery" not in flows:
            used, produced = self._sum("consumption", "Consumption"), self._sum(made, "Production")
            by_tariff = any(re.search(r"tarif|tarief|\bt ?\d", words(c.description)) for c in flows[made])
            if made == "production" and (by_tariff or not (len(used) and _behind_the_meter(used, produced))):
                self.notes.assumed.append("Consumption is taken as import, and production as export.")
                return lambda: used, lambda: produced
            self.notes.warnings.append(
                "No column is recognised as the grid's, so its power is taken as consumption less "
                f"production. If one is the grid's, name it in {setting('column')}."
            )
            return lambda: added([used, _scaled(produced, -1.0)], first_needed=True), None
        if "net" in flows:
            return side("net", "The grid's power, positive on import,"), None
        if flows.keys() == {"production"}:
            return None, side("production", "Export")
        if "consumption" in flows and "battery" not in flows:
            return side("consumption", "Import"), None
        return side(None, "The grid's power, positive on import,") if len(flows) == 1 else None, None

    def _lacking(self, direction: str) -> InputError:
        return InputError(
            f"no column is recognised as the grid's {direction}. "
            f"Set {setting('column')} to one of: {short_names(self.columns)}."
        )

    def direction(self, direction: str) -> Series:
        """As positive power."""
        imported, exported = self._sides()
        if direction == "export" and exported:
            return _positive(exported())
        if imported and direction == "import":
            return _positive(imported())
        if imported and ((signed := imported()).values < 0).any():
            return _positive(_scaled(signed, -1.0))
        raise self._lacking(direction)

    def net(self) -> Series:
        """Import less export."""
        imported, exported = self._sides()
        if not imported:
            raise self._lacking("import")
        bought = imported()
        if not exported or not len(bought):
            return bought
        net = added([bought, _scaled(exported(), -1.0)], first_needed=True)
        if _energy(bought) > 0 and (lost := 1 - _energy(_positive(net)) / _energy(bought)) > 0.02:
            self.notes.warnings.append(
                f"Some intervals have both import and export. They cancel, which takes {lost:.0%} off the "
                "import. Export a shorter step for a closer bill."
            )
        return net
