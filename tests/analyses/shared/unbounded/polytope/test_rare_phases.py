"""A rare phase whose tail falls more slowly than that of the others, which hide it in the first cuts."""

import pytest
from analyses.shared.unbounded.exact_models import INF, Walk, assert_within_error
from helpers import long

import evmarkov as ev

BESIDE = [((0, 1, 0), 1), ((0, -1, 0), 50)]  # a queue that only makes it a model of two unbounded variables


@pytest.mark.parametrize(
    ("failure", "repair", "rtol"), [(1e-6, 1e-2, 1e-1), long(1e-4, 1e-2, 1e-9), long(1e-9, 1e-3, 1e-2)]
)
def test_a_long_breakdown(failure, repair, rtol):
    moves = [((1, 0, 0), 1), ((-1, 0, 0), lambda x, y, z: 2 * (z == 0)), ((0, 0, 1), failure), ((0, 0, -1), repair)]
    model = Walk((INF, INF, 1), moves + BESIDE).model()
    switches = failure + repair
    exact = (1 + 2 * failure / switches**2) / (2 * repair / switches - 1)
    assert_within_error(ev.solve(model, rtol=rtol), {"x": exact}, rtol=rtol)


def test_a_rare_rush_into_a_network():
    """With infinitely many servers each mean is the mean arrival rate over the rate of a server."""
    moves = [
        ((1, 0, 0), lambda x, y, z: 1 + 100 * z),
        ((-1, 1, 0), lambda x, y, z: x),
        ((0, -1, 0), lambda x, y, z: 10 * y),
        ((0, 0, 1), 1e-9),
        ((0, 0, -1), 1),
    ]
    arrivals = 1 + 100e-9 / (1 + 1e-9)
    result = ev.solve(Walk((INF, INF, 1), moves).model(), rtol=1e-7)
    assert_within_error(result, {"x": arrivals, "y": arrivals / 10}, rtol=1e-7)


@pytest.mark.long
def test_large_batches_into_a_network():
    """A level of probability has faces here that would close a class of their own."""
    moves = [((1, 0), 1), ((200, 0), 0.01), ((-1, 1), lambda x, y: x), ((0, -1), lambda x, y: 10 * y)]
    assert_within_error(ev.solve(Walk((INF, INF), moves).model(), rtol=1e-4), {"x": 3, "y": 0.3}, rtol=1e-4)


def test_births_in_proportion_get_a_note_on_the_tail():
    moves = [((1, 0, 0), lambda x, y, z: 1 + x / 2), ((-1, 0, 0), lambda x, y, z: x)]
    result = ev.solve(Walk((INF, INF, 0), moves + BESIDE).model())
    assert_within_error(result, {"x": 2})
    assert "a tail that falls as a power" in result.notes[-1]
