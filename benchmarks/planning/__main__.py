"""Both planners in one run, each in a fresh process: `python -m benchmarks.planning [CASE ...]`.

Times are CPU time. Each side gets one thread for its linear algebra, as idle threads would count as work.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import median, quantiles
from typing import Any, NamedTuple

from benchmarks.verdict import Figure, none_of, report, under

ROOT = Path(__file__).parents[2]
EMHASS_PYTHON = ROOT / ".venv-emhass/bin/python"
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


class Target(NamedTuple):
    title: str
    factor: float | None
    """How many times faster. None: a plan within 5 s."""
    dearer_percent: float
    hours: int
    """Plans after the first, one each hour. Few where EMHASS takes most of a minute for each."""


TARGETS = {
    "battery": Target("One battery and PV", 25, 0.1, 72),
    "negative": Target("The same with negative prices", 15, 0.1, 72),
    "loads": Target("Plus two on/off loads and a modulating heater", 10, 1.0, 24),
    "15-batteries": Target("15 unlike batteries", 50, 0.1, 3),
    "50-batteries": Target("50 unlike batteries", None, 0.1, 2),
}


def solves(python: Path | str, side: str, case: str, hours: int) -> list[dict[str, Any]]:
    command = [str(python), "-m", f"benchmarks.planning.{side}", case, str(1 + hours)]
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | ONE_THREAD, capture_output=True, text=True, check=False
    )
    if done.returncode:
        sys.exit(f"{side} failed on {case}:\n{done.stderr}")
    return [json.loads(line) for line in done.stdout.splitlines()]


def middle_half(side: list[dict[str, Any]]) -> str:
    low_ms, _, high_ms = quantiles(1000 * solve["seconds"] for solve in side[1:])
    return f"{low_ms:.1f} to {high_ms:.1f} ms"


def compare(case: str, hours: int) -> list[Figure]:
    target = TARGETS[case]
    ours = solves(sys.executable, "our_side", case, hours)
    theirs = solves(EMHASS_PYTHON, "emhass_side", case, hours)
    our_s, their_s = (median(solve["seconds"] for solve in side[1:]) for side in (ours, theirs))
    figures = [
        Figure("first plan, ours / EMHASS", f"{ours[0]['seconds']:.2f} / {theirs[0]['seconds']:.2f} s"),
        Figure("solving again, median", f"{1000 * our_s:.1f} / {1000 * their_s:.0f} ms"),
        Figure("the middle half of ours", middle_half(ours)),
        Figure("the middle half of EMHASS's", middle_half(theirs)),
        Figure("peak memory", f"{ours[-1]['peak_mb']:.0f} / {theirs[-1]['peak_mb']:.0f} MiB"),
        none_of("limits that our plans broke", sum(len(solve["broken"]) for solve in ours)),
    ]
    if target.factor:
        factor = their_s / our_s
        figures.append(
            Figure("times faster", f"{factor:.0f}", f"{target.factor:g} or more", factor >= target.factor)
        )
    else:
        figures.append(under("our slowest plan", max(solve["seconds"] for solve in ours), 5, "s"))
    costs = [(a["cost"], b["cost"]) for a, b in zip(ours, theirs, strict=True) if b["cost"] is not None]
    figures.append(Figure("solves in which EMHASS found a plan", f"{len(costs)} of {len(theirs)}"))
    if costs:
        our_cost, their_cost = (sum(side) / len(costs) for side in zip(*costs, strict=True))
        worst = max(100 * (a - b) / abs(b) for a, b in costs)
        limit = target.dearer_percent
        figures += [
            Figure("mean cost", f"{our_cost:.4f} / {their_cost:.4f}"),
            Figure("ours dearer, at worst", f"{worst:+.3f} %", f"at most {limit:g} %", worst <= limit),
        ]
    return figures


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.planning")
    parser.add_argument("cases", nargs="*", metavar="CASE")
    parser.add_argument(
        "--hours", type=int, help="how many hourly plans to time, in place of each case's own"
    )
    given = parser.parse_args(arguments)
    cases = given.cases or list(TARGETS)
    if given.hours is not None and given.hours < 2:
        parser.error("--hours must be 2 or more")
    if unknown := set(cases) - set(TARGETS):
        sys.exit(f"No case {', '.join(unknown)}. There are: {', '.join(TARGETS)}")
    if not EMHASS_PYTHON.exists():
        sys.exit("EMHASS is not installed. `make bench` puts it into an environment of its own.")
    return max(
        report(f"Planner: {TARGETS[case].title}", compare(case, given.hours or TARGETS[case].hours))
        for case in cases
    )


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
