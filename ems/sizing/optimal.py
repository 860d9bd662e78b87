"""The best design when the equipment is also run at its best."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ems.errors import InputError
from ems.planning.part import Solution
from ems.planning.program import Program
from ems.series import Bools, Floats
from ems.sizing.accounts import NEGLIGIBLE_KW, Operation, objectives, years_of_bills
from ems.sizing.case import Case
from ems.sizing.equipment import COOLING, HEAT, Storage, Technology
from ems.sizing.model import Model
from ems.sizing.refusals import unbounded, unmet

SOLVE_LIMIT_S = 1800.0
LEAST_WEIGHT = 1e-4
"""An objective with no weight still settles ties, so that no design is needlessly bad at it."""
MOST_ROUNDS = 8
GUESS_DAYS = 24
Weights = Mapping[str, float]
Sizes = Mapping[str, float]


class Optimiser:
    """One compiled model, solved again from its last basis for each weighting and subscription."""

    def __init__(self, case: Case, zero_energy: bool = False, elastic: bool = False) -> None:
        self._case, self._zero_energy = case, zero_energy
        self._model = Model(case, zero_energy, elastic)
        self._program = Program(self._model.problem)

    def best(self, weights: Weights, fixed: Sizes | None = None) -> Operation | None:
        """The least sum of objectives times `weights`, or None if the demands cannot be met."""
        grid = self._case.study.grid
        limit_kw = grid.most_import_kw if grid else np.inf
        tiers_kw = sorted({min(tier.kw, limit_kw) for tier in grid.tiers}) if grid else []
        found: list[Operation] = []
        peak_kw = np.inf
        for tier_kw in reversed(tiers_kw or [limit_kw]):
            if peak_kw <= tier_kw + NEGLIGIBLE_KW and found:
                continue  # the last design already fits this tier
            if not (tried := self._netted(weights, fixed or {}, tier_kw)):
                break
            found += tried
            peak_kw = float(min(tried, key=lambda one: self._score(one, weights)).grid_kw.max())
        return min(found, key=lambda one: self._score(one, weights), default=None)

    def require(self, weights: Weights) -> Operation:
        """Raises `InputError`, naming the demand or the price, if there is no best design."""
        if (operation := self.best(weights)) is None:
            raise Optimiser(self._case, self._zero_energy, elastic=True)._why_unmet()
        for one in self._case.study.equipment:
            if one.max is None and operation.sizes[one.name] > self._most(one) / 2:
                raise unbounded(self._case, operation, one, weights)
        return operation

    def weighted(self, weightings: list[dict[str, float]]) -> list[Operation]:
        """Each objective is divided by its range over the designs that are each best at one."""
        first, *others = names = self._case.study.study.objectives
        self._warm_up({first: 1.0})
        if not others:
            return [self.require({first: 1.0})] * len(weightings)
        values = [objectives(self._case, self.require({first: 1.0}))]
        scales = {name: abs(value) or 1.0 for name, value in values[0].items()}
        values += [objectives(self._case, self.require(_scaled({name: 1.0}, scales))) for name in others]
        ranges = {name: float(np.ptp([row[name] for row in values])) for name in names}
        scales = {
            name: ranges[name] if ranges[name] > 1e-6 * scales[name] else scales[name] for name in names
        }
        return [self.require(_scaled(weights, scales)) for weights in weightings]

    def _warm_up(self, weights: Weights) -> None:
        """A long span solves several times faster from the operation of sizes that are nearly right."""
        short = self._case.on_typical_days(GUESS_DAYS)
        if short is not self._case and (guess := Optimiser(short, self._zero_energy).best(weights)):
            self.best(weights, guess.sizes)

    def _score(self, operation: Operation, weights: Weights) -> float:
        return sum(
            weights.get(name, 0.0) * value for name, value in objectives(self._case, operation).items()
        )

    def _most(self, one: Technology | Storage) -> float:
        per_unit = one.kw_per_unit if isinstance(one, Technology) else 1.0
        return max(self._model.unlimited_kw / per_unit, 4 * one.min) if one.max is None else one.max

    def _netted(self, weights: Weights, fixed: Sizes, limit_kw: float) -> list[Operation]:
        """Where export pays more than import, a linear model would do both at once, and a meter does not.

        So each such step has one price, that of the way it last flowed, until no step changes its way.
        """
        inverted = inverted_steps(self._case)
        found = []
        for exporting in (inverted & False, inverted)[: 1 + inverted.any()]:
            for _ in range(MOST_ROUNDS):
                if not self._solve(weights, fixed, limit_kw, inverted, exporting):
                    return []
                found.append(self._operation())
                before, exporting = exporting, inverted & (found[-1].grid_kw < -NEGLIGIBLE_KW)
                if (before == exporting).all():
                    break
        return found

    def _solve(
        self, weights: Weights, fixed: Sizes, limit_kw: float, inverted: Bools, exporting: Bools
    ) -> bool:
        case = self._case
        values: dict[str, Any] = {"cost": 0.0, "co2": 0.0, "discomfort": 0.0, **weights}
        for one in case.study.equipment:
            values[f"{one.name}.min"] = fixed.get(one.name, one.min)
            values[f"{one.name}.max"] = fixed.get(one.name, self._most(one))
        if case.study.grid:
            buying, selling = case["grid", "import_price"], case["grid", "export_price"]
            prices = np.where(exporting, selling, buying), np.where(inverted & ~exporting, buying, selling)
            money, carbon = values["cost"] * years_of_bills(case.study.finance), values["co2"]
            for name, price in zip(("import_value", "export_value"), prices, strict=True):
                per_kwh = money * price + carbon * case["grid", "co2_kg_per_kwh"]
                values[name] = per_kwh * case.steps.yearly_h / case.steps.hours
            values["import_limit_kw"] = min(limit_kw, 100 * self._model.unlimited_kw)
        self._program.load({p.id: values[name] for name, p in self._model.parameters.items()})
        solved = self._program.solve(SOLVE_LIMIT_S)
        if self._program.timed_out:
            raise InputError("the study is too large to solve in half an hour. Set `typical_days`.")
        return solved

    def _kw(self, name: str, variable: str) -> Floats:
        return Solution(self._program, self._model.blocks[name])[variable].ravel() / self._case.steps.hours

    def _operation(self) -> Operation:
        study, blocks, hours = self._case.study, self._model.blocks, self._case.steps.hours
        nothing = np.zeros(self._case.steps.count)
        return Operation(
            sizes={one.name: float(self._kw(one.name, "size")[0]) * hours for one in study.equipment},
            run_kw={
                t.name: [self._kw(t.name, f"run{n}") for n in range(len(t.modes))] for t in study.technology
            },
            grid_kw=self._kw("grid", "bought") - self._kw("grid", "sold") if study.grid else nothing,
            short_kw={d.name: self._kw(d.name, "short") for d in study.demand if blocks[d.name].variables},
            given_kw={
                s.name: self._kw(s.name, "discharged") - self._kw(s.name, "charged") for s in study.storage
            },
            zone_kw={c: sum((self._kw(z.name, c) for z in study.zone), nothing) for c in (HEAT, COOLING)},
            air_c={zone.name: self._kw(zone.name, "air") * hours for zone in study.zone},
        )

    def _why_unmet(self) -> InputError:
        grid = self._case.study.grid
        none = np.zeros(self._case.steps.count, dtype=bool)
        if not self._solve({}, {}, grid.most_import_kw if grid else np.inf, none, none):
            return InputError("no design meets the stores' limits. Lower a `min` or a `soc_min`.")
        slack = Solution(self._program, self._model.slack)
        missed = {name: slack[name] for name in self._model.slack.variables}
        return unmet(self._case, self._operation(), missed)


def inverted_steps(case: Case) -> Bools:
    if not case.study.grid or case.study.grid.export_limit_kw == 0:
        return np.zeros(case.steps.count, dtype=bool)
    return case["grid", "export_price"] > case["grid", "import_price"]


def _scaled(weights: Weights, scales: Weights) -> dict[str, float]:
    """Large enough that the least weight stays well above the solver's tolerance."""
    return {name: 1e5 * max(weights.get(name, 0.0), LEAST_WEIGHT) / scale for name, scale in scales.items()}
