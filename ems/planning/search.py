"""From the LP relaxation to an integral solution: round and repair first, and branch only if needed."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ems.planning.directions import Directions
from ems.planning.part import Binaries, Headroom, Part, Solution
from ems.planning.program import LAST_SOLVE_S, Program
from ems.series import Floats, Ints

INTEGER_TOLERANCE = 1e-6
PARTIAL_ROUNDS = 10
# With more steps than this in which export pays more than import, branching finds nothing in a second.
MAX_BRANCHED_STEPS = 50
# With no more than this, branching usually ends within a second. Where the schedules of directions were made
# without some of the site's rules they may be poor, so it then gets this many times as long.
FEW_STEPS, LONGER_TIMES = 24, 8


@dataclass(frozen=True)
class Effort:
    """The optimality gap at which the search stops, and its limit on branching."""

    relative_gap: float
    """As a share of the energy bill."""
    on_off_relative_gap: float
    """The same where loads are switched: there, the last per cent takes a hundred times as long."""
    absolute_gap: float
    """In currency, for bills near zero."""
    max_nodes: int
    """Unlike a time limit, this gives the same plan on every machine."""
    reversal_shares: tuple[float, ...]
    """Where export pays more than import: the prices of a battery's reversal to try. See `Directions`."""
    reversal_gap: float
    """The share of the bill that is given up there for fewer reversals."""
    inverted_seconds: float
    """The time for branching there. To prove such a plan the best can take hours."""


EXACT = Effort(6e-4, 8e-3, 6e-4, 2**31 - 1, (1e-6, 5e-5, 2e-4, 6e-4, 2e-3), 9e-4, 1.0)
# For a running site, whose plan is replaced within the hour.
QUICK = Effort(0.02, 0.02, 0.05, 50, (1e-3,), 0.02, 0.0)


class Fractional(NamedTuple):
    """One variable's binaries that are still fractional, in order of time."""

    columns: Ints
    values: Floats


class Candidate(NamedTuple):
    reversals: int
    cost: float
    x: Floats


def _sum_up_rounding(fractional: Fractional) -> tuple[Ints, Floats]:
    """Rounds them all, keeping the running total within a half. A battery can make up the difference."""
    return fractional.columns, np.diff(np.floor(np.cumsum(fractional.values) + 0.5), prepend=0)


def _round_up_largest(fractional: Fractional) -> tuple[Ints, Floats]:
    """Sets the largest to 1, up to half of their total, and leaves the LP to move the rest."""
    taken = (-fractional.values).argsort(kind="stable")[: max(round(fractional.values.sum() / 2), 1)]
    return fractional.columns[taken], np.ones(len(taken))


