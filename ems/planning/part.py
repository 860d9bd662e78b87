"""The interface between the planner and each kind of asset.

A `Part` is made anew for each plan. It puts every number that can change between plans into `params`, and
`build` writes its cvxpy `Block` from them. Compiled models are cached: `build` runs only when the parameters'
names or shapes are new, so it may depend on nothing but those and the site.

Energy is in kWh per step, which keeps the steps' lengths out of the constraint matrix.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from ems.models.billing import BillingMeter
from ems.models.limit_tree import Node
from ems.planning.plan import AssetPlan, Breach, PlanRequest
from ems.planning.program import Program
from ems.planning.weights import ObjectiveWeights
from ems.series import Bools, Floats
from ems.site import Site

NEGLIGIBLE_KWH = 1e-6
LARGEST_DENSE = 100_000

Params = Mapping[str, Any]
"""A part's `params` as cvxpy parameters, or as constants in a model that is solved only once."""


@dataclass(frozen=True, eq=False)
class PlanContext:
    """What every part of one plan is built from."""

    site: Site
    request: PlanRequest
    weights: ObjectiveWeights
    billing: BillingMeter
    """The tariff, and what has been metered before the plan's start."""
    node: Node
    """Where the part's assets hang in the tree of limits. For a `Coupling` it is the root."""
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

    def clipped_kwh(self, node: Node) -> Floats:
        """The PV that an inverter clips if its batteries rest. It is 0 for any other node."""
        pv_w = self.request.forecast.pv_w
        over_w = (
            sum(pv_w[name] for name in node.assets if name in pv_w) - node.export_w if node.clips else 0.0
        )
        return np.maximum(over_w, 0.0) * self.hours / 1000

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
    phase_kwh: Sequence[Any] | None = None
    """For an `unbalanced` part: `drawn_kwh` on each of the grid's three phases."""
    curtailed_kwh: Any = 0.0
    """PV that the controller turns away."""
    clipped_kwh: Any = 0.0
    """PV that an inverter turns away from arrays that cannot be curtailed."""
    surplus_only_kwh: Any = 0.0
    """What it draws that is allowed only while the site imports nothing."""
    shortfall_only_kwh: Any = 0.0
    """What it feeds in that is allowed only while the site neither exports nor curtails."""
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


def as_parameter(matrix: sparse.csr_array) -> Any:
    """A parameter must be dense. A very large matrix stays sparse, and its model is built from numbers."""
    return matrix if matrix.shape[0] * matrix.shape[1] > LARGEST_DENSE else matrix.toarray()


def previous(state: Any, first: Any) -> Any:
    """Each step's starting value, from the values at the steps' ends. Time is the last axis."""
    first = cp.reshape(first, (*state.shape[:-1], 1), order="F")
    return first if state.shape[-1] == 1 else cp.hstack([first, state[..., :-1]])


class StoreLimits(NamedTuple):
    """Batteries as one, for picking their directions. Their block has the variables of `add_store`."""

    start_kwh: float
    min_kwh: Floats
    max_kwh: Floats
    max_in_kwh: Floats
    max_out_kwh: Floats
    retention: Floats
    charge_efficiency: float
    discharge_efficiency: float
    wear_per_kwh: float


class Store(NamedTuple):
    """A part's stores as one, in any scenario. Its block has the variables of `add_store`."""

    start_kwh: float
    floor_kwh: Floats
    """The least that it is meant to hold, at each step's end."""
    max_kwh: Floats
    max_in_kwh: Floats
    max_out_kwh: Floats
    """What it could take and give, whatever the net load turns out to be."""
    charge_efficiency: float
    discharge_efficiency: float
    wear_per_kwh: float
    surplus_only: bool = False
    shortfall_only: bool = False
    """Whether it may not charge from the grid, and may not discharge into it."""


class Room(NamedTuple):
    """What is known of one part's surroundings before the solve."""

    import_kwh: Floats
    """The most that it may draw without adding to a breach of some limit. It may be infinite."""
    export_kwh: Floats
    min_net_load_kwh: Floats
    max_net_load_kwh: Floats
    """Bounds on what all the other parts draw together, with no PV curtailed."""


