"""Car parks: python -m benchmarks.cars [speed] [jpl] [norway] [caltech]

All but `speed` read third-party sessions from ../shared.
`caltech` needs ACN-Sim, which `make bench` installs. Times are CPU times.
"""

import json
import os
import subprocess
import sys
import time
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cars import caltech as acn
from benchmarks.verdict import Figure, report, under
from ems.control.car_park.bays import OUTCOMES
from ems.control.context import Strategy
from ems.feeds.load import load_inputs
from ems.forecast import make_forecaster
from ems.planning.assets.car_park import CarParkState
from ems.planning.horizon import horizon_edges_s
from ems.planning.plan import PlanRequest
from ems.planning.planner import Planner
from ems.planning.search import QUICK
from ems.series import DAY_S, HOUR_S, parse_time
from ems.site import Site
from ems.site.validate import read_toml, validate
from simulators.backtest import backtest

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
CAPS_KW, NORWAY_LIMIT_KW = (100, 120, 130, 140, 150), 40
NORWAY = """
site = { name = "flats", timezone = "Europe/Oslo" }
control.step_minutes = 15
tariff.periods = [
    { from = "00:00", to = "24:00", per_kwh = 0.15 },
    { from = "06:00", to = "22:00", per_kwh = 0.25 },
]
[[car_park]]
name = "flats"
count = 60
max_a = 32
phases = 1
sessions.file = "data/cars/norway_apartments.csv"
"""


def _run(
    tables: dict[str, Any], folder: Path, start: str, days: int, strategy: Strategy
) -> tuple[float, float]:
    """The share of the energy that is delivered, and its price with the demand charge."""
    site = validate(Site, tables, "the benchmark's site", folder)
    start_s = parse_time(start, site.tz)
    end_s = start_s + days * DAY_S
    inputs = load_inputs(site, start_s, end_s + 2 * DAY_S)
    result = backtest(site, inputs, start_s, end_s, strategies=(strategy,), bound=False)
    return _share_and_price(result.summary(strategy))


def _share_and_price(summary: dict[str, Any]) -> tuple[float, float]:
    cars = summary["cars"]
    cost, delivered_kwh = summary["cost"] + summary["demand_cost"], cars["delivered_kwh"]
    return delivered_kwh / cars["wanted_kwh"], cost / delivered_kwh


def jpl() -> Iterator[Figure]:
    def run(strategy: Strategy, cap_kw: float | None = None) -> tuple[float, float]:
        """Equal shares are at their best: with no least current."""
        tables = read_toml(SHARED / "sites/car-park-2019.toml")
        tables["grid"] |= {"import_limit_w": 1000 * cap_kw} if cap_kw else {}
        tables["car_park"][0] |= {"min_a": 0} if strategy == "rule" else {}
        return _run(tables, SHARED / "sites", "2019-07-01", 31, strategy)

    command = [Path(sys.executable).with_name("ems"), "simulate", SHARED / "sites/car-park-2019.toml"]
    before_s = sum(os.times()[2:4])
    printed = subprocess.check_output([*map(str, command), "--start", "2019-07-01", "--days", "31", "--json"])
    yield under("JPL: the month's `ems simulate`", sum(os.times()[2:4]) - before_s, 180, "s")
    share, price = _share_and_price(json.loads(printed)["strategies"]["mpc"])
    shares, prices = np.array([run("rule", cap_kw) for cap_kw in CAPS_KW]).T
    for cap_kw, its_share, its_price in zip(CAPS_KW, shares, prices, strict=True):
        print(f"Equal shares under {cap_kw} kW: {its_share:.2%} at {its_price:.4f} USD per kWh", flush=True)
    equal_price, limited = np.interp(share, shares, prices), run("mpc", CAPS_KW[0])[0]
    yield Figure("JPL: delivered", f"{share:.2%}", "at least 97 %", share >= 0.97)
    yield Figure("JPL: USD per kWh", f"{price:.4f}", f"under {equal_price:.4f}", price < equal_price)
    yield Figure(
        "JPL under 100 kW: delivered", f"{limited:.2%}", f"over {shares[0]:.2%}", limited > shares[0]
    )


def norway() -> Iterator[Figure]:
    strategies: tuple[Strategy, ...] = ("mpc", "rule")
    # With no limit the rule delivers all that can be, so a car that waits can only match it.
    for name, grid, allowed in (
        (f"Norway under {NORWAY_LIMIT_KW} kW", {"import_limit_w": 1000 * NORWAY_LIMIT_KW}, 0.0),
        ("Norway", {}, 0.005),
    ):
        (share, price), (rule_share, rule_price) = (
            _run(tomllib.loads(NORWAY) | {"grid": grid}, SHARED, "2019-12-01", 14, s) for s in strategies
        )
        is_enough = share > rule_share - allowed
        yield Figure(f"{name}: delivered", f"{share:.2%}", f"the rule: {rule_share:.2%}", is_enough)
        yield Figure(f"{name}: price per kWh", f"{price:.4f}", f"under {rule_price:.4f}", price < rule_price)


def caltech() -> Iterator[Figure]:
    """As in the published figures, there is no least current, and shares are rounded to 0.1 %."""
    for limit_kw, least in ((30, 0.992), (10, 0.588), (None, 0.999)):
        score = acn.score(SHARED / "data/cars/caltech_2019-03_events.json.gz", limit_kw, min_a=0)
        name, met = f"Caltech, {f'{limit_kw} kW' if limit_kw else 'demand charge'}", score["demand_met"]
        yield Figure(f"{name}: demand met", f"{met:.2%}", f"at least {least:.1%}", round(met, 3) >= least)
        if limit_kw is None:
            yield under(f"{name}: peak", score["peak_kw"], 40, "kW")


def speed() -> Iterator[Figure]:
    """A first plan, which includes compiling its model, with a generated car at every charger."""
    for count, most_s in ((50, 0.5), (500, 5.0)):
        tables, chance = read_toml(ROOT / "config/car-park.toml"), np.random.default_rng(0)
        tables["car_park"][0]["count"], tables["grid"]["limit_a"] = count, 5.0 * count
        site = validate(Site, tables, "config/car-park.toml", ROOT)
        now_s = parse_time("2026-06-10T09:00", site.tz)
        forecaster = make_forecaster(site, load_inputs(site, now_s, now_s + 2 * DAY_S), "realistic")
        forecast = forecaster.forecast(now_s, horizon_edges_s(site, now_s))
        stays_h, needs_kwh = chance.uniform(2, 10, (2, count, 1)) * chance.uniform(
            0.7, 1.3, (2, count, OUTCOMES)
        )
        phases, ordered = np.full((count, 3), 1 / 3), np.zeros(count, dtype=bool)
        state = CarParkState(
            now_s, now_s + HOUR_S * stays_h, needs_kwh, np.full(count, 11.0), phases, ordered
        )
        started_s = time.process_time()
        Planner(site, QUICK).plan(PlanRequest(forecast, "cost", {site.car_park[0].name: state}))
        yield under(
            f"A first plan for {count} chargers",
            1000 * (time.process_time() - started_s),
            1000 * most_s,
            "ms",
        )


if __name__ == "__main__":
    cases = {case.__name__: case for case in (speed, jpl, norway, caltech)}
    names = sys.argv[1:] or (list(cases) if SHARED.is_dir() else ["speed"])
    sys.exit(report("Car parks", (figure for name in names for figure in cases[name]())))
