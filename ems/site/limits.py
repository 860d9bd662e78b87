"""Inverters and circuits, and the tree of limits that they form under the grid connection."""

from collections.abc import Sequence
from math import inf
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from ems.errors import suggest
from ems.models.limit_tree import Node
from ems.site.asset import Asset
from ems.site.power import Grid
from ems.site.table import Name, Positive, Table
from ems.site.wiring import Device

MAX_DEPTH = 20


class Inverter(Table):
    name: Name
    """Unique within the site."""
    ac_w: Positive
    """Its members' net power stays within this, both ways. It clips PV by itself."""
    members: tuple[Name, ...] = Field(min_length=1)
    """The names of PV arrays and batteries."""


class Circuit(Table):
    name: Name
    """Unique within the site."""
    members: tuple[Name, ...] = Field(min_length=1)
    """The names of the assets, inverters and circuits behind it."""
    limit_w: Positive | None = None
    """Most net power, either way."""
    limit_a: Positive | None = None
    """Most current on each phase, either way."""
    phases: int | tuple[int, ...] | None = None
    """How many phases it has, or which of the grid's, as `[2]`. Default: all that feed it."""
    meter: Device | None = None
    """Its wattmeter, positive as the circuit draws."""

    @field_validator("phases", mode="before")
    @classmethod
    def _known_phases(cls, given: Any) -> Any:
        numbers = given if isinstance(given, list | tuple) else [given]
        known = all(type(number) is int and 1 <= number <= 3 for number in numbers)
        if given is not None and not (known and 0 < len(numbers) == len(set(numbers))):
            raise ValueError(f"{given!r} is not known. Write 1, 2 or 3, or list the grid's phases, as [2]")
        return given

    @model_validator(mode="after")
    def _has_limit(self) -> Self:
        if self.limit_w is None and self.limit_a is None:
            raise ValueError("give `limit_w` or `limit_a`")
        return self


Branch = Inverter | Circuit


def _label(branch: Branch) -> str:
    return f"{type(branch).__name__.lower()}[{branch.name}]"


def check_tree(grid: Grid, branches: Sequence[Branch], assets: Sequence[Asset]) -> None:
    """Raises `ValueError` unless each member exists, has one parent, and leads up to the grid."""
    by_name, parents = {asset.name: asset for asset in assets}, dict[str, Branch]()
    known = [*by_name, *(branch.name for branch in branches)]
    for branch in branches:
        for member in branch.members:
            where = f"{_label(branch)}.members"
            if member not in known:
                raise ValueError(f"{where}: nothing is named '{member}'. {suggest(member, known)}")
            if member in parents:
                raise ValueError(
                    f"{where}: '{member}' is already in {_label(parents[member])}. List it only once, where "
                    "it is wired. To nest one in a circuit, list the inner one's name"
                )
            traits = by_name[member].traits if member in by_name else None
            if isinstance(branch, Inverter) and not (traits and (traits.produces or traits.bidirectional)):
                raise ValueError(f"{where}: '{member}' is no PV array or battery. Put it in a [[circuit]]")
            parents[member] = branch
    for branch in branches:
        above: Branch | None = branch
        for _ in range(MAX_DEPTH):
            above = parents.get(above.name) if above else None
        if above:
            raise ValueError(
                f"{_label(branch)} is behind a loop of circuits, or over {MAX_DEPTH} deep. Check `members`"
            )
    limit_tree(grid, branches, assets)


def _phases(branch: Branch, fed: tuple[int, ...]) -> tuple[int, ...]:
    given = branch.phases if isinstance(branch, Circuit) else None
    if given is None:
        return fed
    phases = tuple(range(given)) if isinstance(given, int) else tuple(sorted(number - 1 for number in given))
    if isinstance(given, int) and given <= len(fed):
        return fed[:given]
    if not set(phases) <= set(fed):
        raise ValueError(f"{_label(branch)}.phases: only {[n + 1 for n in fed]} reach it. Choose among those")
    return phases


def _or_unlimited(limit: float | None) -> float:
    return inf if limit is None else limit


def limit_tree(grid: Grid, branches: Sequence[Branch], assets: Sequence[Asset]) -> Node:
    """What is in no inverter or circuit hangs on the root. Members that the site lacks are left out."""
    by_name, names = {branch.name: branch for branch in branches}, [asset.name for asset in assets]

    def node(branch: Branch | None, members: Sequence[str], phases: tuple[int, ...]) -> Node:
        if branch is None:
            import_w, export_w, limit_a = grid.import_limit_w, grid.export_limit_w, grid.limit_a
        elif isinstance(branch, Circuit):
            import_w, export_w, limit_a = branch.limit_w, branch.limit_w, branch.limit_a
        else:
            import_w, export_w, limit_a = branch.ac_w, branch.ac_w, None
        balanced_w = _or_unlimited(limit_a) * grid.voltage_v * len(phases)
        below = [by_name[member] for member in members if member in by_name]
        return Node(
            name=branch.name if branch else "grid",
            kind="grid" if branch is None else "circuit" if isinstance(branch, Circuit) else "inverter",
            import_w=min(_or_unlimited(import_w), balanced_w),
            export_w=min(_or_unlimited(export_w), balanced_w),
            limit_a=_or_unlimited(limit_a),
            voltage_v=grid.voltage_v,
            phases=phases,
            assets=tuple(name for name in names if name in members),
            children=tuple(node(child, child.members, _phases(child, phases)) for child in below),
        )

    nested = {member for branch in branches for member in branch.members}
    return node(None, [name for name in (*names, *by_name) if name not in nested], tuple(range(grid.phases)))
