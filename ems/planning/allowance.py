"""Allowances: import beyond a period's quantity pays a surcharge, which depends on when it comes."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from ems.planning.part import (
    Binaries,
    Block,
    Coupling,
    Params,
    PlanContext,
    SiteBlocks,
    Solution,
    as_parameter,
)
from ems.series import Bools, Floats

TOLERANCE_KWH = 1e-4


def _implied(holds: Bools, value: Bools, relaxed_value: Floats) -> Floats:
    """A binary is as good as integral wherever the solution already keeps the rule that it enforces."""
    return np.where(holds, value, np.clip(relaxed_value, 0.01, 0.99))


class AllowancePart(Coupling):
    """It has a row for each span of each allowance, and models what is beyond the allowance by its end:

        beyond = max(import since the plan's start - what is left of the allowance, 0)

    That is an LP while surcharges are positive and do not rise with time. Otherwise binaries hold the
    equality. Where allowances overlap, the earlier period's surcharge is due only on what is beyond both.
    """

    def __init__(self, context: PlanContext) -> None:
        edges_s, meter = context.edges_s, context.billing
        cumulative, left_kwh, nonconvex = [], [], []
        surcharges: list[float] = []
        rows: dict[tuple[int, float], int] = {}
        self._follows: list[bool] = []
        """Whether a row goes on from the one before, in the same allowance."""
        self._overlaps: list[tuple[int, int]] = []
        """(a row, the row of a later period that overlaps it)."""
        self.rebated = np.zeros(len(edges_s) - 1, dtype=bool)
        """The steps in which importing more may lower the price, so buying in order to sell could pay."""
        for allowance in meter.tariff.allowances(edges_s[0], edges_s[-1]):
            first, share = len(surcharges), np.zeros(len(edges_s) - 1)
            for (opens_s, closes_s, surcharge), above in zip(
                allowance.spans, allowance.covered_by, strict=True
            ):
                if opens_s < edges_s[-1] and closes_s > edges_s[0]:
                    row = rows[allowance.rule, opens_s] = len(surcharges)
                    share = share + np.diff(np.clip(edges_s, opens_s, closes_s)) / np.diff(edges_s)
                    cumulative.append(sparse.csr_array(share[None, :]))
                    left_kwh.append(max(allowance.kwh - meter.used_kwh(allowance.key), 0.0))
                    surcharges.append(surcharge)
                    self._follows.append(row > first)
                    self._overlaps += [(row, rows[rule, opens_s]) for rule in above]
            own = surcharges[first:]
            nonconvex += [bool((np.diff([*own, 0.0]) > 0).any())] * len(own)
            self.rebated |= (share > 0) & (min(own, default=0.0) < 0)
        self._surcharges = np.array(surcharges)
        self._nonconvex = np.array(nonconvex, dtype=bool) | bool(self._overlaps)
        self.structure = tuple(self._follows), tuple(self._overlaps)
        self.params = {}
        if not cumulative:
            return
        self.params = {
            "cumulative": as_parameter(sparse.vstack(cumulative, format="csr")),
            "left_kwh": np.array(left_kwh),
            "surcharge": context.weights.bill_weight * self._surcharges,
        }

    @property
    def applies(self) -> bool:
        return bool(self._follows)

    def bound_by(self, max_bought_kwh: Floats) -> None:
        if self.applies:
            self.params["big_m"] = self.params["cumulative"] @ max_bought_kwh

    def join(self, params: Params, site: SiteBlocks) -> Block:
        block, count = Block(), len(self._follows)
        used, beyond = block.variable("used", count), block.variable("beyond", count)
        spent = block.variable("spent", count, upper=1)
        added = block.variable("added", count, lower=None)
        rows = np.flatnonzero(self._follows)
        earlier = sparse.csr_array((np.ones(len(rows)), (rows, rows - 1)), shape=(count, count))
        block.constraints += [
            used == params["cumulative"] @ site.bought,
            beyond >= used - params["left_kwh"],
            beyond <= used - cp.multiply(params["left_kwh"], spent),
            beyond <= cp.multiply(params["big_m"], spent),
            added == beyond - earlier @ beyond,
        ]
        due = [added[row] for row in range(count)]
        if self._overlaps:
            lesser = block.variable("lesser", len(self._overlaps))
            later_is_less = block.variable("later_is_less", len(self._overlaps), upper=1)
            for index, (row, later) in enumerate(self._overlaps):
                big_m, choice = params["big_m"][row], later_is_less[index]
                block.constraints += [lesser[index] <= due[row], lesser[index] >= due[row] - big_m * choice]
                block.constraints.append(lesser[index] <= added[later])
                block.constraints.append(lesser[index] >= added[later] - big_m * (1 - choice))
                due[row] = lesser[index]
        block.cost = params["surcharge"] @ (cp.hstack(due) if self._overlaps else added)
        return block

    def binaries(self, solution: Solution) -> list[Binaries]:
        over_kwh = solution["used"] - self.params["left_kwh"]
        exact = solution["beyond"] < np.maximum(over_kwh, 0.0) + TOLERANCE_KWH
        spent = _implied(exact, over_kwh > 0, solution["spent"])
        found = [Binaries("spent", self._nonconvex, spent, switches_load=False)]
        if self._overlaps:
            own_kwh, later_kwh = self._compared(solution)[1].T
            exact = solution["lesser"] > np.minimum(own_kwh, later_kwh) - TOLERANCE_KWH
            choice = _implied(exact, later_kwh < own_kwh, solution["later_is_less"])
            found.append(Binaries("later_is_less", np.ones_like(exact), choice, switches_load=False))
        return found

    def _compared(self, solution: Solution) -> tuple[Floats, Floats]:
        """The kWh on which each row's surcharge is due, and for each overlap the two that it compares."""
        due, compared = solution["added"].copy(), []
        for index, (row, later) in enumerate(self._overlaps):
            compared.append((due[row], solution["added"][later]))
            due[row] = solution["lesser"][index]
        return due, np.array(compared)

    def cost(self, solution: Solution) -> float:
        return float(self._surcharges @ self._compared(solution)[0])
