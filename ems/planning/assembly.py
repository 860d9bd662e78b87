"""All the parts of one plan, and the compiled program that they make."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from ems.planning.allowance import AllowancePart
from ems.planning.assets import PARTS
from ems.planning.demand import DemandPart
from ems.planning.grid import GridPart
from ems.planning.grid_rules import GridRulesPart
from ems.planning.hedge import HedgePart
from ems.planning.limits import TreePart, limits_of, tighten_bounds
from ems.planning.part import Block, Coupling, Draft, Headroom, Part, PlanContext, SiteBlocks, Solution
from ems.planning.program import Program
from ems.series import Floats

# To compile a parameter, cvxpy takes memory in the square of its size. A larger model is built from numbers.
LARGEST_PARAMETER = 4000


@dataclass(frozen=True, eq=False)
class Model:
    """A compiled program. The lists have an entry for each of `Assembly.parts`."""

    program: Program
    parameters: list[dict[str, cp.Parameter]]
    blocks: list[Block]


class Assembly:
    def __init__(self, context: PlanContext) -> None:
        self._context = context
        root, assets = context.node, context.site.assets
        placed = [
            (part, node)
            for make, of_kind in PARTS.groups(assets)
            for node in root.walk()
            if (here := [asset for asset in of_kind if asset.name in node.assets]) or node is root
            for part in make(replace(context, node=node), here)
        ]
        self.assets = [part for part, _ in placed]
        limits = list(limits_of(root, self.assets, [node for _, node in placed]))
        tighten_bounds(context, self.assets, limits)
        allowances = AllowancePart(context)
        self.grid = GridPart(context, self.assets, allowances.rebated)
        allowances.bound_by(self.grid.max_bought_kwh)
        self.allowances = [allowances] if allowances.applies else []
        self.tree = TreePart(context, self.assets, limits)
        days = 1.0 if context.relaxed else max((part.recurring_days for part in self.assets), default=1.0)
        self.demand = [DemandPart(context, charge, days) for charge in context.billing.tariff.demand]
        if burst_per_kwh := max((part.burst_per_kwh for part in self.assets), default=0.0):
            for charge in self.demand:
                charge.discourage_bursts(burst_per_kwh)
        for part in self.assets:
            for charge, level_kw in zip(self.demand, part.expected_peaks_kw, strict=False):
                charge.expect(np.array([level_kw]))
        self.hedge = HedgePart(context, self.assets, self.demand)
        self._couplings: list[Coupling] = [
            self.tree,
            GridRulesPart(context, self.assets),
            *self.allowances,
            *self.demand,
            *([self.hedge] if self.hedge.applies else []),
        ]
        self.parts: list[Part] = [*self.assets, self.grid, *self._couplings]

    @property
    def key(self) -> Hashable | None:
        """Assemblies with the same key can share a compiled model. None if it is too large to keep."""
        values = [value for part in self.parts for value in part.params.values()]
        if any(sparse.issparse(value) or np.size(value) > LARGEST_PARAMETER for value in values):
            return None
        return tuple(
            (part.structure, *((name, np.shape(value)) for name, value in part.params.items()))
            for part in self.parts
        )

    def compile(self, reusable: bool) -> Model:
        params = {
            part: {
                name: cp.Parameter(np.shape(value), value=value) if reusable else cp.Constant(value)
                for name, value in part.params.items()
            }
            for part in self.parts
        }
        asset_blocks = [part.build(params[part]) for part in self.assets]
        grid = self.grid.connect(params[self.grid], asset_blocks)
        site = SiteBlocks(asset_blocks, grid.variables["bought"], grid.variables["sold"])
        blocks = [*asset_blocks, grid, *(part.join(params[part], site) for part in self._couplings)]
        constraints = [constraint for block in blocks for constraint in block.constraints]
        program = Program(cp.Problem(cp.Minimize(sum(block.cost for block in blocks)), constraints))
        return Model(program, [named if reusable else {} for named in params.values()], blocks)

    def headrooms(
        self, solutions: Mapping[Part, Solution], error_kwh: Floats | None = None
    ) -> list[Headroom]:
        """What the import limits leave each of `assets`, if the net load is that much over its forecast."""
        at_grid = self.grid.headroom_kwh(solutions[self.grid])
        return self.tree.headrooms(solutions[self.tree], at_grid, error_kwh)

    def revise_for_scenarios(self, solutions: Mapping[Part, Solution]) -> bool:
        """Lets the parts change their parameters after a first solution. True if it must be solved again."""
        grid, scenarios = solutions[self.grid], self._context.request.scenarios
        net_load_kwh = grid["bought"] - grid["sold"]
        net_load_kwh -= sum(solutions[p]["curtailed"] for p in self.assets if np.any(p.curtailable_kwh))
        changed = self.hedge.weigh(solutions, net_load_kwh, grid["bought"])
        if scenarios and any(part.needs_draft for part in self.assets):
            worst_kwh = np.maximum(scenarios.net_load_error_w.max(axis=0), 0.0) * self._context.hours / 1000
            headrooms = self.headrooms(solutions), self.headrooms(solutions, worst_kwh)
            for part, expected, least in zip(self.assets, *headrooms, strict=True):
                changed |= part.revise(
                    solutions[part], Draft(net_load_kwh, expected.spare_kwh, least.spare_kwh)
                )
        return changed

    def load(self, model: Model, again: bool = False) -> dict[Part, Solution]:
        """Puts its numbers into the model, and gives each part's view of the program's solution."""
        given = zip(self.parts, model.parameters, strict=True)
        values = {p.id: part.params[name] for part, named in given for name, p in named.items()}
        model.program.load(values, again)
        return {
            part: Solution(model.program, block) for part, block in zip(self.parts, model.blocks, strict=True)
        }
