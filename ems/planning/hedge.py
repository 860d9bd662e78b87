"""Makes a plan on one forecast weigh the scenarios around it, for batteries. Fleets have `fleet_hedge`.

The value of stored energy over the scenarios gives the charge that each store should hold, and what holding
it is worth beyond what the forecast shows. That risk premium prices a soft floor or ceiling at each step. So
the model keeps its own limits, and overrules the hedge wherever it knows of something worth more.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ems.forecast.forecast import Scenarios
from ems.planning.assets.store import shadow_price
from ems.planning.demand import DemandPart
from ems.planning.part import Block, Coupling, Params, Part, PlanContext, SiteBlocks, Solution, Store
from ems.planning.peak_level import Shaver, likely_level_kw, lowest_levels_kw, peak_hours, recent_levels_kw
from ems.planning.plan import AssetPlan, HeldBack
from ems.planning.storage_value import CELLS, Course, Outcomes, best_course
from ems.planning.weights import CYCLING_PER_KWH
from ems.series import DAY_S, Bools, Floats, local_months

PREMIUM_MARKUP = 1.25
"""Over 1, so that the model strictly prefers to keep the floor."""
# Under a demand charge, rare scenarios add these shares of the worst past error to the whole forecast.
SURGE_SHARES = np.array([0.25, 0.5, 0.75, 1.0])
SURGE_CHANCES = 0.01 / 2 ** np.arange(4)
NEGLIGIBLE_W = 0.5
SMALLEST_STORE_KWH = 1e-3


class _Hedged(NamedTuple):
    store: Store
    course: Course
    unhedged_kwh: Floats
    for_peak: bool


def _total(solution: Solution, variable: str) -> Floats:
    """Over the part's assets."""
    return np.atleast_2d(solution[variable]).sum(axis=0)


def _usable_kwh(store: Store) -> float:
    return float(store.max_kwh.max() - store.floor_kwh.min())


