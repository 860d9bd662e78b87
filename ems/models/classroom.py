"""Classroom load from bookings: eq. 3 of Dang et al. (2015)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ems.series import Series


@dataclass(frozen=True)
class Booking:
    start_s: float
    end_s: float
    location: str = ""
    students: int | None = None
    """None: the whole room."""


def laptops_in_use(bookings: Sequence[Booking], count: int, start_s: float, end_s: float) -> Series:
    """How many of `count` laptops are in use, over all of [start, end). Overlapping bookings add up."""
    held = [b for b in bookings if b.start_s < b.end_s and b.start_s < end_s and b.end_s > start_s]
    students = np.array([count if b.students is None else b.students for b in held], dtype=float)
    times_s = np.clip([start_s, end_s, *(b.start_s for b in held), *(b.end_s for b in held)], start_s, end_s)
    edges_s, edge_of = np.unique(times_s, return_inverse=True)
    change = np.bincount(edge_of, np.concatenate([[0.0, 0.0], students, -students]))
    return Series.on_edges(edges_s, np.minimum(np.cumsum(change)[:-1], count))


def class_starts_s(bookings: Sequence[Booking]) -> list[float]:
    """Also of a class that follows another with no break: its students need the charge just as much."""
    return sorted({b.start_s for b in bookings if b.students != 0 and b.start_s < b.end_s})
