"""The planner: it joins the assets at the grid connection, and solves."""

import time
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from ems.planning.assets import KINDS
from ems.planning.grid import GridPart
from ems.planning.part import Block, Part, Setting, Solved
from ems.planning.plan import Plan, PlanningError, PlanRequest
from ems.planning.program import Program
from ems.planning.search import EXACT, Effort, Search
from ems.planning.stakes import stakes_for
from ems.site import Site

MODELS_KEPT = 6
# To compile a parameter, cvxpy takes memory in the square of its size. A larger model is built from numbers.
LARGEST_PARAMETER = 4000


@dataclass(frozen=True, eq=False)
class Model:
    program: Program
    parameters: list[dict[str, cp.Parameter]]
    blocks: list[Block]

    def load(self, parts: Sequence[Part]) -> None:
        given = zip(parts, self.parameters, strict=True)
        self.program.load({p.id: part.terms[name] for part, named in given for name, p in named.items()})


def _compile(parts: list[Part], grid: GridPart, reusable: bool) -> Model:
    terms = [
        {
            name: cp.Parameter(np.shape(value), value=value) if reusable else cp.Constant(value)
            for name, value in part.terms.items()
        }
        for part in (*parts, grid)
    ]
    blocks = [part.build(named) for part, named in zip(parts, terms[:-1], strict=True)]
    blocks.append(grid.join(terms[-1], blocks))
    constraints = [constraint for block in blocks for constraint in block.constraints]
    program = Program(cp.Problem(cp.Minimize(sum(b.cost for b in blocks)), constraints))
    return Model(program, terms if reusable else [{} for _ in terms], blocks)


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
        stakes = stakes_for(self._site, request)
        wasteful = stakes.drawing_pays | (stakes.export_value > stakes.import_value)
        setting = Setting(self._site, request, stakes, wasteful, self._relaxed)
        plan, wastes = self._solve(setting, seconds)
        if wastes:
            # Burning can also pay at a positive price: to keep an export limit, or to make room for later.
            plan, _ = self._solve(replace(setting, wasteful=np.ones_like(wasteful)), seconds)
        return replace(plan, solve_s=time.monotonic() - started_s)

    def _model(self, parts: list[Part], grid: GridPart) -> Model:
        if any(np.size(value) > LARGEST_PARAMETER for p in (*parts, grid) for value in p.terms.values()):
            return _compile(parts, grid, reusable=False)
        key = tuple(tuple((name, np.shape(value)) for name, value in p.terms.items()) for p in (*parts, grid))
        if key not in self._models:
            self._models[key] = _compile(parts, grid, reusable=True)
        self._models.move_to_end(key)
        if len(self._models) > MODELS_KEPT:
            self._models.popitem(last=False)
        return self._models[key]

    def _solve(self, setting: Setting, seconds: float) -> tuple[Plan, bool]:
        parts = [part for kind in KINDS for part in kind(setting)]
        nothing = np.zeros_like(setting.hours)
        for part in parts:
            others = [other for other in parts if other is not part]
            part.yield_to_limits(
                nothing + sum(other.least_kwh for other in others),
                nothing + sum(other.most_kwh for other in others),
            )
        grid = GridPart(setting, parts)
        model = self._model(parts, grid)
        program = model.program
        solved = [
            (part, Solved(program, block)) for part, block in zip((*parts, grid), model.blocks, strict=True)
        ]
        model.load([*parts, grid])
        search, flows = Search(program, solved, time.monotonic() + seconds), solved[-1][1]

        found, proved = program.solve(search.seconds), True
        if found and not self._relaxed:
            bought_kwh, sold_kwh, stakes = flows["bought"], flows["sold"], setting.stakes
            bill = abs(float(stakes.import_value @ bought_kwh - stakes.export_value @ sold_kwh))
            if search.round_pulses(grid.import_room_kwh - bought_kwh + sold_kwh):
                found, proved = program.solve(search.seconds), False
            if found:
                proved &= search.settle(bill, self._effort)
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
            forecast=setting.request.forecast,
            assets={name: plan for part, values in solved[:-1] for name, plan in part.read(values).items()},
            grid_breaches=tuple(grid.breaches(flows)),
            peak_w=grid.peak_w(flows),
            traded_cost=grid.traded_cost(flows),
        )
        return plan, not self._relaxed and any(part.wastes(values) for part, values in solved)
