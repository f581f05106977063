"""Derivatives in a parameter that switches an event off, and so hides where it leads."""

import pytest
from analyses.shared.unbounded.exact_models import INF, birth_death, tandem

import evmarkov as ev


def assert_derivative(model, measure, exact, rtol):
    found = ev.solve(model, sensitivity=True, rtol=rtol).sensitivities[measure]["off"]
    assert abs(found.value - exact) <= found.error <= 1e-2 * exact


@pytest.mark.parametrize("rtol", [1e-3, 1e-9])
def test_a_batch_that_is_larger_than_the_first_cuts(rtol):
    """With infinitely many servers of rate 1, the mean is the rate at which customers come."""
    model = birth_death(lambda n: 2, lambda n: n)
    model.event("batch", {model["n"]: model["n"] + 100}, True, model.parameter("off", 0.0))
    assert_derivative(model, "mean", 100, rtol)


@pytest.mark.parametrize("rtol", [1e-3, 1e-9])
def test_a_long_breakdown(rtol):
    """In one of length T, T / 2 customers gather. They stay for T^2 / 4 during it, and for T / 2 after it."""
    model = ev.Model("breakdowns")
    n = model.variable("n", 0, INF)
    down = model.variable("down", 0, 1)
    model.event("arrive", {n: n + 1}, True, 0.5)
    model.event("serve", {n: n - 1}, (n > 0) & (down == 0), n)
    model.event("fail", {down: 1}, down == 0, model.parameter("off", 0.0))
    model.event("repair", {down: 0}, down == 1, 0.01)
    model.measure("mean", n)
    assert_derivative(model, "mean", 2 * 100**2 / 4 + 100 / 2, rtol)


def test_a_batch_into_a_network():
    """The first queue has the mean (load + r b (b + 1) / 2) / (1 - load - r b), for batches of b at the rate r."""
    model = tandem(0.25, 1, 4).model()
    model.event("batch", {model["x"]: model["x"] + 30}, True, model.parameter("off", 0.0))
    assert_derivative(model, "x", 465 / 0.75 + 0.25 * 30 / 0.75**2, 1e-3)
