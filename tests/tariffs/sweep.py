"""More random sites than the quick tests take: `python -m tests.tariffs.sweep [COUNT]`."""

import sys
import warnings

import numpy as np

from tests.tariffs.closed_loop import follow_one_plan
from tests.tariffs.exact import Exact
from tests.tariffs.random_sites import RandomSite
from tests.tariffs.simple_biller import bill


def main(count):
    warnings.filterwarnings("ignore", "invalid value encountered in matmul")
    rows = []
    for seed in range(count):
        case = RandomSite(seed)
        plan, run = follow_one_plan(case)
        total, exact, edges_s = plan.cost + plan.demand_cost, Exact(case, 24).solve(), plan.forecast.edges_s
        billed = sum(bill(case.raw, edges_s, case.spot(edges_s), plan.grid_w))
        rows.append((abs(total / exact - 1), abs(total - billed), np.abs(run.grid_w - plan.grid_w).max()))
    for what, values, limit in zip(
        ("Share off the exact MILP", "Off the simple biller", "W between the loop and the plan"),
        np.array(rows).T,
        (2e-3, 1e-6, 5),
        strict=True,
    ):
        over = np.flatnonzero(values > limit).tolist()
        print(f"{what}: at most {values.max():.2g}. Seeds over {limit:g}: {over}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 150)