class Headroom:
    """What the import limits above one part leave it. Parts behind the same limit share its arrays."""

    def __init__(self, limits: Sequence[Sequence[Any]]) -> None:
        """For each limit: the share of the part's power that counts, and its spare and most kWh."""
        self._limits = limits

    @property
    def spare_kwh(self) -> Floats:
        """Beside all that the solution draws."""
        return np.min([spare_kwh / share for share, spare_kwh, _ in self._limits], axis=0)

    @property
    def max_kwh(self) -> Floats:
        """If every load that can wait did so."""
        return np.min([max_kwh / share for share, _, max_kwh in self._limits], axis=0)

    def release(self, kwh: Floats) -> None:
        """The part gives up what it draws in the relaxed solution."""
        for share, spare_kwh, _ in self._limits:
            spare_kwh += share * kwh

    def take(self, kwh: Floats) -> None:
        """The part is fixed to draw that."""
        for share, spare_kwh, max_kwh in self._limits:
            spare_kwh -= share * kwh
            max_kwh -= share * kwh


class Draft(NamedTuple):
    """The whole site in the plan's first solution, which is on the forecast alone."""

    net_load_kwh: Floats
    """With no PV curtailed."""
    spare_kwh: Floats
    """What the import limits above one part leave beside that."""
    least_spare_kwh: Floats
    """The same in the worst scenario."""


class Part:
    """Assets of one kind on one node, in one plan. A subclass sets `params`, and has `build` and `read`."""

    params: dict[str, Any]
    min_kwh: Floats | float = 0.0
    max_kwh: Floats | float = 0.0
    """Bounds on its block's `drawn_kwh`. They size the big-M constraints, so they must hold."""
    committed_w: Floats | float = 0.0
    """The net power that it draws whatever the plan says."""
    curtailable_kwh: Floats | float = 0.0
    max_surplus_only_kwh: Floats | float = 0.0
    max_shortfall_only_kwh: Floats | float = 0.0
    """Bounds on its block's `curtailed_kwh`, `surplus_only_kwh` and `shortfall_only_kwh`."""
    recurring_days = 1.0
    """On how many of a month's days it would use a higher peak. A demand charge is spread over them."""
    expected_peaks_kw: Sequence[float] = ()
    """For each demand charge, the import that the month's later days will be worth raising the peak to."""
    burst_per_kwh = 0.0
    """The cost of import above the billed peak in part of a demand interval, which no bill would show."""
    unbalanced = False
    """Whether its block has `phase_kwh`. Otherwise it loads the phases of its node alike."""
    structure: Hashable = ()
    """Whatever else `build` depends on, beside the site and the parameters' names and shapes."""
    has_exclusive_flows = False
    """Whether its block has `exclusive_flows`."""
    needs_draft = False
    """Whether it weighs the scenarios by itself, in `revise`."""

    def tighten_bounds(self, room: Room) -> None:
        """Narrows its flows to what the limits and the other parts leave it."""

    def build(self, params: Params) -> Block:
        raise NotImplementedError

    def read(self, solution: Solution) -> dict[str, AssetPlan]:
        """Its assets' plans, by name."""
        raise NotImplementedError

    def store(self) -> Store | None:
        """None if it stores no electricity, or is planned on the forecast alone."""
        return None

    def revise(self, solution: Solution, draft: Draft) -> bool:
        """May change the values of its parameters, for a second solve. True if it did."""
        return False

    def binaries(self, solution: Solution) -> list[Binaries]:
        """Those that the search must make 0 or 1."""
        return []

    def rounded_schedule(self, solution: Solution, headroom: Headroom) -> dict[str, Floats]:
        """Values to fix, by variable, for on/off decisions that are too many to search."""
        return {}

    def store_limits(self) -> StoreLimits | None:
        """For a part whose direction is the binary variable "charging"."""
        return None

    def has_opposite_flows(self, solution: Solution) -> bool:
        """Whether the solution has opposite flows at once, which no device can do."""
        return False


class SiteBlocks(NamedTuple):
    blocks: Sequence[Block]
    """The assets' blocks, in the order of their parts."""
    bought: cp.Variable
    sold: cp.Variable


class Coupling(Part):
    """Constraints or costs across the assets' parts. It has `join` in place of `build` and `read`."""

    def join(self, params: Params, site: SiteBlocks) -> Block:
        raise NotImplementedError
