"""Transient measures from the states that hold probability, against closed forms and exponentials of large boxes."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import evmarkov as ev


def birth_death(birth, death, start=0, high=math.inf, **options):
    """The rates are functions of the variable."""
    model = ev.Model("birth and death", **options)
    n = model.variable("n", 0, high, initial=start)
    model.event("birth", {n: n + 1}, n < high if high < math.inf else True, birth(n))
    model.event("death", {n: n - 1}, n > 0, death(n))
    model.measure("mean", n)
    return model, n


def assert_within_errors(curve, name, exact):
    """The exact value may itself be off by some roundings."""
    exact = np.asarray(exact)
    assert np.all(abs(curve[name] - exact) <= curve.error(name) + 2e-14 * abs(exact)), (curve[name], exact)


def test_a_growing_population():
    model, n = birth_death(lambda n: 2 * n, lambda n: 1.0 * n, start=1)
    times = np.array([0, 0.5, 3])
    curve = ev.transient(model.with_measures({"mean": n, "variance": ev.variance(n), "extinct": n == 0}), times)
    growth = np.exp(times)
    assert_within_errors(curve, "mean", growth)
    assert_within_errors(curve, "variance", 3 * growth * (growth - 1))
    assert_within_errors(curve, "extinct", (growth - 1) / (2 * growth - 1))
    assert (curve.solver, curve.notes) == ("sliding window", ())


@pytest.mark.parametrize("time", [200, 2000])
def test_an_overloaded_queue(time):
    """It is idle for the mean time 1 / (2 - 1) in all, and each idle unit of time saves one service."""
    model, _ = birth_death(lambda n: 2, lambda n: 1)
    assert_allclose(ev.transient(model, time)["mean"], time + 1, rtol=1e-9, atol=0)
