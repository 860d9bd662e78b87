"""The shape that every format of time series is brought to, before a column is chosen."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from functools import partial
from typing import NamedTuple

import numpy as np

from ems.feeds.files.contents import Kind, Notes, Stamp
from ems.feeds.files.flows import Flow
from ems.series import Floats, Ints


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    unit: str
    read: Callable[[Notes], Floats]
    """Its values, NaN where there is none. Only the chosen columns are ever parsed."""
    about: str = ""
    """Its header and its rows' labels, where they say more than its name."""
    rows: Ints | None = None
    """The frame's rows that are its own, when the frame holds several series in turn."""
    position: int | None = None
    """In the file, from 1."""
    minor: bool = False
    """An id, a code or the like, which is read only when it is asked for."""
    flow: Flow | None = None
    """When the format settles it. The columns of one flow then add up."""

    @property
    def description(self) -> str:
        return self.about or self.name

    @classmethod
    def of(cls, name: str, unit: str, values: Floats) -> "Column":
        return cls(name, unit, lambda _: values)


@dataclass(frozen=True, eq=False)
class Frame:
    """Rows in the file's order. They may repeat or overlap, and a time that does not exist is NaN."""

    format: str
    times_s: Floats
    columns: list[Column]
    ends_s: Floats | None = None
    """When the file gives both ends. NaN for a row whose end must be inferred."""
    stamp: Stamp = "start"
    kind: Kind | None = None
    """When the format settles it."""
    roles: Mapping[str, str] = field(default_factory=dict)
    """The format's own columns for "ghi", "poa", "temperature" and "pv"."""
    zone: tzinfo = UTC
    lines: Sequence[int] | None = None
    typical_year: bool = False
    notes: Notes = field(default_factory=Notes)
    on_change: bool = False
    """A row is written only when its value changes, so each holds until the next."""


class Track(NamedTuple):
    """One series of a format in which each has its own times."""

    name: str
    unit: str
    start_s: Floats
    end_s: Floats | None
    values: Floats
    flow: Flow | None = None


def _placed(values: Floats, rows: Ints, count: int, _: Notes) -> Floats:
    column = np.full(count, np.nan)
    column[rows] = values
    return column


def frame_of_tracks(format: str, tracks: list[Track], zone: tzinfo, notes: Notes) -> Frame:
    times_s = np.concatenate([np.zeros(0), *(track.start_s for track in tracks)])
    ends = [track.end_s for track in tracks if track.end_s is not None]
    columns, first = [], 0
    for track in tracks:
        rows = np.arange(first, first := first + len(track.values))
        read = partial(_placed, track.values, rows, len(times_s))
        minor = track.flow == "other"
        columns.append(Column(track.name, track.unit, read, rows=rows, minor=minor, flow=track.flow))
    return Frame(format, times_s, columns, np.concatenate(ends) if ends else None, zone=zone, notes=notes)
