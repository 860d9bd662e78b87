"""A file's contents as the plain rows that `ems read` shows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import Any, TypedDict, cast
from zoneinfo import ZoneInfo

import numpy as np

from ems.errors import InputError
from ems.feeds.files.cells import BLOCK_ROWS
from ems.feeds.files.contents import Contents, Options
from ems.feeds.files.reader import DataFile, naming
from ems.feeds.files.zones import offsets_s, shown, zone_named
from ems.series import Floats, Series, parse_time


class Listing(TypedDict):
    kind: str
    format: str
    unit: str
    assumed: list[str]
    warnings: list[str]
    gaps: list[dict[str, str]]
    rows: Sequence[dict[str, Any]]


def _span(start_s: float, end_s: float, zone: tzinfo) -> dict[str, str]:
    return {"start": shown(start_s, zone), "end": shown(end_s, zone)}


class SeriesRows(Sequence[dict[str, Any]]):
    """Each row is made when it is asked for, since there may be millions."""

    def __init__(self, series: Series, zone: tzinfo) -> None:
        self.series, self._zone = series, zone

    def __len__(self) -> int:
        return len(self.series)

    def __getitem__(self, rows: Any) -> Any:
        if not isinstance(rows, slice):
            row = range(len(self))[rows]
            return self[row : row + 1][0]
        starts, ends = (
            _all_shown(times_s[rows], self._zone) for times_s in (self.series.start_s, self.series.end_s)
        )
        found = zip(starts, ends, self.series.values[rows].tolist(), strict=True)
        return [{"start": start, "end": end, "value": value} for start, end, value in found]

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for first in range(0, len(self), BLOCK_ROWS):
            yield from self[first : first + BLOCK_ROWS]


def _all_shown(times_s: Floats, zone: tzinfo) -> list[str]:
    """As `shown`, for many times at once."""
    whole_s = np.round(times_s)
    offset_s = offsets_s(whole_s, zone)
    clocks = np.datetime_as_string((whole_s + offset_s).astype("datetime64[s]")).tolist()
    distinct_s, firsts = np.unique(offset_s, return_index=True)
    suffixes = {
        own: shown(whole_s[row], zone)[19:] for own, row in zip(distinct_s.tolist(), firsts, strict=True)
    }
    return [clock + suffixes[own] for clock, own in zip(clocks, offset_s.tolist(), strict=True)]


def _series_rows(contents: Contents, start_s: float, end_s: float, zone: tzinfo) -> Sequence[dict[str, Any]]:
    """A row of weather has null for a quantity that it lacks. A row with no value at all is a gap."""
    if list(contents.series) == ["value"]:
        return SeriesRows(contents.series["value"].between(start_s, end_s), zone)
    rows: dict[tuple[float, float], dict[str, float | None]] = {}
    for name, whole in contents.series.items():
        part = whole.between(start_s, end_s)
        for opens_s, closes_s, value in np.column_stack([part.start_s, part.end_s, part.values]).tolist():
            rows.setdefault((opens_s, closes_s), dict.fromkeys(contents.series))[name] = value
    return [_span(*times_s, zone) | rows[times_s] for times_s in sorted(rows)]


def _booking_rows(contents: Contents, start_s: float, end_s: float, zone: tzinfo) -> list[dict[str, Any]]:
    return [
        _span(b.start_s, b.end_s, zone) | {"location": b.location, "students": b.students}
        for b in contents.bookings
        if b.start_s < end_s and (b.end_s > start_s or b.start_s == start_s)
    ]


def _window_s(start: str | None, end: str | None, zone: tzinfo) -> tuple[float, float]:
    local = cast(ZoneInfo, zone)
    start_s = -math.inf if start is None else parse_time(start, local, "--from")
    end_s = math.inf if end is None else parse_time(end, local, "--to")
    if end_s <= start_s:
        raise InputError(f"--to ({end}) is not after --from ({start}). Give a later time: --to is excluded.")
    return start_s, end_s


def list_file(path: Path, options: Options, start: str | None, end: str | None) -> Listing:
    """`start`, `end` and the rows' times are in the zone of the options, else in the file's own."""
    with naming("--timezone"):
        given_zone = zone_named(options.timezone) if options.timezone else None
    # The file's zone is not known yet, so the reader gets a window that is wide enough for any.
    start_s, end_s = _window_s(start, end, given_zone or ZoneInfo("UTC"))
    margin_s = 0.0 if given_zone else 14 * 3600.0
    wide = replace(
        options,
        start_s=None if start is None else start_s - margin_s,
        end_s=None if end is None else end_s + margin_s,
    )
    contents = DataFile.open(path).read(wide)
    zone = given_zone or contents.zone
    start_s, end_s = _window_s(start, end, zone)
    rows = (_booking_rows if contents.kind == "calendar" else _series_rows)(contents, start_s, end_s, zone)
    gaps = [(max(a, start_s), min(b, end_s)) for a, b in contents.gaps if a < end_s and b > start_s]
    warnings = list(contents.warnings)
    if gaps:
        first = " to ".join(_span(*gaps[0], zone).values())
        hours = sum(b - a for a, b in gaps) / 3600
        warnings.append(
            f"Gaps are left empty: {len(gaps)}, missing {hours:.6g} h in all. The first is {first}."
        )
    if not rows and (start or end):
        warnings.append("No row lies between --from and --to.")
    return Listing(
        kind=contents.kind,
        format=contents.format,
        unit=contents.unit,
        assumed=list(contents.assumed),
        warnings=warnings,
        gaps=[_span(*gap, zone) for gap in gaps],
        rows=rows,
    )
