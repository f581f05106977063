"""The evidence for `error_model.truncation`: reported errors against exact ones. `pytest -s` prints the ratios."""

import math

import pytest
import scipy.special
from helpers import queue

import evmarkov as ev


def birth_death(up, down):
    model = ev.Model("birth and death")
    n = model.variable("n", 0, math.inf)
    model.event("arrive", {n: n + 1}, True, up(n))
    model.event("serve", {n: n - 1}, n > 0, down(n))
    model.measure("mean", n)
    return model


def power_law(exponent):
    """A queue whose probabilities are in proportion to (n + 1)^-exponent, and its mean."""
    model = birth_death(lambda n: 1, lambda n: ((n + 1) / ev.maximum(n, 1)) ** exponent)
    return model, scipy.special.zeta(exponent - 1) / scipy.special.zeta(exponent) - 1


def worst_ratio(cases, rtol):
    ratios = []
    for model, mean in cases:
        result = ev.solve(model, solver="gth", rtol=rtol)
        assert "Truncated at" in result.notes[-1]
        ratios.append(abs(result["mean"] - mean) / result.error("mean"))
    print(f"worst of {len(ratios)} ratios: {max(ratios):.3g}")
    return max(ratios)


@pytest.mark.parametrize("rtol", [1e-2, 1e-9])
def test_light_tails(rtol):
    cases = [(queue(math.inf, load, 1), load / (1 - load)) for load in [0.5, 0.75, 0.9375]]
    cases += [(birth_death(lambda n, load=load: load, lambda n: n), load) for load in [3, 40]]
    assert worst_ratio(cases, rtol) <= 1


def test_power_laws():
    """The effect of a cut at N on the mean falls as N^(2 - exponent)."""
    assert worst_ratio([power_law(exponent) for exponent in [3.2, 4, 6]], 1e-2) <= 1
