"""The planner: it joins the assets' parts at the grid connection, and solves.

Each plan assembles its parts, loads their parameters into a cached model, and solves the LP relaxation on
the forecast. It then adjusts the parameters for the scenarios, solves again, and makes the binaries integral.
"""

import time
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from ems.models.billing import BillingMeter
from ems.planning.assembly import Assembly, Model
from ems.planning.directions import Directions
from ems.planning.part import Part, PlanContext, Solution
from ems.planning.plan import Plan, PlanningError, PlanRequest
from ems.planning.search import EXACT, Effort, Search
from ems.planning.stagger import staggered
from ems.planning.weights import objective_weights
from ems.site import Site

MODELS_KEPT = 12


class Planner:
    """Keeps its compiled models, so planning again is quick. Use it from one thread at a time.

    With `relaxed`, the plan's model costs add up to a lower bound on any bill, and it need not be physical.
    """

    def __init__(self, site: Site, effort: Effort = EXACT, relaxed: bool = False) -> None:
        self._site, self._effort, self._relaxed = site, effort, relaxed
        self._tariff, self._root = site.tariff_model(), site.limit_tree()
        self._models: OrderedDict[Hashable, Model] = OrderedDict()

    def plan(self, request: PlanRequest, seconds: float | None = None) -> Plan:
        """Soft limits never stop it. It raises `PlanningError` only if the solver finds nothing in time."""
        started_s = time.monotonic()
        seconds = self._site.control.solve_seconds if seconds is None else seconds
        start_s = float(request.forecast.edges_s[0])
        billing = request.billing or BillingMeter(self._tariff, start_s)
        weights = objective_weights(self._site, request, billing.tariff)
        exclusive = weights.negative_price | (weights.export_per_kwh > weights.import_per_kwh)
        context = PlanContext(self._site, request, weights, billing, self._root, exclusive, self._relaxed)
        plan, has_opposite_flows = self._solve(context, seconds)
        if has_opposite_flows:
            # Wasting energy can also pay at a positive price: to keep an export limit, or to make room.
            plan, _ = self._solve(replace(context, exclusive_steps=np.ones_like(exclusive)), seconds)
        return replace(plan, solve_s=time.monotonic() - started_s)

    def _model(self, assembly: Assembly) -> Model:
        if (key := assembly.key) is None:
            return assembly.compile(reusable=False)
        if key not in self._models:
            self._models[key] = assembly.compile(reusable=True)
        self._models.move_to_end(key)
        if len(self._models) > MODELS_KEPT:
            self._models.popitem(last=False)
        return self._models[key]

    def _solve(self, context: PlanContext, seconds: float) -> tuple[Plan, bool]:
        """The plan, and whether it has opposite flows at once."""
        assembly = Assembly(context)
        model = self._model(assembly)
        program = model.program
        program.start_from_kept(context.edges_s)
        solutions = assembly.load(model)
        search = Search(program, list(solutions.items()), time.monotonic() + seconds)

        found, proved = program.solve(search.seconds), True
        if found:
            program.keep_basis(context.edges_s)
            if assembly.revise_for_scenarios(solutions):
                assembly.load(model, again=True)
                found = program.solve(search.seconds)
        if found and not self._relaxed:
            flows, weights = solutions[assembly.grid], context.weights
            bill = float(weights.import_per_kwh @ flows["bought"] - weights.export_per_kwh @ flows["sold"])
            bill += weights.bill_weight * sum(part.cost(solutions[part]) for part in assembly.allowances)
            headrooms = assembly.headrooms(solutions)
            if search.fix_rounded_schedules(staggered(headrooms, assembly, solutions, context.hours)):
                found, proved = program.solve(search.seconds), False
            if found:
                proved &= search.make_integral(
                    abs(bill), self._effort, Directions(context, assembly, solutions)
                )
        if not found or not np.isfinite(program.objective):
            late = f"within {seconds:g} s. Raise control.solve_seconds"
            raise PlanningError(
                f"The solver found no plan {late if program.timed_out else 'that checks out'}."
            )
        plan = _read(context, assembly, solutions, proved, program.timed_out)
        return plan, not self._relaxed and any(
            part.has_opposite_flows(solutions[part]) for part in assembly.assets
        )


def _read(
    context: PlanContext,
    assembly: Assembly,
    solutions: Mapping[Part, Solution],
    proved: bool,
    timed_out: bool,
) -> Plan:
    grid, tree, bought_kwh = assembly.grid, assembly.tree, solutions[assembly.grid]["bought"]
    peak_limits_w = [part.import_limit_w(solutions[part], bought_kwh) for part in assembly.demand]
    return Plan(
        status="optimal" if proved else "feasible",
        timed_out=timed_out,
        solve_s=0.0,
        forecast=context.request.forecast,
        assets={
            name: plan
            for part in assembly.assets
            for name, plan in assembly.hedge.annotated(part, solutions[part]).items()
        },
        grid_breaches=(*grid.breaches(solutions[grid]), *tree.breaches(solutions[tree])),
        billing=context.billing,
        scenarios=context.request.scenarios,
        peak_limit_w=np.min([np.full(len(bought_kwh), np.inf), *peak_limits_w], axis=0),
        model_cost=grid.cost(solutions[grid])
        + sum(part.cost(solutions[part]) for part in assembly.allowances),
        model_demand_cost=sum(part.cost(solutions[part]) for part in assembly.demand),
    )
