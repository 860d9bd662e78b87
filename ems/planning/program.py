"""A cvxpy linear program, compiled once and then solved again and again by HiGHS from its last basis.

`Problem.solve` spends most of a small re-solve outside the solver, and starts HiGHS cold. So this takes the
tensor that cvxpy derives for a DPP problem, which maps parameters to matrices, and does only the product.
That tensor is not a public interface, so pyproject.toml caps cvxpy at the tested release.
"""

from collections.abc import Mapping
from typing import NamedTuple

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sparse
from numpy.typing import ArrayLike

from ems.planning.warm_start import AT_LOWER, AT_UPPER, BASIC, basis_of, earlier_steps, moved
from ems.series import Floats, Ints

TOLERANCE = 1e-5
# The LP that finishes a search gets this long, even if the search used up all the time.
LAST_SOLVE_S = 5.0
DEVEX = 1
Status = highspy.HighsModelStatus


class Checkpoint(NamedTuple):
    """A solution to come back to."""

    objective: float
    x: Floats
    basis: highspy.HighsBasis | None


def _require_plain_lp(problem: cp.Problem) -> None:
    """cvxpy keeps attributes and the objective's sense outside the tensor, so they would be lost."""
    if not isinstance(problem.objective, cp.Minimize):
        raise ValueError("the objective must be cp.Minimize. Negate it")
    for leaf in (*problem.variables(), *problem.parameters()):
        # A parameter's sign only tells cvxpy about curvature.
        harmless = ("nonneg", "nonpos", "pos", "neg") if isinstance(leaf, cp.Parameter) else ()
        for attribute, value in leaf.attributes.items():
            if value is not None and value is not False and attribute not in harmless:
                raise ValueError(
                    f"'{leaf.name()}' has the attribute `{attribute}`, which is not supported. "
                    "Write bounds as constraints, and pass integer columns to `branch`"
                )
    if not problem.is_lp():
        raise ValueError("the problem must be a linear program")


