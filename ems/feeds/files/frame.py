"""The shape that every format of time series is brought to, before a column is chosen."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, tzinfo

from ems.feeds.files.contents import Kind, Notes, Stamp
from ems.series import Floats


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    unit: str
    read: Callable[[Notes], Floats]
    """Its values, NaN where there is none. Only the chosen columns are ever parsed."""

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
    lines: list[int] | None = None
    typical_year: bool = False
    notes: Notes = field(default_factory=Notes)
