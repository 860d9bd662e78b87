"""Lu et al. (2014), against its equations written out again and a grid search over them."""

import sys
from itertools import product

import numpy as np
import pytest

from ems.models.wind import turbine_share
from ems.sizing.run import run_study
from tests.sizing.studies import SHIPPED, solve

pytest.importorskip("pymoo")
TEXT = (SHIPPED / "lu.toml").read_text(encoding="utf-8")
SHORT = TEXT.replace("days = 365", "days = 7\npopulation = 12\ngenerations = 5").replace("01-01", "04-20")
FRONTS = ("low-energy", "zero-energy")


@pytest.fixture(scope="module")
def result():
    return run_study(SHIPPED / "lu.toml")


def paper(case, pv_m2, wind_kw, generator_kw):
    """Eqs 1-16 with Table 1: cost, CO2, the grid interaction index, and the year's net import."""
    cooling = case["cooling", "kw"]
    heat_per_kwh = (1 - 0.3) * 0.8 / 0.3
    generated = np.minimum(cooling / 0.7 / heat_per_kwh, generator_kw)
    demand = case["appliances", "kw"] + (cooling - generated * heat_per_kwh * 0.7) / 4
    grid = (
        demand
        - generated
        - 0.12 * pv_m2 * case["pv", "availability"]
        - wind_kw * case["wind", "availability"]
    )
    litres = (0.246 * generated + 0.08145 * generator_kw * (generated > 0)).sum()
    cost = (378.17 * pv_m2 + 288.86 * wind_kw + 205.53 * generator_kw) / 20 + 1.3 * litres
    cost += np.where(grid > 0, 0.13 * grid, 0.065 * grid).sum()
    return cost, 0.608 * grid.sum() + 0.552 * litres, np.std(-grid / demand.mean()), grid.sum()


def values(result, front):
    return np.array([list(design.objectives.values()) for _, design in result.fronts[front]])


def grid_search(case, zero_energy):
    rows, m2_kwh = [], 0.12 * case["pv", "availability"].sum()
    for wind_kw, generator_kw in product(np.linspace(0, 40, 9), np.linspace(50, 150, 41)):
        balancing = [paper(case, 0, wind_kw, generator_kw)[3] / m2_kwh]
        areas = [m2 for m2 in balancing if 500 <= m2 <= 1500] if zero_energy else np.linspace(500, 1500, 11)
        rows += [paper(case, m2, wind_kw, generator_kw)[:3] for m2 in areas]
    return np.array(rows)


def test_a_turbine_has_three_speeds():
    assert turbine_share([2.9, 3, 6, 12, 20, 25], 3, 12, 25) == pytest.approx([0, 1 / 64, 1 / 8, 1, 1, 0])


def test_every_design_and_the_baseline_follow_the_papers_equations(result):
    assert result.case.steps.count == 8760
    for design in (*result.designs, result.design.baseline):
        assert list(design.objectives) == ["cost", "co2", "gii"]
        expected = paper(result.case, *(design.sizes[name] for name in ("pv", "wind", "generator")))
        assert list(design.objectives.values()) == pytest.approx(expected[:3], rel=1e-5, abs=0.05)
        if design.front.startswith("zero-energy"):
            assert abs(expected[3]) < 1


@pytest.mark.parametrize("front", FRONTS)
def test_a_front_has_twenty_designs_and_none_dominated(result, front):
    rows = values(result, front)
    assert len(np.unique(rows, axis=0)) == len(rows) >= 20
    assert not any((other <= row).all() and (other < row).any() for row, other in product(rows, rows))


@pytest.mark.parametrize("front", FRONTS)
def test_ends_and_weighted_sums_match_a_grid_search(result, front):
    rows = grid_search(result.case, front == "zero-energy")
    assert values(result, front).min(axis=0) == pytest.approx(rows.min(axis=0), rel=0.01)
    nothing = np.array(paper(result.case, 0, 0, 0)[:3])
    for _, design in result.fronts[f"{front} weighted"]:
        weights = np.array(list(design.weights.values())) / nothing
        assert weights @ list(design.objectives.values()) <= (rows @ weights).min() + 1e-4


def test_the_seed_decides_the_front(tmp_path):
    text = SHORT.replace('zero_energy = "both"', "")
    first, again, other = (
        values(solve(tmp_path, t), "pareto") for t in (text, text, text.replace("seed = 1", ""))
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_without_pymoo_it_gives_weighted_sums_and_says_how_to_get_more(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pymoo", None)
    result = solve(tmp_path, SHORT.replace('zero_energy = "both"', ""))
    assert list(result.fronts) == ["weighted"]
    assert any("predis-ems[sizing]" in warning for warning in result.warnings)


def test_the_rule_and_the_linear_model_agree_where_there_is_nothing_to_decide(tmp_path):
    text = SHORT.replace('zero_energy = "both"', "").replace('"co2", "gii"', "").replace("weights =", "# ")
    text = text.replace("min = 50\nmax = 150", "max = 0")
    ruled, optimal = (
        solve(tmp_path, text.replace('"rule"', f'"{way}"')).design for way in ("rule", "optimal")
    )
    assert ruled.objectives == pytest.approx(optimal.objectives, rel=1e-4)
