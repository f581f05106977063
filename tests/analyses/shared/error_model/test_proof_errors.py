"""The proven bound of `error_model.proof` against exact errors. `pytest -s` prints the ratios."""

import itertools
from fractions import Fraction

import attrs
import numpy as np
import pytest
from helpers import graph

import evmarkov as ev


@attrs.frozen
class Tilted:
    """A plug-in whose vector is too large in the last state, by this share."""

    tilt: float
    name = "tilted"

    def refusal(self, chain):
        return None

    def solve(self, problem):
        x = ev.solvers.Gth().solve(problem)
        x[np.argmax(problem.chain.states[:, 0])] *= 1 + self.tilt
        return x


def test_the_bound_holds_where_it_is_sharp():
    """With two states, each inequality in the derivation is an equality, and only the allowances are to spare."""
    ratios = []
    for (up, down), tilt in itertools.product([(0.3, 0.7), (1e-7, 0.9), (1.1, 1e-3)], [0, 1e-14, 1e-9, -1e-4]):
        result = ev.solve(graph(f"0>1 {up}, 1>0 {down}"), solver=Tilted(tilt), rtol=1e-2, prove=True)
        truth = Fraction(up) / (Fraction(up) + Fraction(down))
        ratios.append(float(abs(Fraction(result["p1"]) - truth)) / result.error("p1"))
    print(f"worst of {len(ratios)} ratios: {max(ratios):.7g}")
    assert 0.99 < max(ratios) <= 1


def two_states(rate=lambda n: 1):
    model = ev.Model("switch")
    n = model.variable("n", 0, 1)
    model.event("flip", {n: 1 - n}, n >= 0, rate(n))
    return model, n


def cancelling(n):
    """It is computed as 16 or 64, where the exact values are 20 and 60."""
    return (1e17 + (20.0 + 40.0 * n)) - 1e17


def test_a_refusal_names_a_function_whose_rounding_has_no_bound():
    model, n = two_states()
    model.measure("f", ev.log(cancelling(n)))
    with pytest.raises(ev.AccuracyError, match="the rounding in f has no bound"):
        ev.solve(model, prove=True)


def test_a_refusal_names_a_rate_whose_rounding_has_no_bound():
    model, n = two_states(rate=lambda n: ev.log(cancelling(n)))
    model.measure("f", n)
    with pytest.raises(ev.AccuracyError, match="the rounding in a rate has no bound"):
        ev.solve(model, prove=True)


def test_a_refusal_names_a_divisor_that_may_be_0():
    model, n = two_states()
    model.measure("f", 1 / (ev.mean(n) - (0.5 - 1e-14)))
    with pytest.raises(ev.AccuracyError, match="the interval for f is unbounded"):
        ev.solve(model, prove=True, rtol=0.9)
