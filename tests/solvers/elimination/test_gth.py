"""Elimination where probabilities span more than floats can hold."""

import numpy as np
import psutil
import pytest
from helpers import queue
from numpy.testing import assert_allclose

import evmarkov as ev


def test_tiny_probabilities_are_right():
    assert_allclose(ev.solve(queue(40, 1, 10)).distribution[40], 9e-41, rtol=1e-12, atol=0)


@pytest.mark.parametrize("top", [900, 3000])
def test_two_wells_with_a_valley_below_the_smallest_float(top):
    m = ev.Model("wells")
    n = m.variable("n", 0, top)
    m.event("up", {n: n + 1}, n < top, ev.where(2 * n < top, 1, 10))
    m.event("down", {n: n - 1}, n > 0, ev.where(2 * n > top, 1, 10))
    assert_allclose(ev.solve(m).distribution[[0, -1]], 0.45, rtol=1e-11, atol=0)


def test_a_long_queue_takes_little_memory():
    with ev.resources(max_memory=psutil.Process().memory_info().rss + 7e8):
        assert_allclose(ev.solve(queue(199_999, 1, 2))["mean"], 1, rtol=1e-12, atol=0)


def test_a_steep_grid_is_eliminated_without_underflow():
    m = ev.Model("two queues")
    for x, (up, down) in zip(m.variables("x", 0, [200, 200]), ((1, 1e4), (1e4, 1))):
        m.event(f"up {x}", {x: x + 1}, x < 200, up)
        m.event(f"down {x}", {x: x - 1}, x > 0, down)
    result = ev.solve(m, solver="gth")
    assert_allclose(result.marginal("x1")[:60], 0.9999 * 1e-4 ** np.arange(60), rtol=1e-12, atol=0)
    assert_allclose(result["std_x2"], 1e-2 / 0.9999, rtol=1e-12, atol=0)
