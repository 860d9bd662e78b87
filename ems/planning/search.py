"""From an LP solution to a physical one: round and repair first, and branch only if that falls short."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ems.planning.part import Part, Solved
from ems.planning.program import Program
from ems.series import Floats, Ints

INTEGER_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Effort:
    """How near the optimum is near enough, and how hard to look for it."""

    gap_share: float
    """Of the energy bill."""
    gap: float
    """In currency, for bills near zero."""
    nodes: int
    """A limit on branching that, unlike time, gives the same plan on every machine."""


EXACT = Effort(5e-4, 5e-4, 2**31 - 1)
# A plan that is replaced within the hour is not worth proving to the last cent.
QUICK = Effort(0.02, 0.05, 50)


class Search:
    def __init__(self, program: Program, parts: Sequence[tuple[Part, Solved]], deadline_s: float) -> None:
        self._program, self._parts, self._deadline_s = program, parts, deadline_s

    @property
    def seconds(self) -> float:
        return self._deadline_s - time.monotonic()

    def round_pulses(self, spare_kwh: Floats) -> bool:
        """Fix the integers that are too many to search. False if there are none."""
        fixed = [(solved, part.rounded(solved, spare_kwh)) for part, solved in self._parts]
        for solved, values_by_name in fixed:
            for name, values in values_by_name.items():
                self._program.fix(self._program.columns(solved.block.variables[name]), values, for_good=True)
        return any(values_by_name for _, values_by_name in fixed)

    def settle(self, gap: float, nodes: int) -> bool:
        """Make every choice whole, and say whether that is proved to be within the gap of the best.

        If nothing whole was found, the program's objective is infinite.
        """
        program, bound = self._program, self._program.objective
        columns, _ = self._leanings()
        start = self._dive()
        if start is not None and program.objective <= bound + gap:
            return True
        return program.branch(columns, start, gap, self.seconds, nodes)

    def _leanings(self) -> tuple[Ints, Floats]:
        columns, leans = [np.zeros(0, dtype=np.intp)], [np.zeros(0)]
        for part, solved in self._parts:
            for choice in part.choices(solved):
                columns.append(self._program.columns(solved.block.variables[choice.variable])[choice.where])
                leans.append(choice.lean[choice.where])
        return np.concatenate(columns), np.concatenate(leans)

    def _dive(self) -> Floats | None:
        """Try the most decided open choice both ways, keep the cheaper, and repeat. None at a dead end."""
        program = self._program
        while True:
            columns, lean = self._leanings()
            open_choices = np.flatnonzero(np.abs(lean - np.round(lean)) > INTEGER_TOLERANCE)
            if not len(open_choices):
                whole = program.x.copy()
                whole[columns] = np.round(lean)
                return whole
            pick = open_choices[lean[open_choices].argmax()]
            column, before, costs = columns[[pick]], program.objective, {}
            for value in (1.0, 0.0):
                program.fix(column, np.array([value]))
                if program.solve(self.seconds):
                    costs[value] = program.objective
                    if program.objective <= before + 1e-7:
                        break
            if not costs:
                return None
            if (best := min(costs, key=costs.__getitem__)) != value:
                program.fix(column, np.array([best]))
                if not program.solve(self.seconds):
                    return None