class HedgePart(Coupling):
    """It has no effect until `weigh` has seen a first solution. Arrays have shape (stores, steps)."""

    def __init__(self, context: PlanContext, parts: Sequence[Part], demand: Sequence[DemandPart]) -> None:
        self._context, self._parts, self._demand = context, parts, demand
        scenarios = context.request.scenarios
        self._stores = {part: store for part in parts if scenarios and (store := part.store())}
        self._hedged: dict[Part, _Hedged] = {}
        shape = len(self._stores), len(context.hours)
        self.params = {name: np.zeros(shape) for name in ("aim_kwh", "under_per_kwh", "over_per_kwh")}

    @property
    def applies(self) -> bool:
        return bool(self._stores)

    def join(self, params: Params, site: SiteBlocks) -> Block:
        block, (_, steps) = Block(), params["aim_kwh"].shape
        stored = cp.vstack(
            [
                cp.sum(cp.reshape(its.variables["stored"], (-1, steps), order="F"), axis=0)
                for part, its in zip(self._parts, site.blocks, strict=True)
                if part in self._stores
            ]
        )
        under, over = (block.variable(name, stored.shape) for name in ("under", "over"))
        block.constraints.append(stored + under - over == params["aim_kwh"])
        block.cost = cp.sum(
            cp.multiply(params["under_per_kwh"], under) + cp.multiply(params["over_per_kwh"], over)
        )
        return block

    def weigh(self, solutions: Mapping[Part, Solution], grid_kwh: Floats, bought_kwh: Floats) -> bool:
        """Sets its parameters and the demand charges' levels. False if there is nothing to hedge against.

        The arrays are the first solution's: its net load with no PV curtailed, and its import.
        """
        context, scenarios = self._context, self._context.request.scenarios
        stores = {part: its for part, its in self._stores.items() if _usable_kwh(its) > SMALLEST_STORE_KWH}
        if scenarios is None or not stores:
            return False
        flows_kwh = {p: _total(solutions[p], "charged") - _total(solutions[p], "discharged") for p in stores}
        as_forecast = self._outcomes(grid_kwh)
        uncertain = scenarios.worst_error_w > NEGLIGIBLE_W or bool(scenarios.import_price_error.any())
        for charge in self._demand:
            net_load_kwh = grid_kwh - sum(flows_kwh.values())
            charge.expect(self._likely_levels_kw(charge, scenarios, net_load_kwh, list(stores.values())))
            limit_kwh = charge.expected_limit_w(solutions[charge], bought_kwh) * context.hours / 1000
            outcomes_kwh = net_load_kwh + scenarios.net_load_error_w * context.hours / 1000
            as_forecast = _with_limit(
                as_forecast, limit_kwh, self._over_per_kwh(charge, outcomes_kwh > limit_kwh)
            )
        if not uncertain:
            return bool(self._demand)

        errors_w, chances, price_errors = self._errors(scenarios)
        total_kwh = sum(map(_usable_kwh, stores.values()))
        for part, store in stores.items():
            store = store._replace(wear_per_kwh=store.wear_per_kwh + CYCLING_PER_KWH)
            forecast = replace(as_forecast, net_load_kwh=grid_kwh - flows_kwh[part])
            # Each store takes its share of the errors, while the others keep to the first solution.
            errors_kwh = errors_w * context.hours / 1000 * _usable_kwh(store) / total_kwh
            buy = forecast.import_per_kwh + price_errors[0]
            outcomes = replace(
                forecast,
                net_load_kwh=forecast.net_load_kwh + errors_kwh,
                import_per_kwh=buy,
                export_per_kwh=np.minimum(forecast.export_per_kwh + price_errors[1], buy),
            )
            course = best_course(store, forecast, outcomes, chances, context.hours)
            for_peak = bool((outcomes.net_load_kwh > outcomes.import_limit_kwh).any())
            self._hedged[part] = _Hedged(store, course, _total(solutions[part], "stored"), for_peak)
            premium = -PREMIUM_MARKUP * np.diff(course.value_per_kwh, append=0.0)
            row = list(self._stores).index(part)
            self.params["aim_kwh"][row] = course.stored_kwh
            self.params["under_per_kwh"][row] = np.maximum(premium, 0.0)
            self.params["over_per_kwh"][row] = np.maximum(-premium, 0.0)
        return True

    def _outcomes(self, net_load_kwh: Floats) -> Outcomes:
        """The prices and the connection's limits, as forecast."""
        context, weights, kwh_per_w = self._context, self._context.weights, self._context.hours / 1000
        sell = weights.export_per_kwh
        if any(np.any(part.curtailable_kwh) for part in self._parts):
            sell = np.maximum(sell, 0.0)
        operator_w = context.request.import_cap_w
        limit_w = np.minimum(context.node.import_w, np.inf if operator_w is None else operator_w)
        return Outcomes(
            net_load_kwh,
            export_per_kwh=np.minimum(sell, weights.import_per_kwh),
            import_per_kwh=weights.import_per_kwh,
            export_limit_kwh=context.node.export_w * kwh_per_w,
            import_limit_kwh=limit_w * kwh_per_w,
            # The model's own penalty is only a rank. Here it is weighed against a chance, so it is a price.
            over_limit_per_kwh=np.full(len(kwh_per_w), weights.terminal),
        )

    def _errors(self, scenarios: Scenarios) -> tuple[Floats, Floats, Floats]:
        """Each scenario's error in net load, its chance, and its errors in the import and export prices."""
        errors_w, count = scenarios.net_load_error_w, len(scenarios.net_load_error_w)
        chances = np.full(count, 1 / count)
        price_errors = self._context.weights.bill_weight * np.array(
            [scenarios.import_price_error, scenarios.export_price_error]
        )
        if self._demand:
            surges_w = np.outer(SURGE_SHARES * scenarios.worst_error_w, np.ones(errors_w.shape[1]))
            errors_w, chances = np.vstack([errors_w, surges_w]), np.append(chances, SURGE_CHANCES)
            price_errors = np.concatenate([price_errors, np.zeros((2, *surges_w.shape))], axis=1)
        return errors_w, chances / chances.sum(), price_errors

    @cached_property
    def _months(self) -> list[tuple[Bools, float]]:
        """For each month that the plan touches: its steps, and its days after the plan's end."""
        edges_s = self._context.edges_s
        months = local_months(edges_s[:-1], self._context.site.tz)
        numbers = np.arange(months[0], months[-1] + 1)
        ends_s = (numbers + 1).astype("datetime64[M]").astype("datetime64[s]").astype(float)
        days_left = np.maximum(ends_s - edges_s[-1], 0.0) / DAY_S
        return [(months == number, days) for number, days in zip(numbers, days_left.tolist(), strict=True)]

    def _over_per_kwh(self, charge: DemandPart, is_over: Bools) -> Floats:
        """What a kWh over the level costs in each step. `is_over` has a row for each scenario."""
        hours, per_kwh = self._context.hours, np.empty(is_over.shape[1])
        for steps, days_left in self._months:
            over_h = float(is_over[:, steps].mean(axis=0) @ hours[steps])
            over_h *= 1 + 24 * days_left / hours[steps].sum()
            per_kwh[steps] = charge.per_kw / peak_hours(over_h, charge.peaks)
        return self._context.weights.bill_weight * per_kwh

    def _likely_levels_kw(
        self, charge: DemandPart, scenarios: Scenarios, net_load_kwh: Floats, stores: Sequence[Store]
    ) -> Floats:
        """For each month that the plan touches."""
        context, hours, past = self._context, self._context.hours, scenarios.past_net_load_w
        shaver = Shaver(
            sum(_usable_kwh(store) * store.discharge_efficiency for store in stores),
            min(store.charge_efficiency * store.discharge_efficiency for store in stores),
            np.sum([store.max_in_kwh for store in stores], axis=0) / hours,
            np.sum([store.max_out_kwh for store in stores], axis=0) / hours,
        )
        start_kwh = sum(max(s.start_kwh - s.floor_kwh.min(), 0.0) * s.discharge_efficiency for s in stores)
        # The past has only the loads that nothing controls. The others are taken at their planned mean.
        controlled_kw = (net_load_kwh.sum() - scenarios.net_load_w @ hours / 1000) / hours.sum()
        counted = charge.counts(scenarios.past_edges_s).reshape(past.shape)
        days_kw = recent_levels_kw(past / 1000 + round(controlled_kw, 3), counted, shaver)
        net_load_kw = net_load_kwh / hours + scenarios.net_load_error_w / 1000
        counted, levels_kw = charge.counts(context.edges_s), []
        for (steps, days_left), paid_kw in zip(self._months, charge.params["paid_kw"], strict=False):
            ahead_kw = lowest_levels_kw(net_load_kw, hours, counted & steps, shaver, start_kwh, paid_kw)
            levels_kw.append(likely_level_kw(ahead_kw, days_kw, days_left / charge.peaks))
        return np.array(levels_kw)

    def annotated(self, part: Part, solution: Solution) -> dict[str, AssetPlan]:
        """The part's plans, with the scenarios' shadow prices wherever the model followed the hedge."""
        plans = part.read(solution)
        if part not in self._hedged:
            return plans
        store, course, unhedged_kwh, for_peak = self._hedged[part]
        stored_kwh, cell_kwh = _total(solution, "stored"), _usable_kwh(store) / CELLS
        followed = np.abs(stored_kwh - course.stored_kwh) < cell_kwh
        extra_kwh = np.where(np.abs(stored_kwh - unhedged_kwh) > cell_kwh, stored_kwh - unhedged_kwh, 0.0)
        changes: dict[str, Any] = {"held_back": HeldBack(extra_kwh / len(plans), for_peak)}
        if len(plans) == 1:  # a pool's value is no guide to which of its members should act
            changes["shadow_price"] = shadow_price(
                self._context.weights,
                np.where(followed, course.value_per_kwh, solution.shadow_price_per_kwh.ravel()),
                store.charge_efficiency,
                store.discharge_efficiency,
                store.wear_per_kwh - CYCLING_PER_KWH,
            )
        return {name: replace(plan, **changes) for name, plan in plans.items()}


def _with_limit(outcomes: Outcomes, limit_kwh: Floats, over_per_kwh: Floats) -> Outcomes:
    """Only the lowest limit counts in each step."""
    lower = limit_kwh < outcomes.import_limit_kwh
    return replace(
        outcomes,
        import_limit_kwh=np.where(lower, limit_kwh, outcomes.import_limit_kwh),
        over_limit_per_kwh=np.where(lower, over_per_kwh, outcomes.over_limit_per_kwh),
    )
