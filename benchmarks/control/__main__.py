"""Each controller's share of the attainable saving, on real sites with realistic forecasts.

python -m benchmarks.control [GROUP ...] [--shared FOLDER]

It exits 1 if a target is missed.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import fmean

import numpy as np

from benchmarks.control import cases
from benchmarks.control.scoring import Score, score
from benchmarks.verdict import Figure, report
from ems.series import Floats

CONTROLLERS = ("mpc", "rule", "threshold", "stochastic")
PUBLISHED_SOLAR_HOME_A_DAY = 0.5086
STUDIED_THRESHOLD_CHARGES = 32_962
"""From a separate implementation of the rule."""
RELEASED_PREDIS_BILL = 3.69


def _shares(result: Score, of: str = "total_cost", target: str = "", met: bool = True) -> Figure:
    shares = "  ".join(f"{name} {result.share(name, of):.3f}" for name in CONTROLLERS if name in result.bills)
    what = "demand charges" if of == "demand_cost" else f"bill ({result.cpu_s:.0f} s of CPU)"
    return Figure(f"{result.name}, {what}", shares, target, met)


def _whole_bill(result: Score, controller: str) -> float:
    return float(result.bills[controller]["total_cost"] + result.bills[controller]["wear_cost"])


def _band(result: Score) -> Figure:
    return Figure("  outcomes within the 80 % band", f"{result.bills['mpc']['band_coverage']:.0%}")


def campus(shared: Path) -> Iterator[Figure]:
    for result in map(score, cases.campus(shared)):
        least = 0.78 if result.name == "campus-2019" else result.share("threshold", "demand_cost")
        yield _shares(
            result, "demand_cost", f"at least {least:.3f}", result.share("mpc", "demand_cost") >= least
        )
        if result.name == "campus-2019":
            paid = round(result.bills["threshold"]["demand_cost"])
            known = STUDIED_THRESHOLD_CHARGES
            yield Figure("  the threshold rule's demand charges", str(paid), str(known), paid == known)
        yield _shares(result)
        ours, theirs = _whole_bill(result, "mpc"), _whole_bill(result, "threshold")
        yield Figure(
            "  whole bill with wear", f"{ours:.0f}", f"under the threshold rule's {theirs:.0f}", ours < theirs
        )
        yield _band(result)


def _season(shared: Path, season: str) -> Iterator[Figure]:
    shares = []
    for result in map(score, cases.homes(shared, season)):
        shares.append(result.share("mpc"))
        yield _shares(result, target="at least the rule's", met=shares[-1] >= result.share("rule"))
        yield _band(result)
    if season == "spring":
        yield Figure("the three homes' mean", f"{fmean(shares):.3f}", "at least 0.94", fmean(shares) >= 0.94)


def homes(shared: Path) -> Iterator[Figure]:
    return _season(shared, "spring")


def seasons(shared: Path) -> Iterator[Figure]:
    for season in ("autumn", "winter", "summer"):
        yield from _season(shared, season)


def home_peaks(shared: Path) -> Iterator[Figure]:
    for result in map(score, cases.home_peaks(shared)):
        best = max(result.share("rule"), result.share("threshold"))
        yield _shares(result, target="at least both rules'", met=result.share("mpc") >= best)


def _mean_and_error(values: Floats) -> str:
    return f"{values.mean():+.4f}, standard error {values.std(ddof=1) / np.sqrt(values.size):.4f}"


def solar_home(shared: Path) -> Iterator[Figure]:
    excess = []
    for result in map(score, cases.solar_home(shared)):
        yield _shares(result)
        a_day = {name: bill["cost"] / result.days for name, bill in result.bills.items()}
        most = PUBLISHED_SOLAR_HOME_A_DAY if result.name.endswith("2011-11-29") else a_day["rule"]
        yield Figure("  raw bill a day", f"{a_day['mpc']:.4f}", f"under {most:.4f}", a_day["mpc"] < most)
        yield Figure("  the same for the bench's method", f"{a_day['mean-day']:.4f}")
        excess.append(result.daily_excess("mpc", "mean-day"))
        yield Figure("  over that method", _mean_and_error(excess[-1]))
    others = np.array(excess[1:])
    yield Figure("the other periods, over that method", _mean_and_error(others), "under 0", others.mean() < 0)


def _room(result: Score, most: float) -> Iterator[Figure]:
    mpc = result.bills["mpc"]
    switchings = mpc["switchings"] / 15 / result.days
    yield _shares(result)
    bills = " / ".join(f"{result.bills[name]['cost']:.2f}" for name in ("mpc", "rule", "uncontrolled"))
    yield Figure("  bills: mpc / rule / uncontrolled", bills, f"at most {most:.2f}", mpc["cost"] <= most)
    yield Figure("  switchings per outlet and day", f"{switchings:.1f}", "at most 8", switchings <= 8)
    yield Figure("  lowest charge", f"{mpc['min_soc']:.1%}", "at least 19 %", mpc["min_soc"] >= 0.19)


def predis(shared: Path) -> Iterator[Figure]:
    return _room(score(cases.predis(shared)), RELEASED_PREDIS_BILL)


def classroom(shared: Path) -> Iterator[Figure]:
    result = score(cases.classroom(shared))
    return _room(result, 0.95 * result.bills["rule"]["cost"])


def timetables(shared: Path) -> Iterator[Figure]:
    for seed in range(cases.TIMETABLES):
        result = score(cases.timetable(shared, seed), bound=False)
        mpc, rule, plain = (result.bills[name]["cost"] for name in ("mpc", "rule", "uncontrolled"))
        over = (mpc - rule) / plain
        name = f"{result.name}, over the rule, of {plain:.2f}"
        yield Figure(name, f"{over:+.1%}", "at most 1 % of the uncontrolled bill", over <= 0.01)


GROUPS: dict[str, Callable[[Path], Iterator[Figure]]] = {
    group.__name__.replace("_", "-"): group
    for group in (campus, homes, seasons, home_peaks, solar_home, predis, classroom, timetables)
}


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.control", description=__doc__.partition("\n")[0])
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"Of {', '.join(GROUPS)}. Default: all.")
    parser.add_argument("--shared", type=Path, default=Path(__file__).resolve().parents[3] / "shared")
    given = parser.parse_args(arguments)
    if unknown := [name for name in given.groups if name not in GROUPS]:
        parser.error(f"there is no group '{unknown[0]}'. Choose from {', '.join(GROUPS)}")
    if not (given.shared / "sites").is_dir():
        parser.error(f"{given.shared} has no sites/. Give the folder of reference sites and data as --shared")
    return max([report(name, GROUPS[name](given.shared.resolve())) for name in given.groups or GROUPS])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
