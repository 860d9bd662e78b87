"""`Program` reads cvxpy's internals, so each kind of model is checked against cvxpy's own solve."""

import cvxpy as cp
import numpy as np
import pytest

from ems.feeds.load import load_inputs
from ems.forecast import make_forecaster
from ems.planning import assembly, planner
from ems.planning.plan import PlanRequest
from ems.planning.program import Program
from ems.sizing.optimal import Optimiser
from ems.sizing.source import Source
from tests.planning.requests import MIDNIGHT_S
from tests.support import ROOT, make_site

BASE = """
control.step_minutes = 60
prices.source = "generated"
weather.source = "generated"
load = [{ name = "load", generated = { profile = "home", mean_w = 600 } }]
pv = [{ name = "pv", peak_w = 4000, curtailable = true }]
"""
BATTERY = 'battery = [{ name = "bank", capacity_wh = 5000, soc_target = 0.5, %s }]\n'
WAITS = 'shiftable = [{ name = "pump", power_w = 900, windows = [{ from = "08:00", to = "20:00" }], %s }]'
MODELS = {
    "battery": BATTERY % "self_discharge_per_day = 0.02, shepherd = {}",
    "battery under its reserve": BATTERY % "soc = 0.1, soc_min = 0.3, grid_charge = false",
    "inverted prices": BATTERY % "grid_export = false" + "tariff.export_per_kwh = 0.5",
    "limits and a demand charge": BATTERY % "wear_per_kwh = 0.01"
    + "grid = { import_limit_w = 700, export_limit_w = 500 }\ntariff.demand_charge_per_kw = 5",
    "a tree": BATTERY % "soc = 0.9, soc_max = 0.8, grid_charge = false"
    + 'grid.limit_a = 10\ninverter = [{ name = "hybrid", ac_w = 1500, members = ["pv", "bank"] }]\n'
    + 'circuit = [{ name = "house", limit_a = 4, phases = 1, members = ["load"] }]',
    "peaks and allowances": BATTERY % "soc = 0.1"
    + 'tariff.demand = [{ per_kw = 3, peaks = 2, floor_w = 300, from = "07:00", to = "21:00" }]\n'
    + "tariff.periods = [{ per_kwh = -0.05, allowance_kwh = 4 }, { per_kwh = -0.1, allowance_kwh = 2 }]",
    "fleet": 'fleet = [{ name = "laptops", count = 5, idle_w = 10, soc_ready = 0.8, soc_target = 0.6 }]',
    "zone": 'zone = [{ name = "house", model.kind = "9R5C", heat_w = 2500, cool_w = 1500, min_c = 21 }]',
    "tank": 'zone = [{ name = "tank", tank.volume_l = 200, heat_w = 2000, temperature_c = 45 }]',
    "interruptible load": WAITS % "energy_wh = 2700, min_on_minutes = 120",
    "uninterrupted run": WAITS % "run_minutes = 120",
}


@pytest.fixture
def compared(monkeypatch):
    """Each time that numbers are loaded, the LP's optimum by `Program` and by cvxpy, at the same scale."""
    pairs, initialise, load = [], Program.__init__, Program.load

    def keep_problem(program, problem):
        initialise(program, problem)
        program.problem = problem

    def load_and_compare(program, values, again=False):
        load(program, values, again)
        if not program.solve(60):
            return
        problem = program.problem
        for parameter in problem.parameters():
            parameter.value = np.reshape(values[parameter.id], parameter.shape)
        for variable in problem.variables():
            variable.value = program.value(variable)
        assert max(np.max(constraint.violation()) for constraint in problem.constraints) < 1e-5
        ours = problem.objective.value
        pairs.append(
            (ours, cp.Problem(problem.objective, problem.constraints).solve(cp.HIGHS, ignore_dpp=True))
        )

    monkeypatch.setattr(Program, "__init__", keep_problem)
    monkeypatch.setattr(Program, "load", load_and_compare)
    return pairs


