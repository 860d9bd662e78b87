"""The interface between the planner and each kind of asset.

A `Part` is made anew for each plan. It puts every number that can change between plans into `params`, and
`build` writes its cvxpy `Block` from them. Compiled models are cached: `build` runs only when the parameters'
names or shapes are new, so it may depend on nothing but those and the site.

Energy is in kWh per step, which keeps the steps' lengths out of the constraint matrix.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ems.planning.plan import AssetPlan, Breach, PlanRequest
from ems.planning.program import Program
from ems.planning.weights import ObjectiveWeights
from ems.series import Bools, Floats
from ems.site import Site

NEGLIGIBLE_KWH = 1e-6

Params = Mapping[str, Any]
"""A part's `params` as cvxpy parameters, or as constants in a model that is solved only once."""


@dataclass(frozen=True, eq=False)
class PlanContext:
    """What every part of one plan is built from."""

    site: Site
    request: PlanRequest
    weights: ObjectiveWeights
    exclusive_steps: Bools
    """Where binaries forbid opposite flows at once, such as charging and discharging.

    Elsewhere, losses make such flows cost money, and the LP avoids them by itself.
    """
    relaxed: bool = False
    """For a lower bound on the bill: no integers, no wear, no terminal charge, and the best efficiencies."""

    @cached_property
    def hours(self) -> Floats:
        """Each step's length."""
        return self.request.forecast.hours

    @property
    def edges_s(self) -> Floats:
        """The steps' boundaries, shape (steps + 1,)."""
        return self.request.forecast.edges_s

    def breach(self, name: str, asset: str, shortfall: Floats, unit: str, tolerance: float) -> list[Breach]:
        """One breach if any step falls short by more than `tolerance`, else none."""
        steps = np.flatnonzero(shortfall > tolerance)
        if not len(steps):
            return []
        return [Breach(name, asset, float(self.edges_s[steps[0]]), float(shortfall.max()), unit)]

    def end_breach(self, asset: str, short_kwh: float) -> list[Breach]:
        """One breach if a store ends the horizon under its `soc_target`, else none."""
        missed = short_kwh > 100 * NEGLIGIBLE_KWH
        return [Breach("soc_target", asset, float(self.edges_s[-1]), short_kwh, "kWh")] if missed else []


class ExclusiveFlows(NamedTuple):
    """A store's two flows, and the binary that allows `in_kwh` where it is 1 and `out_kwh` where it is 0."""

    charging: cp.Expression
    in_kwh: cp.Expression
    out_kwh: cp.Expression


@dataclass(eq=False)
class Block:
    """One part's variables, constraints and cost."""

    drawn_kwh: Any = 0.0
    """Its net consumption in each step. It is negative when the part feeds in."""
    cost: Any = 0.0
    """Its own terms of the objective, such as wear and penalties. The grid's block pays for the energy."""
    constraints: list[cp.Constraint] = field(default_factory=list)
    solar_kwh: Any = 0.0
    """The PV energy that it produces, or (negative) that it needs because it may not charge from the grid."""
    exportable_kwh: Any = 0.0
    """What it feeds in that may be sold."""
    variables: dict[str, cp.Variable] = field(default_factory=dict)
    balance: cp.Constraint | None = None
    """A store's energy balance, whose dual is the shadow price of its energy."""
    exclusive_flows: ExclusiveFlows | None = None

    def variable(
        self, name: str, shape: int | tuple[int, ...], upper: Any = None, lower: Any = 0.0
    ) -> cp.Variable:
        """A new continuous variable. A bound of None leaves that side free."""
        self.variables[name] = variable = cp.Variable(shape, name=name)
        if lower is not None:
            self.constraints.append(variable >= lower)
        if upper is not None:
            self.constraints.append(variable <= upper)
        return variable


@dataclass(frozen=True, eq=False)
class Solution:
    """The values of a block's variables, by name, in the program's latest solution."""

    program: Program
    block: Block

    def __getitem__(self, name: str) -> Floats:
        return self.program.value(self.block.variables[name])

    @property
    def shadow_price_per_kwh(self) -> Floats:
        """What one more kWh in the store would save, at each step."""
        return self.program.dual(self.block.balance)


@dataclass(frozen=True, eq=False)
class Binaries:
    """The elements of a variable that must be 0 or 1. Both arrays have the variable's shape."""

    variable: str
    where: Bools
    relaxed_value: Floats
    """From 0 to 1, as implied by the latest solution's flows. A fraction is not physical."""
    switches_load: bool = True
    """False for a binary that only picks a direction of flow. Such problems are solved to a tighter gap."""


def exclusive_direction(variable: str, where: Bools, first_kwh: Floats, second_kwh: Floats) -> Binaries:
    """Binaries that allow only the first flow at 1, and only the second at 0."""
    first_kwh, second_kwh = (np.where(kwh > NEGLIGIBLE_KWH, kwh, 0.0) for kwh in (first_kwh, second_kwh))
    first_share = first_kwh / np.maximum(first_kwh + second_kwh, NEGLIGIBLE_KWH)
    return Binaries(variable, where, first_share, switches_load=False)


def previous(state: Any, first: Any) -> Any:
    """Each step's starting value, from the values at the steps' ends. Time is the last axis."""
    first = cp.reshape(first, (*state.shape[:-1], 1), order="F")
    return first if state.shape[-1] == 1 else cp.hstack([first, state[..., :-1]])


@dataclass(eq=False)
class Headroom:
    """What the import limit leaves in each step. A part that rounds its schedule subtracts what it adds."""

    spare_kwh: Floats
    """Beside all that the LP's solution draws."""
    max_kwh: Floats
    """If every load that can wait did so."""


class Part:
    """One or more assets of one kind, in one plan. A subclass sets `params`, and has `build` and `read`."""

    params: dict[str, Any]
    min_kwh: Floats | float = 0.0
    max_kwh: Floats | float = 0.0
    """Bounds on its block's `drawn_kwh`. They size the big-M constraints, so they must hold."""
    committed_w: Floats | float = 0.0
    """The net power that it draws whatever the plan says."""
    has_exclusive_flows = False
    """Whether its block has `exclusive_flows`."""

    def tighten_bounds(self, others_min_kwh: Floats, others_max_kwh: Floats) -> None:
        """Narrows its flows to what the grid's limits leave, given bounds on what all other parts draw."""

    def build(self, params: Params) -> Block:
        raise NotImplementedError

    def read(self, solution: Solution) -> dict[str, AssetPlan]:
        """Its assets' plans, by name."""
        raise NotImplementedError

    def binaries(self, solution: Solution) -> list[Binaries]:
        """Those that the search must make 0 or 1."""
        return []

    def rounded_schedule(self, solution: Solution, headroom: Headroom) -> dict[str, Floats]:
        """Values to fix, by variable, for on/off decisions that are too many to search."""
        return {}

    def has_opposite_flows(self, solution: Solution) -> bool:
        """Whether the solution has opposite flows at once, which no device can do."""
        return False
