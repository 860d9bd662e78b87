"""Carries one plan's simplex basis over to the next, whose steps begin later.

The next plan is mostly the last one, moved along in time. A basis that moves with it is near the new optimum.
Only the solver's starting point depends on this, so a poor guess costs time and nothing else.
"""

import math
from collections.abc import Iterable

import highspy
import numpy as np

from ems.series import DAY_S, Floats, Ints

_Status = highspy.HighsBasisStatus
AT_LOWER, BASIC, AT_UPPER = range(3)
_STATUSES = np.array([_Status.kLower, _Status.kBasic, _Status.kUpper], dtype=object)


def earlier_steps(old_edges_s: Floats, edges_s: Floats) -> Ints:
    """For each new step, the old one at the same time, or else at that time of the day before."""
    middles_s = (edges_s[:-1] + edges_s[1:]) / 2
    middles_s = middles_s - DAY_S * (middles_s >= old_edges_s[-1])
    return np.clip(old_edges_s.searchsorted(middles_s, side="right") - 1, 0, len(old_edges_s) - 2)


def moved(shapes: Iterable[tuple[int, tuple[int, ...]]], size: int, steps: Ints) -> Ints:
    """Where each of `size` elements takes its status from. `shapes` has each array's offset and shape.

    An array is in Fortran order, and moves if an axis has about one entry for each step.
    """
    sources = np.arange(size)
    taken = {len(steps) - 1: steps[:-1].clip(max=len(steps) - 2), len(steps): steps}
    taken[len(steps) + 1] = np.append(steps, len(steps))
    for at, shape in shapes:
        for axis in reversed(range(len(shape))):
            if shape[axis] in taken:
                span = sources[at : at + math.prod(shape)]
                span[:] = span.reshape(shape, order="F").take(taken[shape[axis]], axis).ravel(order="F")
                break
    return sources


def basis_of(columns: Ints, rows: Ints) -> highspy.HighsBasis:
    """HiGHS completes it, as it need not have the right number of basic variables."""
    basis = highspy.HighsBasis()
    basis.col_status, basis.row_status = _STATUSES[columns].tolist(), _STATUSES[rows].tolist()
    basis.valid = basis.alien = True
    return basis
