"""RC networks, against Dinh's published envelope and against equations written out by hand."""

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm

from ems.models import thermal
from ems.models.thermal import DINH_9R5C

TWO = thermal.two_nodes(inner_k_per_w=0.002, outer_k_per_w=0.01, air_j_per_k=1e6, wall_j_per_k=2e7)


def test_dinhs_envelope_has_its_heat_loss_and_time_constants():
    assert DINH_9R5C.heat_loss_w_per_k == approx(241.48, abs=0.005)
    hours = np.sort(DINH_9R5C.modes.tau_s) / 3600
    assert hours[:4] == approx([1.00, 5.47, 7.97, 12.95], abs=0.005)
    assert hours[4] == approx(56.8, abs=0.05)


def test_one_node_relaxes_exponentially():
    carry, per_w, per_k = thermal.one_node(0.01, 3.6e6).discretise(36_000)  # one time constant
    assert carry @ [20] + per_w * 500 + per_k * 2 == approx([7 + 13 / np.e])


def test_two_nodes_match_the_matrix_exponential():
    # Rows: air, wall, and the two inputs, which are held.
    rates = np.array([[-500, 500, 1, 0], [500, -600, 0, 100], [0] * 4, [0] * 4]) / [[1e6], [2e7], [1], [1]]
    assert np.column_stack(TWO.discretise(1800)) == approx(expm(rates * 1800)[:2], rel=1e-9)
    assert TWO.heat_loss_w_per_k == approx(1 / 0.012)
    assert TWO.steady_c(20, -4) == approx([20, 16])


@pytest.mark.parametrize("envelope", [thermal.one_node(0.01, 3.6e6), TWO, DINH_9R5C])
def test_the_fast_responses_equal_stepping_the_network(envelope):
    random = np.random.default_rng(1)
    steps_s, outdoor_c, gain_w = random.uniform((300, -5, 0), (3600, 15, 3000), (37, 3)).T
    nodes_c = start_c = random.uniform(10, 22, 1 + len(envelope.walls))
    stepped_c = []
    for step_s, around_c, heat_w in zip(steps_s, outdoor_c, gain_w, strict=True):
        carry, per_w, per_k = envelope.discretise(step_s)
        nodes_c = carry @ nodes_c + per_w * heat_w + per_k * around_c
        stepped_c.append(nodes_c[0])
    assert thermal.free_response_c(envelope.modes, start_c, steps_s, outdoor_c, gain_w) == approx(stepped_c)
    carry, per_w, _ = envelope.discretise(900)
    pulse = [(np.linalg.matrix_power(carry, n) @ per_w)[0] for n in range(20)]
    assert thermal.pulse_response_k_per_w(envelope.modes, 900, 20) == approx(pulse)


def test_dinhs_house_stays_at_20_degrees_on_its_heat_loss():
    carry, per_w, per_k = DINH_9R5C.discretise(1e6)
    settled_c = DINH_9R5C.steady_c(20, 5)
    assert carry @ settled_c + per_w * 241.48 * 15 + per_k * 5 == approx(settled_c, abs=1e-3)


def test_a_heat_pumps_cop_falls_with_the_lift():
    assert thermal.heat_pump_cop(4, 7, 35, [7, -7, 30, 40]) == approx([4, 8 / 3, 112 / 15, 112 / 15])
    assert thermal.heat_pump_cop(3, 35, 7, [35, 42, 28]) == approx([3, 2.4, 4])
    assert thermal.heat_pump_cop(1.5, 7, 35, -30) == 1
