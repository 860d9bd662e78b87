"""Gruber et al. (2013): its check values, and its merit-order rule as a rival."""

import tomllib

import numpy as np
import pytest
from scipy.optimize import differential_evolution

from ems.sizing.accounts import Operation, cost_split
from ems.sizing.run import run_study
from ems.sizing.source import Source
from tests.sizing.studies import ONE_DAY, SHIPPED, solve

TEXT = (SHIPPED / "gruber.toml").read_text(encoding="utf-8").partition("[[sweep]]")[0]
# Table 2: kW, and MWh a year.
MIX = {
    "wind": (98.2, 258.0),
    "pv": (191.3, 392.2),
    "gas-turbine": (501.3, 2304.0),
    "chp": (593.2, 2469.1),
    "grid-connection": (191.2, 301.0),
    "biomass-boiler": (73.7, 46.4),
}


def test_the_wind_turbines_year(tmp_path):
    text = TEXT.replace("availability = 0.3", "availability = 0.3\nmin = 98.2\nmax = 98.2")
    assert solve(tmp_path, text).design.energy_kwh["wind"] == pytest.approx(258_070, abs=5)


def test_table_2_at_table_1s_prices():
    case = Source.open(SHIPPED / "gruber.toml").case()
    mix = {one.name: MIX.get(one.name, (0, 0)) for one in case.study.equipment}
    run_kw = {name: [np.full(48, mwh / 8.76)] for name, (_, mwh) in mix.items()}
    sizes = {name: kw for name, (kw, _) in mix.items()}
    costs = cost_split(case, Operation(sizes, run_kw, np.zeros(48), given_kw={"battery": np.zeros(48)}))
    assert costs["investment"] == pytest.approx(184_007, abs=1)
    assert costs["running"] == pytest.approx(390_462, abs=1)


def merit_order_cost(study, sizes):
    """Eqs 1-26, with min(r, g) drawn. `sizes` has a row for each source, the battery last."""
    sources, (battery,) = study["technology"], study["storage"]
    total = sum(
        x * t["investment"] / t["life_years"] for x, t in zip(sizes, [*sources, battery], strict=True)
    )

    def rank(pair):
        return "availability" not in pair[1], len(pair[1]["gives"]) == 1, pair[1]["price_per_kwh"]

    for day in ("winter", "summer"):
        for demand in study["demand"]:
            carrier, unused = demand.get("carrier", "electricity"), []
            left = np.tile(demand["kw"]["days"][day], (sizes.shape[1], 1)).astype(float)
            for x, source in sorted(zip(sizes, sources, strict=False), key=rank):
                share = source.get("availability", 1)
                share = np.array(share["days"][day] if isinstance(share, dict) else [share] * 24)
                possible = np.outer(x, share) * source["gives"].get(carrier, 0)
                drawn = np.minimum(left, possible)
                left -= drawn
                unused.append((source["price_per_kwh"], possible - drawn))
                total = total + 182.5 * source["price_per_kwh"] * drawn.sum(axis=1)
            short = left.sum(axis=1)
            if carrier == "electricity":
                # It charges only what it will use, which can only flatter the rule.
                room = np.minimum(sizes[-1], short)
                for price, spare in unused:
                    charged = np.minimum(room, (spare * (left == 0)).sum(axis=1))
                    room, short, total = room - charged, short - charged, total + 182.5 * price * charged
            total = total + 182.5 * 1000 * short
    return total


@pytest.mark.parametrize(
    "change",
    [("", ""), ("investment = 500\n", "investment = 20\n"), ("investment = 15.97", "investment = 300")],
    ids=["as printed", "cheap battery", "dear grid"],
)
def test_never_dearer_than_the_merit_order_rule(tmp_path, change):
    text = TEXT.replace(*change)
    design, study = solve(tmp_path, text).design, tomllib.loads(text)
    ours = np.array(list(design.sizes.values()))
    searched = differential_evolution(
        lambda sizes: merit_order_cost(study, np.maximum(sizes, 0)),
        [(-100, 3000)] * 10,
        x0=np.minimum(ours, 3000),
        **{"vectorized": True, "updating": "deferred", "seed": 0, "maxiter": 300, "tol": 0, "polish": False},
    )
    assert design.objectives["cost"] <= searched.fun * (1 + 1e-7)
    # The rule is a fair rival: with no battery to plan, it does as well.
    assert searched.fun < design.objectives["cost"] * (1.2 if design.sizes["battery"] else 1.0001)


def test_a_small_mix_by_hand(tmp_path):
    """A kW of base plant costs 300 more a year and saves 0.1 a kWh, so it pays from 3,000 hours on.

    The first 10 kW run 8,760 hours, and the other 20 only 6 x 365 = 2,190.
    """
    design = solve(
        tmp_path,
        f"""{ONE_DAY}
        [[demand]]
        name = "load"
        kw = {[10] * 18 + [30] * 6}
        [[technology]]
        name = "base"
        gives = {{ electricity = 1 }}
        investment = 4000
        life_years = 10
        price_per_kwh = 0.05
        [[technology]]
        name = "peak"
        gives = {{ electricity = 1 }}
        investment = 1000
        life_years = 10
        price_per_kwh = 0.15
        """,
    ).design
    assert design.sizes == pytest.approx({"base": 10, "peak": 20})
    assert design.objectives["cost"] == pytest.approx(4000 + 2000 + 87_600 * 0.05 + 43_800 * 0.15)


def test_a_dearer_source_gives_less():
    swept = [design for design in run_study(SHIPPED / "gruber.toml").designs if design.swept]
    assert [design.swept["gas-turbine.price_per_kwh"] for design in swept] == [0.08, 0.09, 0.10, 0.11, 0.12]
    kwh = [design.energy_kwh["gas-turbine"] for design in swept]
    assert kwh == sorted(kwh, reverse=True)
    assert kwh[0] > 0 == kwh[-1]
