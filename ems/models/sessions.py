"""Charging sessions: when cars came and left, and what they took."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from math import nan
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ems.series import Floats


class Session(NamedTuple):
    """NaN is what the driver did not state."""

    arrival_s: float
    departure_s: float
    energy_kwh: float
    """All that the car would take."""
    stated_departure_s: float = nan
    stated_kwh: float = nan
    charger: str = ""
    driver: str = ""


@dataclass(frozen=True, eq=False)
class Sessions:
    """An array for each field of `Session`, in order of arrival."""

    arrival_s: Floats
    departure_s: Floats
    energy_kwh: Floats
    stated_departure_s: Floats
    stated_kwh: Floats
    charger: NDArray[np.str_]
    driver: NDArray[np.str_]

    @classmethod
    def of(cls, sessions: Iterable[Session] = ()) -> "Sessions":
        rows = sorted(sessions, key=lambda session: session.arrival_s)
        columns: list[Any] = [
            np.array([row[index] for row in rows], dtype=kind)
            for index, kind in enumerate((float,) * 5 + (str,) * 2)
        ]
        return cls(*columns)

    def __len__(self) -> int:
        return len(self.arrival_s)

    def _columns(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]

    def where(self, chosen: Any) -> "Sessions":
        """By a mask, a slice or indices."""
        return Sessions(*(column[chosen] for column in self._columns()))

    def arriving(self, start_s: float, end_s: float) -> "Sessions":
        return self.where(slice(*self.arrival_s.searchsorted([start_s, end_s])))

    def joined(self, others: "Sessions") -> "Sessions":
        both = Sessions(*map(np.concatenate, zip(self._columns(), others._columns(), strict=True)))
        return both.where(both.arrival_s.argsort(kind="stable"))

    def rows(self) -> list[Session]:
        return [Session(*row) for row in zip(*(column.tolist() for column in self._columns()), strict=True)]
