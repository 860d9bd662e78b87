"""The planner: it joins the assets' parts at the grid connection, and solves.

Each plan gathers its parts' parameters, loads them into a cached model, solves the LP relaxation, and then
makes the binaries integral.
"""

import time
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from ems.planning.assets import PARTS
from ems.planning.grid import GridPart
from ems.planning.part import Block, Part, PlanContext, Solution
from ems.planning.plan import Plan, PlanningError, PlanRequest
from ems.planning.program import Program
from ems.planning.search import EXACT, Effort, Search
from ems.planning.weights import objective_weights
from ems.site import Site

MODELS_KEPT = 6
# To compile a parameter, cvxpy takes memory in the square of its size. A larger model is built from numbers.
LARGEST_PARAMETER = 4000


@dataclass(frozen=True, eq=False)
class Model:
    """A compiled program. The lists have an entry for each part, and the grid's comes last."""

    program: Program
    parameters: list[dict[str, cp.Parameter]]
    blocks: list[Block]

    def load(self, parts: Sequence[Part]) -> None:
        given = zip(parts, self.parameters, strict=True)
        self.program.load({p.id: part.params[name] for part, named in given for name, p in named.items()})


def _compile(parts: list[Part], grid: GridPart, reusable: bool) -> Model:
    params = [
        {
            name: cp.Parameter(np.shape(value), value=value) if reusable else cp.Constant(value)
            for name, value in part.params.items()
        }
        for part in (*parts, grid)
    ]
    blocks = [part.build(named) for part, named in zip(parts, params[:-1], strict=True)]
    blocks.append(grid.join(params[-1], blocks))
    constraints = [constraint for block in blocks for constraint in block.constraints]
    program = Program(cp.Problem(cp.Minimize(sum(b.cost for b in blocks)), constraints))
    return Model(program, params if reusable else [{} for _ in params], blocks)


class Planner:
    """Keeps its compiled models, so planning again is quick. Use it from one thread at a time.

    With `relaxed`, the plan's `traded_cost` is a lower bound on any bill, and it need not be physical.
    """

    def __init__(self, site: Site, effort: Effort = EXACT, relaxed: bool = False) -> None:
        self._site, self._effort, self._relaxed = site, effort, relaxed
        self._models: OrderedDict[object, Model] = OrderedDict()

    def plan(self, request: PlanRequest, seconds: float | None = None) -> Plan:
        """Soft limits never stop it. It raises `PlanningError` only if the solver finds nothing in time."""
        started_s = time.monotonic()
        seconds = self._site.control.solve_seconds if seconds is None else seconds
        weights = objective_weights(self._site, request)
        inverted = weights.export_per_kwh > weights.import_per_kwh
        context = PlanContext(self._site, request, weights, weights.negative_price | inverted, self._relaxed)
        plan, has_opposite_flows = self._solve(context, seconds)
        if has_opposite_flows:
            # Wasting energy can also pay at a positive price: to keep an export limit, or to make room.
            plan, _ = self._solve(replace(context, exclusive_steps=np.ones_like(inverted)), seconds)
        return replace(plan, solve_s=time.monotonic() - started_s)

    def _model(self, parts: list[Part], grid: GridPart) -> Model:
        """The cached model whose parameters have these names and shapes, or else a new one."""
        if any(np.size(value) > LARGEST_PARAMETER for p in (*parts, grid) for value in p.params.values()):
            return _compile(parts, grid, reusable=False)
        key = tuple(
            tuple((name, np.shape(value)) for name, value in p.params.items()) for p in (*parts, grid)
        )
        if key not in self._models:
            self._models[key] = _compile(parts, grid, reusable=True)
        self._models.move_to_end(key)
        if len(self._models) > MODELS_KEPT:
            self._models.popitem(last=False)
        return self._models[key]

    def _solve(self, context: PlanContext, seconds: float) -> tuple[Plan, bool]:
        """The plan, and whether it has opposite flows at once."""
        parts = [part for make, assets in PARTS.groups(self._site.assets) for part in make(context, assets)]
        nothing = np.zeros_like(context.hours)
        for part in parts:
            others = [other for other in parts if other is not part]
            part.tighten_bounds(
                nothing + sum(other.min_kwh for other in others),
                nothing + sum(other.max_kwh for other in others),
            )
        grid = GridPart(context, parts)
        model = self._model(parts, grid)
        program = model.program
        solutions = [
            (part, Solution(program, block)) for part, block in zip((*parts, grid), model.blocks, strict=True)
        ]
        model.load([*parts, grid])
        search, flows = Search(program, solutions, time.monotonic() + seconds), solutions[-1][1]

        found, proved = program.solve(search.seconds), True
        if found and not self._relaxed:
            bought_kwh, sold_kwh, weights = flows["bought"], flows["sold"], context.weights
            bill = abs(float(weights.import_per_kwh @ bought_kwh - weights.export_per_kwh @ sold_kwh))
            if search.fix_rounded_schedules(grid.headroom(flows)):
                found, proved = program.solve(search.seconds), False
            if found:
                proved &= search.make_integral(bill, self._effort)
        if not found or not np.isfinite(program.objective):
            reason = (
                f"within {seconds:g} s. Raise control.solve_seconds"
                if program.timed_out
                else "that checks out"
            )
            raise PlanningError(f"The solver found no plan {reason}.")
        plan = Plan(
            status="optimal" if proved else "feasible",
            timed_out=program.timed_out,
            solve_s=0.0,
            forecast=context.request.forecast,
            assets={
                name: plan for part, values in solutions[:-1] for name, plan in part.read(values).items()
            },
            grid_breaches=tuple(grid.breaches(flows)),
            peak_w=grid.peak_w(flows),
            traded_cost=grid.traded_cost(flows),
        )
        return plan, not self._relaxed and any(part.has_opposite_flows(values) for part, values in solutions)
