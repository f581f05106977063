"""Models in which one variable falls only while another is high, so that the tip of a cut has no way down."""

import numpy as np
import pytest
from analyses.shared.unbounded.exact_models import INF, Walk, assert_within_error, moment

import evmarkov as ev
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.unbounded.polytope.exploring import Explorer

STOCK = [((1, 0), 1), ((-1, 0), lambda x, y: 0.2 * x), ((0, 1), 0.1)]
QUEUE = [((1, 0), 1), ((-1, 0), 2), ((0, 1), 0.05)]
WALKS = {
    "perishable stock": [*STOCK, ((-1, -1), 2)],
    "a kit of three and one": [*STOCK, ((-3, -1), 2)],
    "served while the other is long": [*QUEUE, ((0, -1), lambda x, y: 2 * (x >= 2))],
    "a rate that vanishes": [*QUEUE, ((0, -1), lambda x, y: x * (x - 1) * y)],
}


@pytest.mark.parametrize("name", WALKS)
def test_against_a_generous_box(name):
    walk = Walk((INF, INF), WALKS[name])
    x, y = walk.marginals((80, 150))
    assert_within_error(ev.solve(walk.model(), rtol=1e-6), {"x": moment(x), "y": moment(y)}, rtol=1e-6)


def test_ever_faster_queues_in_series_leave_no_dead_end():
    """Each move from an empty last queue leads to a less likely state, and the way back along the first is long."""
    moves = [((1, 0, 0), 1), ((-1, 1, 0), 1.25), ((0, -1, 1), 1.5), ((0, 0, -1), 2)]
    slope = np.array([0.22, 0.4, 0.69])
    explorer = Explorer(Inputs(Walk((INF,) * 3, moves).model()), lambda states: states @ slope <= 12, 12 / slope)
    assert explorer.cut(np.zeros((1, 3), int)).chain.class_labels is None