def plan_two_days(text, relaxed=False):
    """The second day goes through the model that the first one compiled."""
    site = make_site(BASE + text)
    forecaster = make_forecaster(site, load_inputs(site, MIDNIGHT_S, MIDNIGHT_S + 3 * 86400), "perfect")
    one = planner.Planner(site, relaxed=relaxed)
    for start_s in (MIDNIGHT_S, MIDNIGHT_S + 30 * 3600):
        one.plan(PlanRequest(forecaster.forecast(start_s, start_s + 3600.0 * np.arange(25)), "cost"))


def assert_same_optima(pairs, at_least):
    assert len(pairs) >= at_least
    for ours, theirs in pairs:
        assert ours == pytest.approx(theirs, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_a_plans_model_has_the_optimum_that_cvxpy_finds(compared, name):
    plan_two_days(MODELS[name])
    assert_same_optima(compared, 2)


def test_so_has_a_bound_that_is_built_from_constants(compared, monkeypatch):
    monkeypatch.setattr(assembly, "LARGEST_PARAMETER", 0)
    plan_two_days(MODELS["battery"] + MODELS["fleet"], relaxed=True)
    assert_same_optima(compared, 2)


def test_so_has_a_sizing_study(compared):
    Optimiser(Source.open(ROOT / "config/studies/home.toml").case().on_typical_days(3)).best({"cost": 1.0})
    assert_same_optima(compared, 1)


def test_branching_and_duals_agree_with_cvxpy():
    value, weight = np.array([6.0, 5.0, 4.0, 3.5]), np.array([5.0, 4.0, 3.0, 3.0])

    def knapsack(**attributes):
        x, spare = cp.Variable(4, **attributes), cp.Variable()
        balance = weight @ x + spare == 10.5
        return x, balance, cp.Problem(cp.Minimize(-value @ x), [balance, x >= 0, x <= 1, spare >= 0])

    x, balance, problem = knapsack()
    program = Program(problem)
    program.load({})
    assert program.solve(10)
    problem.solve(cp.HIGHS)
    assert program.dual(balance) == pytest.approx(balance.dual_value) == 1.2
    assert program.branch(program.columns(x), None, 0.0, 10, 1000)
    assert program.objective == pytest.approx(knapsack(boolean=True)[2].solve(cp.HIGHS)) == -12.5


@pytest.mark.parametrize(
    "attribute",
    [{"nonneg": True}, {"nonpos": True}, {"boolean": True}, {"integer": True}, {"bounds": [0, 1]}],
)
def test_a_variable_with_an_attribute_is_refused(attribute):
    x = cp.Variable(2, name="x", **attribute)
    with pytest.raises(ValueError, match=f"'x' has the attribute `{next(iter(attribute))}`"):
        Program(cp.Problem(cp.Minimize(cp.sum(x)), [x >= -5]))


def test_what_is_not_the_minimum_of_an_lp_is_refused():
    x = cp.Variable(2)
    for objective in (cp.Maximize(cp.sum(x)), cp.Minimize(cp.sum_squares(x))):
        with pytest.raises(ValueError, match="must be"):
            Program(cp.Problem(objective, [x <= 1]))


@pytest.mark.parametrize(
    ("slope", "optimum"), [(1.0, [1.0, 4.0]), (2.0, [1.0, 2.0])], ids=["same matrix", "new matrix"]
)
def test_loading_again_takes_the_new_numbers_and_frees_what_was_fixed(slope, optimum):
    x, cost, need, most, factor = cp.Variable(2), cp.Parameter(2), *(cp.Parameter() for _ in range(3))
    program = Program(cp.Problem(cp.Minimize(cost @ x), [x >= 0, x[0] <= most, x[0] + factor * x[1] >= need]))
    program.load({cost.id: [3, 1], need.id: 2, most.id: 9, factor.id: 1})
    program.fix(program.columns(x)[1:], np.array([7.0]))
    assert program.solve(10)
    program.load({cost.id: [1, 3], need.id: 5, most.id: 1, factor.id: slope}, again=True)
    assert program.solve(10)
    assert program.value(x) == pytest.approx(optimum)
