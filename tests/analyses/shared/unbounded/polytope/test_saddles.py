"""The depth of the saddle, on landscapes that are drawn to have one."""

import numpy as np
import pytest

from evmarkov.analyses.shared.unbounded.polytope.saddles import saddle_depth

AXES = np.eye(2, dtype=int)
POINTS = np.indices((61, 61)).reshape(2, -1).T
X, Y = POINTS.T


def test_one_mode_has_no_saddle():
    assert saddle_depth(AXES, POINTS, 1.0 * abs(X - 20) + 2 * Y, AXES) == 0


@pytest.mark.parametrize(("second", "saddle"), [(0, 20), (10, 25), (30, 35), (34, 0)])
def test_two_modes_meet_where_their_slopes_cross(second, saddle):
    """The last is only 3 below its saddle, which blocked moves alone could cause."""
    depths = np.minimum(Y, second + abs(Y - 40)) + 3.0 * X
    assert saddle_depth(AXES, POINTS, depths, AXES) == saddle
    assert saddle_depth(AXES[:1], POINTS, depths, AXES) == 0


def test_the_lowest_pass_counts_though_it_is_off_the_straight_way():
    ridge = np.where(X == 50, 12.0, 90.0)
    assert saddle_depth(AXES, POINTS, np.where(Y == 30, ridge, 0), AXES) == 12


def test_the_deepest_of_several_saddles_counts():
    depths = np.interp(X, [0, 10, 20, 40, 60], [0, 9, 1, 17, 2])
    assert saddle_depth(AXES, POINTS, depths, AXES) == 17


def test_the_ripples_of_batches_are_no_saddles():
    depths = 0.5 * X + 10 * (X % 3 > 0) + Y
    assert saddle_depth(AXES, POINTS, depths, np.array([[3, 0], [0, 1]])) == 0
    assert saddle_depth(AXES, POINTS, depths, AXES) == 39.5


def test_levels_that_lie_far_apart():
    points = np.array([[0, 0], [10**12, 0], [2 * 10**12, 0]])
    assert saddle_depth(AXES, points, np.array([0.0, 8, 1]), AXES) == 8