class Search:
    """Starts from a program whose LP relaxation is solved. `deadline_s` is on the monotonic clock."""

    def __init__(self, program: Program, parts: Sequence[tuple[Part, Solution]], deadline_s: float) -> None:
        self._program, self._parts, self._deadline_s = program, parts, deadline_s

    @property
    def seconds(self) -> float:
        """The time that is left."""
        return self._deadline_s - time.monotonic()

    def fix_rounded_schedules(self, headrooms: Sequence[Headroom]) -> bool:
        """Fixes the on/off decisions that are too many to search. False if there are none.

        There is a headroom for each of the assets' parts, which come first.
        """
        given = zip(self._parts, headrooms, strict=False)
        fixed = [(solution, part.rounded_schedule(solution, room)) for (part, solution), room in given]
        for solution, values_by_name in fixed:
            for name, values in values_by_name.items():
                columns = self._program.columns(solution.block.variables[name])
                self._program.fix(columns, values, permanently=True)
        return any(values_by_name for _, values_by_name in fixed)

    def make_integral(self, bill: float, effort: Effort, directions: Directions) -> bool:
        """Makes every binary 0 or 1, and says whether the result is proved to be within the gap.

        If no integral solution was found, the program's objective is infinite.
        """
        if not self._fractional():
            return True
        program, binaries = self._program, self._binaries()
        on_off = any(group.switches_load and len(columns) for columns, group in binaries)
        gap = max(bill * (effort.on_off_relative_gap if on_off else effort.relative_gap), effort.absolute_gap)
        columns, relaxation = np.concatenate([columns for columns, _ in binaries]), program.checkpoint()
        if directions.applies and (candidates := self._candidates(directions, effort, columns)):
            return self._choose(candidates, directions, effort, columns, gap, bill * effort.reversal_gap)
        incumbent, incumbent_cost = None, np.inf
        for heuristic in (partial(self._round, 0), partial(self._round, PARTIAL_ROUNDS), self._dive):
            if heuristic == self._dive and incumbent is not None:
                break  # from any incumbent, branching is quicker than a dive
            if heuristic() and program.objective < incumbent_cost:
                if program.objective <= relaxation.objective + gap:
                    return True
                incumbent, incumbent_cost = self._integral_x(columns), program.objective
            program.restore(relaxation, columns)
        return program.branch(columns, incumbent, gap, self.seconds, effort.max_nodes)

    def _integral_x(self, columns: Ints) -> Floats:
        """The latest solution, with each binary set to the value that its flows imply."""
        x = self._program.x.copy()
        x[columns] = np.round(
            np.concatenate([group.relaxed_value[group.where] for _, group in self._binaries()])
        )
        return x

    def _candidates(self, directions: Directions, effort: Effort, columns: Ints) -> list[Candidate]:
        """Integral solutions from each schedule of directions, and from plain rounding."""
        program, relaxation, found = self._program, self._program.checkpoint(), []
        for fixed in (*directions.schedules(effort.reversal_shares), None):
            if fixed:
                program.fix(*fixed)
            if (not fixed or program.solve(self.seconds)) and self._round(0):
                found.append(Candidate(directions.reversals(), program.objective, self._integral_x(columns)))
            program.restore(relaxation, columns)
        return found

    def _choose(
        self,
        candidates: list[Candidate],
        directions: Directions,
        effort: Effort,
        columns: Ints,
        gap: float,
        allowance: float,
    ) -> bool:
        """Ends on the candidate with the fewest reversals that is within `allowance` of the cheapest.

        It returns whether the cheapest is proved to be within the gap.
        """
        program, cheapest = self._program, min(candidates, key=lambda candidate: candidate.cost)
        proved = cheapest.cost <= program.objective + gap
        if not proved and effort.inverted_seconds and directions.steps <= MAX_BRANCHED_STEPS:
            longer = directions.steps <= FEW_STEPS and directions.leaves_rules_out
            seconds = min(effort.inverted_seconds * (LONGER_TIMES if longer else 1), self.seconds)
            proved = program.branch(columns, cheapest.x, gap, seconds, effort.max_nodes)
            if program.objective < cheapest.cost:
                cheapest = Candidate(directions.reversals(), program.objective, program.x.copy())
        near = (one for one in (*candidates, cheapest) if one.cost <= cheapest.cost + allowance)
        chosen = min(near, key=lambda candidate: (candidate.reversals, candidate.cost))
        program.fix(columns, np.round(chosen.x[columns]))
        program.objective = np.inf
        program.solve(max(self.seconds, LAST_SOLVE_S))
        program.timed_out = not proved and self.seconds <= 0
        return proved

    def _binaries(self) -> list[tuple[Ints, Binaries]]:
        """Each group of binaries, with its columns in the program."""
        return [
            (self._program.columns(solution.block.variables[group.variable])[group.where], group)
            for part, solution in self._parts
            for group in part.binaries(solution)
        ]

    def _fractional(self) -> list[Fractional]:
        found = []
        for columns, group in self._binaries():
            values = group.relaxed_value[group.where]
            if (fractional := np.abs(values - np.round(values)) > INTEGER_TOLERANCE).any():
                found.append(Fractional(columns[fractional], values[fractional]))
        return found

    def _round(self, partial_rounds: int) -> bool:
        """Fixes many binaries at a time, and lets the LP repair the rest. False if that becomes infeasible.

        The first `partial_rounds` fix only the largest ones.
        """
        rounds = 0
        while groups := self._fractional():
            rounding = _round_up_largest if rounds < partial_rounds else _sum_up_rounding
            for fractional in groups:
                self._program.fix(*rounding(fractional))
            if not self._program.solve(self.seconds):
                return False
            rounds += 1
        return True

    def _dive(self) -> bool:
        """Tries the largest fractional binary both ways, keeps the cheaper, and repeats. False if stuck."""
        program = self._program
        while groups := self._fractional():
            columns, values = max(groups, key=lambda fractional: fractional.values.max())
            column, before, costs = columns[[values.argmax()]], program.objective, {}
            for value in (1.0, 0.0):
                program.fix(column, np.array([value]))
                if program.solve(self.seconds):
                    costs[value] = program.objective
                    if program.objective <= before + 1e-7:
                        break
            if not costs:
                return False
            if (best := min(costs, key=costs.__getitem__)) != value:
                program.fix(column, np.array([best]))
                if not program.solve(self.seconds):
                    return False
        return True
