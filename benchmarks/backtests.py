"""Whole commands, timed from outside: start-up, and how a backtest grows with the fleet and the days.

python -m benchmarks.backtests [--prices FILE --weather FILE]

The classroom's inputs are generated, unless files that cover 2019 are given.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks.service.processes import CLASSROOM, EMS
from benchmarks.verdict import Figure, report, under


class Timed(NamedTuple):
    seconds: float
    peak_mb: float
    output: str


def timed(*arguments: object) -> Timed:
    started_s = time.perf_counter()
    with subprocess.Popen([EMS, *map(str, arguments)], stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"ems {' '.join(map(str, arguments))} failed")
    return Timed(time.perf_counter() - started_s, usage.ru_maxrss * 1024 / 1e6, output)


def simulate(folder: Path, text: str, laptops: int, start: str, days: int) -> Timed:
    """The PV grows with the fleet."""
    text = text.replace("count = 15", f"count = {laptops}").replace(
        "students = 12", f"students = {laptops * 4 // 5}"
    )
    (folder / "site.toml").write_text(text.replace("peak_w = 1000", f"peak_w = {1000 * laptops // 15}"))
    return timed("simulate", folder / "site.toml", "--start", start, "--days", days, "--json")


def measure(folder: Path, text: str) -> list[Figure]:
    help_s = median(timed("--help").seconds for _ in range(9))
    day, crowd = (simulate(folder, text, laptops, "2019-01-15", 1) for laptops in (15, 1500))
    week, weeks = (simulate(folder, text, 15, "2019-01-14", days) for days in (7, 70))
    year = simulate(folder, text, 15, "2019-01-01", 365)
    runs = json.loads(year.output)["strategies"]
    return [
        under("ems --help", 1000 * help_s, 300, "ms"),
        Figure("a day, 15 / 1,500 laptops", f"{day.seconds:.1f} / {crowd.seconds:.1f} s"),
        under("the ratio", crowd.seconds / day.seconds, 20, "times"),
        Figure("7 / 70 days", f"{week.seconds:.1f} / {weeks.seconds:.1f} s"),
        under("the ratio", weeks.seconds / week.seconds, 12, "times"),
        under("a year, with both baselines and the bound", year.seconds, 300, "s"),
        Figure("its peak memory", f"{year.peak_mb:.0f} MB"),
        Figure(
            "its bills: mpc / rule / uncontrolled", " / ".join(f"{run['cost']:.2f}" for run in runs.values())
        ),
        Figure("its lowest charge", f"{runs['mpc']['min_soc']:.1%}"),
        Figure("its switchings per outlet and day", f"{runs['mpc']['switchings'] / 15 / 365:.1f}"),
    ]


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.backtests", description=__doc__.partition("\n")[0])
    parser.add_argument("--prices", type=Path)
    parser.add_argument("--weather", type=Path)
    text, given = CLASSROOM.read_text(), vars(parser.parse_args(arguments))
    for table, path in given.items():
        if path:
            text = text.replace(
                f'[{table}]\nsource = "generated"', f"[{table}]\nfile = {json.dumps(str(path.resolve()))}"
            )
    inputs = ", ".join(f"{table} {path.name if path else 'generated'}" for table, path in given.items())
    with TemporaryDirectory(prefix="ems-bench-") as folder:
        return report(f"The classroom on realistic forecasts ({inputs})", measure(Path(folder), text))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
