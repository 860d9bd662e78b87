"""What each kind of asset gives the planner.

A part is made anew for each plan. It puts every number that can change into `terms`, and `build` writes its
model from them. `build` runs only when the terms' names or shapes are new, so it may depend on nothing but
those and the site. Energy is in kWh per step, which keeps the steps' lengths out of the matrix.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ems.planning.plan import AssetPlan, Breach, PlanRequest
from ems.planning.program import Program
from ems.planning.stakes import Stakes
from ems.series import Bools, Floats
from ems.site import Site

NEGLIGIBLE_KWH = 1e-6

Terms = Mapping[str, Any]
"""Parameters when planning; numbers, or variables such as a capacity, when sizing."""


@dataclass(frozen=True, eq=False)
class Setting:
    site: Site
    request: PlanRequest
    stakes: Stakes
    wasteful: Bools
    """Steps in which opposite flows at once are ruled out, because burning energy could pay."""
    relaxed: bool = False
    """For a lower bound on the bill: no integers, no wear, no end charge, and the best efficiencies."""

    @cached_property
    def hours(self) -> Floats:
        return self.request.forecast.hours

    @property
    def edges_s(self) -> Floats:
        return self.request.forecast.edges_s

    def breach(self, name: str, asset: str, shortfall: Floats, unit: str, over: float) -> list[Breach]:
        """One breach if any step falls short by more than `over`, else none."""
        steps = np.flatnonzero(shortfall > over)
        return (
            [Breach(name, asset, float(self.edges_s[steps[0]]), float(shortfall.max()), unit)]
            if len(steps)
            else []
        )

    def end_breach(self, asset: str, short_kwh: float) -> list[Breach]:
        missed = short_kwh > 100 * NEGLIGIBLE_KWH
        return [Breach("soc_target", asset, float(self.edges_s[-1]), short_kwh, "kWh")] if missed else []


class OneWay(NamedTuple):
    """Flows of which only one may run: in where `inward` is 1, and out where it is 0."""

    inward: cp.Expression
    in_kwh: cp.Expression
    out_kwh: cp.Expression


@dataclass(eq=False)
class Block:
    """One part's share of the problem."""

    drawn_kwh: Any = 0.0
    """What it takes from the connection in each step."""
    cost: Any = 0.0
    constraints: list[cp.Constraint] = field(default_factory=list)
    solar_kwh: Any = 0.0
    """PV that it gives, or (negative) that it must be fed from."""
    exportable_kwh: Any = 0.0
    variables: dict[str, cp.Variable] = field(default_factory=dict)
    balance: cp.Constraint | None = None
    """A store's energy balance, whose dual is the worth of its energy."""
    one_way: OneWay | None = None

    def variable(
        self, name: str, shape: int | tuple[int, ...], upper: Any = None, lower: Any = 0.0
    ) -> cp.Variable:
        self.variables[name] = variable = cp.Variable(shape, name=name)
        if lower is not None:
            self.constraints.append(variable >= lower)
        if upper is not None:
            self.constraints.append(variable <= upper)
        return variable


@dataclass(frozen=True, eq=False)
class Solved:
    """A block's variables in the present solution."""

    program: Program
    block: Block

    def __getitem__(self, name: str) -> Floats:
        return self.program.value(self.block.variables[name])

    @property
    def worth_per_kwh(self) -> Floats:
        return self.program.dual(self.block.balance)


@dataclass(frozen=True, eq=False)
class Choice:
    """The elements of a variable that must be 0 or 1."""

    variable: str
    where: Bools
    lean: Floats
    """How the solution at hand leans, from 0 to 1. In between, it is not physical."""
    switches_load: bool = True


def either_or(variable: str, where: Bools, first_kwh: Floats, second_kwh: Floats) -> Choice:
    """1 allows only the first flow, and 0 only the second."""
    first_kwh, second_kwh = (np.where(kwh > NEGLIGIBLE_KWH, kwh, 0.0) for kwh in (first_kwh, second_kwh))
    lean = first_kwh / np.maximum(first_kwh + second_kwh, NEGLIGIBLE_KWH)
    return Choice(variable, where, lean, switches_load=False)


def previous(state: Any, first: Any) -> Any:
    """Each step's starting value, from the values at the steps' ends. Time is the last axis."""
    first = cp.reshape(first, (*state.shape[:-1], 1), order="F")
    return first if state.shape[-1] == 1 else cp.hstack([first, state[..., :-1]])


class Part:
    terms: dict[str, Any]
    least_kwh: Floats | float = 0.0
    most_kwh: Floats | float = 0.0
    """The range of `drawn_kwh`."""
    one_way = False
    """Whether its block has a `one_way`."""

    def yield_to_limits(self, least_kwh: Floats, most_kwh: Floats) -> None:
        """Narrow its flows to what the grid's limits leave, given the range of what all else draws."""

    def build(self, terms: Terms) -> Block:
        raise NotImplementedError

    def read(self, solved: Solved) -> dict[str, AssetPlan]:
        """Its assets' plans, by name."""
        raise NotImplementedError

    def choices(self, solved: Solved) -> list[Choice]:
        return []

    def rounded(self, solved: Solved, spare_kwh: Floats) -> dict[str, Floats]:
        """Values to fix, for integers too many to search. It takes what it adds from `spare_kwh`."""
        return {}

    def wastes(self, solved: Solved) -> bool:
        """Whether the solution has opposite flows at once."""
        return False
