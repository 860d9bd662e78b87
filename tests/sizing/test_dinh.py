"""Dinh et al. (2015): its check values, and the front of its study."""

import numpy as np
import pytest
from scipy.linalg import expm

from ems.models.finance import bill_factor, replacement_factor, upkeep_factor
from ems.models.thermal import DINH_9R5C
from ems.sizing.accounts import capital_per_unit
from ems.sizing.run import run_study
from ems.sizing.source import Source
from tests.sizing.studies import SHIPPED


@pytest.fixture(scope="module")
def designs():
    return run_study(SHIPPED / "dinh.toml").designs


def test_the_envelope_has_its_heat_loss_and_time_constants():
    assert DINH_9R5C.heat_loss_w_per_k == pytest.approx(241.48, abs=0.005)
    assert sorted(DINH_9R5C.modes.tau_s / 3600) == pytest.approx([1.00, 5.47, 7.97, 12.95, 56.8], rel=3e-3)


@pytest.mark.parametrize(
    ("rates", "factors"),
    [((0.08, 0.04), (7.27335, 0.567676, 54.6651)), ((0.04, 0.08), (2.34435, 0.176197, 18.2974))],
)
def test_present_value_factors(rates, factors):
    found = replacement_factor(6, *rates, 30), upkeep_factor(0.01, *rates, 30), bill_factor(*rates, 30)
    assert found == pytest.approx(factors, rel=3e-6)


def test_equal_rates_cancel():
    found = replacement_factor(6, 0.05, 0.05, 30), upkeep_factor(0.01, 0.05, 0.05, 30), bill_factor(0, 0, 30)
    assert found == pytest.approx((4, 0.3, 30))


@pytest.mark.parametrize(("inflation", "interest", "eur"), [(0.08, 0.04, 158_347), (0.04, 0.08, 69_988)])
def test_the_equipment_of_table_5s_last_row(inflation, interest, eur):
    source = Source.open(SHIPPED / "dinh.toml")
    study = source.with_value("finance.inflation", inflation).with_value("finance.interest", interest).study
    sizes = {"heating": 4.313, "cooling": 4.787, "pv": 67, "battery": 37.508}
    costs = [sizes[one.name] * sum(capital_per_unit(one, study.finance).values()) for one in study.equipment]
    assert sum(costs) == pytest.approx(eur, abs=1)


def test_comfort_costs_more_at_each_weight(designs):
    assert [list(design.objectives) for design in designs] == [["cost", "discomfort"]] * 11
    cost, discomfort = np.array([list(design.objectives.values()) for design in designs]).T
    assert (np.diff(cost) >= -1e-4).all()
    assert (np.diff(discomfort) <= 1e-6).all()
    assert len(set(cost.round())) >= 6
    assert designs[0].sizes["heating"] == designs[0].sizes["cooling"] == 0
    assert discomfort[0] > 1
    assert discomfort[-1] == 0


def test_the_subscription_is_a_tier_that_allows_the_peak(designs):
    for design in designs:
        assert design.sizes["subscription"] in (6, 9, 12, 15, 18, 24, 30, 36)
        assert design.operation.grid_kw.max() <= design.sizes["subscription"] + 1e-6


def test_the_planned_air_is_what_the_circuit_gives(designs):
    """Table 1 as a network of its own, stepped by the matrix exponential until each day repeats."""
    walls = [(38832547.60, 0.00789, 0.00417), (233332.53, 0.17195, 0.166), (3038849.96, 0.06713, 0.0135)]
    walls.append((8110949.64, 0.12775, 0.0022))
    flows = np.zeros((7, 7))  # five nodes, outdoors, and heat
    flows[0, [0, 5, 6]] = -1 / 0.00738, 1 / 0.00738, 1
    for node, (_, outer, inner) in enumerate(walls, 1):
        flows[node, [0, node, 5]] = 1 / inner, -1 / inner - 1 / outer, 1 / outer
        flows[0, [0, node]] += -1 / inner, 1 / inner
    flows[:5] /= np.array([[3747281.44], *([wall[0]] for wall in walls)])
    step = expm(3600 * flows)[:5]
    design = designs[6]
    run_kw, case = design.operation.zone_kw, design.case
    heat_w = 1000 * (run_kw["heat"] - run_kw["cooling"] + case["house", "gain_kw"])
    for day in (range(24), range(24, 48)):
        nodes, air_c = np.zeros(5), []
        for hour in [*day] * 50:
            nodes = step @ [*nodes, case["house", "outdoor_c"][hour], heat_w[hour]]
            air_c.append(nodes[0])
        assert design.operation.air_c["house"][day] == pytest.approx(air_c[-24:], abs=1e-4)
