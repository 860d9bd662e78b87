"""The best sizes under a rule: weighted sums by differential evolution, and a front by NSGA-II."""

from collections.abc import Mapping
from importlib.util import find_spec

import numpy as np
from scipy.optimize import differential_evolution

from ems.errors import InputError
from ems.series import Floats
from ems.sizing.accounts import Operation, objectives, used_kwh
from ems.sizing.case import Case
from ems.sizing.equipment import ELECTRICITY
from ems.sizing.refusals import unmet
from ems.sizing.rule import operate, unmet_kwh
from ems.sizing.steps import YEAR_H

BATCH_VALUES = 50_000
"""Designs are run a few at a time, so that their arrays stay in the processor's cache."""
MISSED_SHARE = 1e-6
"""Of the year's demand. A design that misses more is not allowed."""
PENALTY = 1e3


def has_nsga2() -> bool:
    return find_spec("pymoo") is not None


def baseline(case: Case) -> Operation:
    """The building that buys nothing."""
    return operate(case, {one.name: 0.0 for one in case.study.technology if one.sized})


class Search:
    """A point is a row of sizes, each as a share of its range.

    For zero energy, the size of the source with the widest range of output is solved for, not searched.
    """

    def __init__(self, case: Case, zero_energy: bool) -> None:
        self._case = case
        sized = [one for one in case.study.technology if one.sized]
        self._ranges = {one.name: (one.min, one.max or 0.0) for one in sized}
        self._unit_kwh = {
            one.name: one.kw_per_unit
            * one.gives[ELECTRICITY]
            * (case[one.name, "availability"] @ case.steps.yearly_h)
            for one in sized
            if ELECTRICITY in one.gives and not one.follows
        }
        self._balancing = None
        if zero_energy:
            spans_kwh = {name: kwh * np.ptp(self._ranges[name]) for name, kwh in self._unit_kwh.items()}
            if not any(spans_kwh.values()):
                raise InputError("`zero_energy` needs a source of electricity to size that follows nothing.")
            self._balancing = max(spans_kwh, key=spans_kwh.__getitem__)
        self._free = [name for name in self._ranges if name != self._balancing]
        self._width = max(len(self._free), 1)
        self._scales = {name: abs(value) or 1.0 for name, value in objectives(case, baseline(case)).items()}

    def _net_kwh(self, operation: Operation) -> Floats:
        return operation.grid_kw @ self._case.steps.yearly_h

    def operation(self, points: Floats) -> Operation:
        sizes = {
            name: self._ranges[name][0] + points[..., column] * np.ptp(self._ranges[name])
            for column, name in enumerate(self._free)
        }
        if not (name := self._balancing):
            return operate(self._case, sizes)
        # Secant steps. The first is exact unless the export limit, or a generator on standby, bends the line.
        size, slope_kwh = np.full(points.shape[:-1], self._ranges[name][0]), self._unit_kwh[name]
        operation = operate(self._case, sizes | {name: size})
        for _ in range(12):
            net_kwh = self._net_kwh(operation)
            change = np.clip(size + net_kwh / slope_kwh, *self._ranges[name]) - size
            if np.abs(change).max() < 1e-9 * self._ranges[name][1]:
                break
            size = size + change
            operation = operate(self._case, sizes | {name: size})
            gained = (net_kwh - self._net_kwh(operation)) / np.where(change, change, np.inf)
            slope_kwh = np.clip(gained, 0.01 * self._unit_kwh[name], self._unit_kwh[name])
        return operation

    def _judge(self, points: Floats) -> tuple[Floats, Floats]:
        """Objectives over the baseline's, and how far each design is from being allowed."""
        case, rows = self._case, []
        for batch in np.array_split(points, -(-len(points) // max(BATCH_VALUES // case.steps.count, 1))):
            operation = self.operation(batch)
            missed_kwh = unmet_kwh(case, operation) + bool(self._balancing) * np.abs(self._net_kwh(operation))
            columns = [value / self._scales[name] for name, value in objectives(case, operation).items()]
            columns.append(missed_kwh / np.maximum(used_kwh(case, operation), 1.0) - MISSED_SHARE)
            rows.append(np.column_stack([np.broadcast_to(column, len(batch)) for column in columns]))
        judged = np.vstack(rows)
        return judged[:, :-1], np.maximum(judged[:, -1], 0.0)

    def weighted(self, weights: Mapping[str, float]) -> Floats:
        """The point with the least weighted sum. Raises `InputError` if none is allowed."""
        # A trace of each objective settles ties, so that the point is not dominated.
        factors = np.array([max(weights.get(name, 0.0), 1e-6) for name in self._scales])

        def score(columns: Floats) -> Floats:
            # Searching a little past each end lets a size land exactly on it.
            values, missed = self._judge(np.clip(columns.T, 0.0, 1.0))
            return values @ factors + PENALTY * (missed + (missed > 0))

        found = differential_evolution(
            score,
            [(-0.1, 1.1)] * self._width,
            popsize=12,
            maxiter=150,
            tol=0.0,
            atol=1e-5,
            seed=self._case.study.study.seed,
            polish=False,
            vectorized=True,
            updating="deferred",
        )
        point = np.clip(found.x, 0.0, 1.0)
        if self._judge(point[None, :])[1][0] > 0:
            nearest = self.operation(point)
            apart_kw = bool(self._balancing) * np.abs(self._net_kwh(nearest)) / YEAR_H
            raise unmet(self._case, nearest, {"zero_energy": apart_kw})
        return point

    def front(self, known: list[Floats]) -> list[Floats]:
        """NSGA-II, which starts from the `known` points so that it keeps the front's ends."""
        from pymoo.algorithms.moo.nsga2 import NSGA2
        from pymoo.config import Config
        from pymoo.core.problem import Problem
        from pymoo.optimize import minimize

        Config.warnings["not_compiled"] = False  # it would go to standard output
        settings, judge = self._case.study.study, self._judge

        class Sizing(Problem):
            def _evaluate(self, points: Floats, out: dict[str, Floats], *_: object, **__: object) -> None:
                out["F"], out["G"] = judge(points)

        problem = Sizing(n_var=self._width, n_obj=len(self._scales), n_ieq_constr=1, xl=0.0, xu=1.0)
        first = np.vstack(
            [known, np.random.default_rng(settings.seed).random((settings.population, self._width))]
        )
        algorithm = NSGA2(
            pop_size=settings.population, sampling=first[: max(settings.population, len(known))]
        )
        points = minimize(problem, algorithm, ("n_gen", settings.generations), seed=settings.seed).pop.get(
            "X"
        )
        values, missed = judge(points)
        points, values = points[missed == 0], values[missed == 0]
        values, distinct = np.unique(values.round(7), axis=0, return_index=True)
        beaten = (values[:, None] >= values).all(axis=2).sum(axis=1) > 1
        return list(points[distinct][~beaten])
