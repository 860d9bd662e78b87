"""Figures, each beside its target."""

from collections.abc import Iterable
from typing import NamedTuple


class Figure(NamedTuple):
    name: str
    value: str
    target: str = ""
    met: bool = True


def none_of(name: str, count: int) -> Figure:
    return Figure(name, str(count), "0", count == 0)


def under(name: str, value: float, limit: float, unit: str) -> Figure:
    return Figure(name, f"{value:.1f} {unit}", f"under {limit:g} {unit}", value < limit)


def report(title: str, figures: Iterable[Figure]) -> int:
    """Prints them, and returns the exit status."""
    print(title)
    missed = False
    for name, value, target, met in figures:
        print(f"  {name:<46}{value:>18}  {target}{'  MISSED' * (not met)}".rstrip(), flush=True)
        missed |= not met
    return int(missed)
