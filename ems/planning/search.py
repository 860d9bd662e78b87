"""From an LP solution to a physical one: round and repair first, and branch only if that falls short."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ems.planning.part import Choice, Part, Solved
from ems.planning.program import Program
from ems.series import Floats, Ints

INTEGER_TOLERANCE = 1e-6
GENTLE_ROUNDS = 10


@dataclass(frozen=True)
class Effort:
    """How near the optimum is near enough, and how hard to look for it."""

    gap_share: float
    """Of the energy bill."""
    on_off_gap_share: float
    """The same where loads are switched: there, the last per cent takes a hundred times as long."""
    gap: float
    """In currency, for bills near zero."""
    nodes: int
    """A limit on branching that, unlike time, gives the same plan on every machine."""


EXACT = Effort(6e-4, 8e-3, 6e-4, 2**31 - 1)
# A plan that is replaced within the hour is not worth proving to the last cent.
QUICK = Effort(0.02, 0.02, 0.05, 50)


class Open(NamedTuple):
    """One asset's choices that are not yet whole, in order of time."""

    columns: Ints
    lean: Floats


def _in_turn(undecided: Open) -> tuple[Ints, Floats]:
    """Round all, and keep the running total: a battery can then make up the difference."""
    return undecided.columns, np.diff(np.floor(np.cumsum(undecided.lean) + 0.5), prepend=0)


def _likeliest(undecided: Open) -> tuple[Ints, Floats]:
    """Take the best half of what is wanted, and leave the LP to move the rest."""
    taken = (-undecided.lean).argsort(kind="stable")[: max(round(undecided.lean.sum() / 2), 1)]
    return undecided.columns[taken], np.ones(len(taken))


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

    def settle(self, bill: float, effort: Effort) -> bool:
        """Make every choice whole, and say whether that is proved to be within the gap of the best.

        If nothing whole was found, the program's objective is infinite.
        """
        if not self._open():
            return True
        program, choices = self._program, self._choices()
        on_off = any(choice.switches_load and len(columns) for columns, choice in choices)
        gap = max(bill * (effort.on_off_gap_share if on_off else effort.gap_share), effort.gap)
        columns, root = np.concatenate([columns for columns, _ in choices]), program.mark()
        best, lowest = None, np.inf
        for attempt in (partial(self._round, 0), partial(self._round, GENTLE_ROUNDS), self._dive):
            if attempt == self._dive and best is not None:
                break  # from any start, branching is quicker than a dive
            if attempt() and program.objective < lowest:
                if program.objective <= root.objective + gap:
                    return True
                best, lowest = program.x.copy(), program.objective
                best[columns] = np.round(np.concatenate([c.lean[c.where] for _, c in self._choices()]))
            program.back_to(root, columns)
        return program.branch(columns, best, gap, self.seconds, effort.nodes)

    def _choices(self) -> list[tuple[Ints, Choice]]:
        return [
            (self._program.columns(solved.block.variables[choice.variable])[choice.where], choice)
            for part, solved in self._parts
            for choice in part.choices(solved)
        ]

    def _open(self) -> list[Open]:
        found = []
        for columns, choice in self._choices():
            lean = choice.lean[choice.where]
            if (undecided := np.abs(lean - np.round(lean)) > INTEGER_TOLERANCE).any():
                found.append(Open(columns[undecided], lean[undecided]))
        return found

    def _round(self, gentle_rounds: int) -> bool:
        """Fix many choices at a time, and let the LP repair the rest. False at a dead end."""
        rounds = 0
        while undecided := self._open():
            for choices in undecided:
                self._program.fix(*(_likeliest if rounds < gentle_rounds else _in_turn)(choices))
            if not self._program.solve(self.seconds):
                return False
            rounds += 1
        return True

    def _dive(self) -> bool:
        """Try the most decided open choice both ways, keep the cheaper, and repeat. False at a dead end."""
        program = self._program
        while undecided := self._open():
            columns, lean = max(undecided, key=lambda choices: choices.lean.max())
            column, before, costs = columns[[lean.argmax()]], program.objective, {}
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
