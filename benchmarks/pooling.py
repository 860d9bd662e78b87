"""What pooling the laptops costs: our closed loop beside the same loop following a MILP per laptop.

python -m benchmarks.pooling [SITE DAY ...]
"""

import asyncio
import sys
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks.per_laptop import best_schedule
from benchmarks.service.processes import CLASSROOM
from benchmarks.verdict import Figure, report, under
from ems.control.orders import ForceOutlet, Orders
from ems.feeds.live import gather_inputs
from ems.series import DAY_S, Bools, Floats, parse_time
from ems.site import Site, load_site
from simulators.backtest import Scenario, backtest

DAYS = ("2026-01-13", "2026-03-10", "2026-11-18")
WINDOW_STEPS = 2


def as_orders(names: tuple[str, ...], on: Bools, edges_s: Floats) -> Orders:
    """The loop follows a schedule as it follows an operator: to the letter, unless the guard objects."""
    overrides = []
    for name, row in zip(names, on, strict=True):
        cuts = [0, *(np.flatnonzero(np.diff(row)) + 1), len(row)]
        overrides += [
            ForceOutlet(id=f"{name}-{a}", from_s=edges_s[a], until_s=edges_s[b], target=name, on=bool(row[a]))
            for a, b in pairwise(cuts)
        ]
    return Orders(overrides=tuple(overrides))


def one_day(site: Site, day: str) -> dict[str, float]:
    (fleet,), start_s = site.fleet, parse_time(day, site.tz, "DAY")
    inputs = gather_inputs(site, start_s, start_s + 3 * DAY_S)
    ours = backtest(site, inputs, start_s, start_s + DAY_S, "perfect", bound=False)
    edges_s = ours.truth.edges_s
    # It must end the day with as much charge as we did.
    schedule = best_schedule(fleet, ours.truth, float(ours.runs["mpc"].soc[fleet.name][-1]), WINDOW_STEPS)
    orders = as_orders(fleet.laptop_names, schedule.on, edges_s)
    followed = asyncio.run(Scenario(site, inputs, edges_s, "perfect").run("mpc", orders))
    both = replace(ours, runs={**ours.runs, "followed": followed})
    figures = {
        "uncontrolled bill": both.summary("uncontrolled")["cost"],
        "our bill": both.summary("mpc")["cost"],
        "bill following the MILP": both.summary("followed")["cost"],
        "bill that the MILP expected": schedule.cost,
        "bill of its relaxation": schedule.relaxed_cost,
        "our switchings per outlet": ours.runs["mpc"].switchings / fleet.count,
        "its switchings per outlet": followed.switchings / fleet.count,
    }
    print(day, *(f"{value:.4f}" for value in figures.values()), file=sys.stderr)
    return figures


def main(arguments: list[str]) -> int:
    site = load_site(Path(arguments[0]) if arguments else CLASSROOM)
    days = [one_day(site, day) for day in arguments[1:] or DAYS]
    mean = {name: float(np.mean([day[name] for day in days])) for name in days[0]}
    extra = 100 * (mean["our bill"] - mean["bill following the MILP"]) / mean["uncontrolled bill"]
    figures = [Figure(name, f"{value:.4f}") for name, value in mean.items()]
    return report(
        f"Pooling, on {site.name}: the mean of {len(days)} days with perfect forecasts",
        [*figures, under("our extra, of the uncontrolled bill", extra, 3, "%")],
    )


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