class Program:
    """Call `load`, then `solve`, then read `value` and `dual`. `x` holds every column of the solution.

    It raises `ValueError` for anything but the minimum of an LP whose variables have no attributes.
    """

    def __init__(self, problem: cp.Problem) -> None:
        _require_plain_lp(problem)
        data, _, _ = problem.get_problem_data(cp.HIGHS, enforce_dpp=True, canon_backend=cp.COO_CANON_BACKEND)
        compiled = data[cp.settings.PARAM_PROB]
        if compiled.lower_bounds is not None or compiled.upper_bounds is not None:
            raise ValueError("an atom gave its own variable bounds, which is not supported. Use constraints")
        self._parameter_at: dict[int, int] = compiled.param_id_to_col
        # Worked out once, as a search asks for them at every round.
        self._columns: dict[int, Ints] = {
            variable.id: at + np.arange(variable.size).reshape(variable.shape, order="F")
            for variable in problem.variables()
            if (at := compiled.var_id_to_col.get(variable.id)) is not None
        }
        self._width: int = compiled.x.size
        # All parameters in one vector, with a last 1 that multiplies the constants.
        self._theta = np.ones(compiled.A.shape[1])
        self._cost_map = sparse.csr_array(compiled.q)
        sizes = [constraint.size for constraint in compiled.constraints]
        self._row_at = dict(zip((c.id for c in compiled.constraints), np.cumsum([0, *sizes]), strict=False))
        self._column_shapes = [(compiled.var_id_to_col[v.id], v.shape) for v in compiled.variables]
        self._row_shapes = [(self._row_at[c.id], c.shape) for c in compiled.constraints]
        self._height = sum(sizes)
        self._split(sparse.coo_array(compiled.A), sum(sizes), compiled.cone_dims.zero)
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("threads", 1)
        self._highs.setOptionValue("mip_rel_gap", 0.0)
        # Branching starts from an incumbent, so it need not look for a first solution.
        self._highs.setOptionValue("mip_heuristic_run_feasibility_jump", False)
        # The default prices by steepest edge, whose weights take longer to set up than a warm solve does.
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", DEVEX)
        self._basis: highspy.HighsBasis | None = None
        self._kept: tuple[Floats, Ints, Ints] | None = None
        """A plan's edges, and the statuses of its columns and of cvxpy's rows."""
        self.x, self.objective, self.timed_out = np.zeros(0), np.inf, False

    def _split(self, tensor: sparse.coo_array, height: int, equalities: int) -> None:
        """Splits cvxpy's tensor into maps from the parameters to A, to b and to the variables' bounds.

        The tensor maps the parameters to [A b], flattened by column. The first `equalities` of the `height`
        rows of `A x + b` are zero, and the rest are non-negative. A row on one variable becomes its bound.
        """
        column, row = np.divmod(tensor.row.astype(np.int64), height)
        in_a = column < self._width
        self._offset_map = sparse.csr_array(
            (tensor.data[~in_a], (row[~in_a], tensor.col[~in_a])), shape=(height, len(self._theta))
        )
        column, row, parameter, factor = column[in_a], row[in_a], tensor.col[in_a], tensor.data[in_a]
        alone = np.bincount(row, minlength=height)[row] == 1
        bound = alone & (parameter == len(self._theta) - 1) & (row >= equalities) & (factor != 0)
        self._bounds = [
            (row[side], column[side], factor[side]) for side in (bound & (factor > 0), bound & (factor < 0))
        ]
        self._rows = np.setdiff1d(np.arange(height), row[bound])
        self._equal = self._rows < equalities
        cells, cell_of = np.unique((column * height + row)[~bound], return_inverse=True)
        self._entry_map = sparse.csr_array(
            (factor[~bound], (cell_of, parameter[~bound])), shape=(len(cells), len(self._theta))
        )
        self._matrix = sparse.csc_array(
            (
                np.zeros(len(cells)),
                self._rows.searchsorted(cells % height).astype(np.int32),
                (cells // height).searchsorted(np.arange(self._width + 1)).astype(np.int32),
            ),
            shape=(len(self._rows), self._width),
        )

    def load(self, values: Mapping[int, ArrayLike], again: bool = False) -> None:
        """Set every parameter, by id. This also undoes `fix` and `branch`.

        With `again`, the next solve goes on from the last one, which is quicker where little has changed.
        """
        for parameter_id, value in values.items():
            if (at := self._parameter_at.get(parameter_id)) is not None:
                flat = np.ravel(value, order="F")
                self._theta[at : at + len(flat)] = flat
        if not np.isfinite(self._theta).all():
            raise ValueError("a parameter is not finite")
        old_entries = self._matrix.data
        self._cost = (self._cost_map @ self._theta)[:-1]
        offset = self._offset_map @ self._theta
        self._matrix.data = self._entry_map @ self._theta
        self._lower, self._upper = np.full(self._width, -np.inf), np.full(self._width, np.inf)
        for tighten, limits, (row, column, factor) in zip(
            (np.maximum, np.minimum), (self._lower, self._upper), self._bounds, strict=True
        ):
            tighten.at(limits, column, -offset[row] / factor)
        self._row_lower = -offset[self._rows]
        self._row_upper = np.where(self._equal, self._row_lower, np.inf)
        if again and np.array_equal(old_entries, self._matrix.data):
            self._pass_vectors()
        else:
            self._pass(np.zeros(self._width, dtype=np.int32))

    def _pass_vectors(self) -> None:
        """HiGHS then keeps its factorisation."""
        columns, rows = (np.arange(size, dtype=np.int32) for size in (self._width, len(self._rows)))
        self._highs.changeColsCost(len(columns), columns, self._cost)
        self._highs.changeColsBounds(len(columns), columns, self._lower, self._upper)
        self._highs.changeRowsBounds(len(rows), rows, self._row_lower, self._row_upper)

    def keep_basis(self, edges_s: Floats) -> None:
        """Keeps the basis of the solve that has just succeeded, for `start_from_kept`."""
        columns = np.where(self.x > np.maximum(self._lower, self._upper - TOLERANCE), AT_UPPER, AT_LOWER)
        rows = np.full(self._height, AT_LOWER)
        basic = self._highs.getBasicVariables()[1]  # rows are counted down from -1
        columns[basic[basic >= 0]] = rows[self._rows[-1 - basic[basic < 0]]] = BASIC
        self._kept = edges_s, columns, rows

    def start_from_kept(self, edges_s: Floats) -> None:
        """The next `load` starts from the kept basis, moved along to these steps."""
        if self._kept is not None:
            old_edges_s, columns, rows = self._kept
            steps = earlier_steps(old_edges_s, edges_s)
            self._basis = basis_of(
                columns[moved(self._column_shapes, self._width, steps)],
                rows[moved(self._row_shapes, self._height, steps)[self._rows]],
            )

    def _pass(self, integrality: np.ndarray) -> None:
        matrix = self._matrix
        self._highs.passModel(
            *(self._width, len(self._rows), len(matrix.data), 1, 1, 0.0),  # by column; minimise; no offset
            *(self._cost, self._lower, self._upper, self._row_lower, self._row_upper),
            *(matrix.indptr, matrix.indices, matrix.data, integrality),
        )
        if self._basis is not None and not integrality.any():
            self._highs.setBasis(self._basis)

    def columns(self, variable: cp.Variable) -> Ints:
        """The indices in `x` of a variable's elements, in the variable's own shape."""
        return self._columns[variable.id]

    def fix(self, columns: Ints, values: Floats, permanently: bool = False) -> None:
        """Fixes columns until `restore` or `branch`, or if `permanently` until the next `load`."""
        if permanently:
            self._lower[columns] = self._upper[columns] = values
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), values, values)

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(self.objective, self.x, self._basis)

    def restore(self, checkpoint: Checkpoint, columns: Ints) -> None:
        """Frees those columns again, and returns to that solution."""
        self.objective, self.x, self._basis = checkpoint
        self._highs.changeColsBounds(
            len(columns), columns.astype(np.int32), self._lower[columns], self._upper[columns]
        )
        self._highs.setBasis(self._basis)

    def solve(self, seconds: float) -> bool:
        """Solve the LP. False leaves the last solution in place."""
        solved = self._run(seconds) == Status.kOptimal and self._accept()
        # An old basis can be singular for new numbers, and so can the one that presolve hands back.
        for presolve in ("choose", "off"):
            if not solved and self._highs.getModelStatus() not in (Status.kInfeasible, Status.kTimeLimit):
                self._highs.clearSolver()
                self._highs.setOptionValue("presolve", presolve)
                solved = self._run(seconds) == Status.kOptimal and self._accept()
                self._highs.setOptionValue("presolve", "choose")
        if solved:
            self._basis = self._highs.getBasis()
        return solved

    def branch(self, columns: Ints, start: Floats | None, gap: float, seconds: float, nodes: int) -> bool:
        """Branch and bound on those columns, to an absolute gap. True if the search finished.

        The best solution found is then solved again as an LP, which cleans it up and gives it duals.
        """
        integrality = np.zeros(self._width, dtype=np.int32)
        integrality[columns] = 1
        self._pass(integrality)
        self._highs.setOptionValue("mip_abs_gap", gap)
        self._highs.setOptionValue("mip_max_nodes", nodes)
        if start is not None:
            self._highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        finished = self._run(seconds, searching=True) == Status.kOptimal
        timed_out = self.timed_out
        found = self._highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        best = np.array(self._highs.getSolution().col_value) if found else start
        self._pass(np.zeros(self._width, dtype=np.int32))
        self.objective = np.inf
        if best is not None:
            self.fix(columns, np.round(best[columns]))
            self.solve(max(seconds, LAST_SOLVE_S))
        self.timed_out = timed_out
        return finished

    def _run(self, seconds: float, searching: bool = False) -> highspy.HighsModelStatus:
        if seconds <= 0:
            self.timed_out = True
            return Status.kTimeLimit
        # HiGHS counts an LP's limit from the object's first run, and a search's from its own start.
        spent_s = 0.0 if searching else self._highs.getRunTime()
        self._highs.setOptionValue("time_limit", spent_s + seconds)
        self._highs.run()
        status = self._highs.getModelStatus()
        self.timed_out = status == Status.kTimeLimit
        return status

    def _accept(self) -> bool:
        """Check the answer against our own copy of the constraints."""
        solution = self._highs.getSolution()
        x = np.array(solution.col_value)
        rows = self._matrix @ x
        inside = (x > self._lower - TOLERANCE).all() and (x < self._upper + TOLERANCE).all()
        if not (
            inside
            and (rows > self._row_lower - TOLERANCE).all()
            and (rows < self._row_upper + TOLERANCE).all()
        ):
            return False
        self.x, self._solution = np.clip(x, self._lower, self._upper), solution
        self.objective = float(self._cost @ self.x)
        return True

    def value(self, variable: cp.Variable) -> Floats:
        return self.x[self.columns(variable)]

    def dual(self, equality: cp.Constraint) -> Floats:
        """For `left == right`: how much the objective falls per unit added to `right`."""
        at = self._row_at[equality.id]
        return np.array(self._solution.row_dual[at : at + equality.size]).reshape(equality.shape, order="F")
