"""Models in which one variable falls only while another is high, so that the tip of a cut has no way down."""

import pytest
from analyses.shared.unbounded.exact_models import INF, Walk, assert_within_error, moment

import evmarkov as ev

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
