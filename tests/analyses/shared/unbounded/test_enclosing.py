"""Bounds on sums over far levels, against the sums themselves."""

import itertools
import math

import numpy as np
import pytest
from scipy.special import logsumexp, zeta

from evmarkov.analyses.shared.unbounded.enclosing import log_sum
from evmarkov.compiler.growth import CONSTANT, LINEAR, Growth, Order, Stretch

ONE = Growth.between(1, 1)


@pytest.mark.parametrize(("first", "last"), [(1, 1), (1, 40), (16, 31), (1000, 1999), (1, math.inf), (300, math.inf)])
def test_the_bound_is_above_the_sum(first, last):
    n = np.arange(first, min(last, first + 20_000) + 1, dtype=float)
    factor = Order(0, -0.5)
    for rate, power, decay in itertools.product([-0.1, 0, 0.02], [-3, -0.5, 0, 1, 6], [-0.05, 0, 0.03, 2]):
        growth = Growth.of(Order(rate, power), (-3, 2))
        direct = logsumexp(math.log(3) + rate * n + (power - 0.5) * np.log(n) - decay * (n - first))
        bound = log_sum(Stretch(first, last), growth, decay, factor)
        assert bound >= direct - 1e-12, (rate, power, decay)
        converges = last < math.inf or decay > rate or (decay == rate and power - 0.5 < -1)
        assert (bound < math.inf) == converges, (rate, power, decay)


def test_the_lower_terms_of_a_polynomial_count():
    growth = Growth.of(LINEAR, (1, 1)) + Growth.between(100, 100)
    direct = math.fsum((n + 100) * math.exp(2 - n) for n in range(2, 100))
    assert direct <= math.exp(log_sum(Stretch(2, math.inf), growth, 1, CONSTANT)) <= 3 * direct


def test_a_geometric_series_is_summed_exactly():
    assert log_sum(Stretch(7, math.inf), ONE, math.log(4), CONSTANT) == pytest.approx(math.log(4 / 3), rel=1e-14, abs=0)


def test_a_far_power_tail_is_bounded_closely():
    bound = math.exp(log_sum(Stretch(1000, math.inf), ONE, 0, Order(0, -3)))
    assert zeta(3, 1000) <= bound <= 1.002 * zeta(3, 1000)


def test_zero_and_the_unknown():
    stretch = Stretch(1, math.inf)
    assert log_sum(stretch, Growth.between(0, 0), -1, CONSTANT) == -math.inf
    assert log_sum(stretch, Growth.between(0, math.inf), 1, CONSTANT) == math.inf
