"""A basis that moves along with the horizon."""

import numpy as np

from ems.planning.warm_start import earlier_steps, moved


def test_a_new_step_takes_after_the_one_at_its_time_or_a_day_before():
    old_edges_s = 3600.0 * np.array([0, 1, 2, 6, 12, 24])
    edges_s = 3600.0 * np.array([2, 3, 4, 12, 24, 26])
    assert earlier_steps(old_edges_s, edges_s).tolist() == [2, 2, 3, 4, 1]


def test_only_arrays_with_an_axis_of_time_move():
    steps = np.array([1, 2, 3, 0])
    shapes = [(0, ()), (1, (2, 4)), (9, (5,)), (14, (2,))]
    assert moved(shapes, 16, steps).tolist() == [0, 3, 4, 5, 6, 7, 8, 1, 2, 10, 11, 12, 9, 13, 14, 15]
