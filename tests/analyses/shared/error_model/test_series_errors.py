"""The evidence for the constants in the errors of a series: true errors, found in 80 digits, over reported ones.

Run pytest with -s to see the worst ratio in each family, which error_model/series.py and series_sums.py quote.
"""

import decimal
import functools
import math
from decimal import Decimal
from typing import NamedTuple

import naive
import numpy as np
import pytest
from differential.plain_kernels import as_plain_python
from helpers import as_model, kitting_spec

import evmarkov as ev
from evmarkov.analyses.series import maclaurin
from evmarkov.analyses.series.result import expansion_of
from evmarkov.analyses.series.summation import Summation

ORDER = 40


@pytest.fixture(autouse=True)
def eighty_digits():
    with decimal.localcontext(prec=80):
        yield


@pytest.fixture(autouse=True)
def without_compiling(monkeypatch):
    """The kernel of a window takes far longer to compile than to run as plain Python on these chains."""
    monkeypatch.setattr(maclaurin, "Kernel", lambda source, name, **_: as_plain_python(source, name))


class Kitting(NamedTuple):
    """Buffers that fill at their own rates and are emptied together at rate p. With one, it is an M/M/1/K queue."""

    capacities: tuple
    rates: tuple

    def spec(self):
        spec = kitting_spec(self.capacities, self.rates, 1)
        spec.measures = {"first": lambda x: x[0], "empty": lambda x: x[0] == 0, "full": lambda x: x[-1] == self.top}
        return spec

    @property
    def top(self):
        return self.capacities[-1]


# The rates are no binary fractions, so that every operation rounds. Equal rates give the chain a symmetry.
CHAINS = [
    Kitting((3,), (0.7,)),
    Kitting((15,), (1.3,)),
    Kitting((3, 3), (1.1, 1.1)),
    Kitting((4, 3), (0.9, 1.7)),
    Kitting((2, 4), (0.3, 31.0)),
    Kitting((2, 1, 2), (0.7, 1.1, 1.9)),
]


def generator(spec, p):
    states, rates = naive.explore(spec, p)
    q = np.full((len(states), len(states)), Decimal(0))
    for (i, j), rate in rates.items():
        q[i, j] += Decimal(rate.numerator) / rate.denominator
        q[i, i] -= Decimal(rate.numerator) / rate.denominator
    return states, q


def inverse_with_sum(q):
    """The inverse of Q with ones in its first column, by Gauss-Jordan elimination. Row 0 is the stationary vector."""
    size = len(q)
    rows = np.hstack([q, np.eye(size, dtype=int).astype(object) * Decimal(1)])
    rows[:, 0] = Decimal(1)
    for k in range(size):
        pivot = k + np.argmax(abs(rows[k:, k]))
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k] /= rows[k, k]
        for i in np.flatnonzero(rows[:, k]):
            if i != k:
                rows[i] -= rows[i, k] * rows[k]
    return rows[:, size:]


def functions_of(spec, states):
    return np.array([[Decimal(int(f(state))) for f in spec.measures.values()] for state in states])


@functools.cache
def true_coefficients(kitting, centre):
    """By measure, up to `ORDER`."""
    spec = kitting.spec()
    states, q0 = generator(spec, centre)
    q1 = generator(spec, 1)[1] - generator(spec, 0)[1]
    inverse = inverse_with_sum(q0)
    terms = [inverse[0]]
    for _ in range(ORDER):
        rhs = -(terms[-1] @ q1)
        rhs[0] = Decimal(0)
        terms.append(rhs @ inverse)
    return dict(zip(spec.measures, (np.array(terms) @ functions_of(spec, states)).T))


@functools.cache
def true_means(kitting, p):
    spec = kitting.spec()
    states, q = generator(spec, p)
    return inverse_with_sum(q)[0] @ functions_of(spec, states)


def ratio(value, error, truth):
    """The true error over the reported one. What lies below 1e-60 is the rounding of the reference."""
    true_error = float(abs(Decimal(value) - truth))
    if true_error < 1e-60:
        return 0.0
    return true_error / error if error else math.inf


def coefficient_ratios(series, truths):
    ratios = []
    for name, truth in truths.items():
        ratios += map(ratio, series.coefficients(name), series.error(name), truth)
    return ratios


def assert_covered(family, ratios):
    print(f"\n{family}: {len(ratios)} values, worst ratio {max(ratios):.2g}")
    assert max(ratios) <= 1


@functools.cache
def compiled(kitting, storage):
    return ev.compile(as_model(kitting.spec()), storage=storage)


def test_substitution():
    ratios = []
    for kitting in CHAINS:
        series = ev.series(compiled(kitting, "sparse"), "p", order=ORDER)
        assert series.solver == "substitution"
        ratios += coefficient_ratios(series, true_coefficients(kitting, 0))
    assert_covered("substitution", ratios)


def test_windows():
    ratios = []
    for kitting in CHAINS:
        series = ev.series(compiled(kitting, "box"), "p", order=ORDER)
        assert expansion_of(series).terms.windowed
        ratios += coefficient_ratios(series, true_coefficients(kitting, 0))
    assert_covered("windows", ratios)


def test_linear_solves():
    ratios = []
    for kitting in CHAINS:
        series = ev.series(compiled(kitting, "sparse"), "p", center=1.3, order=ORDER)
        ratios += coefficient_ratios(series, true_coefficients(kitting, 1.3))
    assert_covered("linear solves", ratios)


def product(a, b):
    return np.convolve(a, b)[: len(a)]


def quotient(a, b):
    c = []
    for n in range(len(a)):
        c.append((a[n] - sum(b[n - k] * c[k] for k in range(n))) / b[0])
    return c


@pytest.mark.parametrize("centre", [0, 1.3])
def test_formulas_of_means(centre):
    ratios = []
    for kitting in CHAINS:
        model = as_model(kitting.spec())
        first = model.measures["first"]
        empty = model.measures["empty"]
        full = model.measures["full"]
        formulas = {"product": first * full, "difference": first - full, "quotient": empty / first}
        series = ev.series(model.with_measures(formulas), "p", center=centre, order=20, symmetry=False)
        means = true_coefficients(kitting, centre)
        truths = {
            "product": product(means["first"], means["full"]),
            "difference": means["first"] - means["full"],
            "quotient": quotient(means["empty"], means["first"]),
        }
        ratios += coefficient_ratios(series, truths)
    assert_covered(f"formulas at {centre}", ratios)


@functools.cache
def summation(kitting, centre, order):
    """At 0 it comes from a window, as do all sums that no solve checks."""
    storage = "box" if centre == 0 else "sparse"
    series = ev.series(compiled(kitting, storage), "p", center=centre, order=order)
    return expansion_of(series).summation


def sum_ratios(method):
    """Of the sums for the means before any check by a solve, wherever they claim an error below 1e-3."""
    points = np.array([0.02, 0.2, 0.5, 0.9, 1.4, 2.0, 4.0])
    ratios = []
    for kitting in CHAINS:
        for centre, order in [(0, 4), (0, 20), (0, ORDER), (1.3, 10)]:
            sums = method(summation(kitting, centre, order), points - centre)
            for row, column in np.argwhere(sums.errors < 1e-3):
                truth = true_means(kitting, points[row])[column]
                ratios.append(ratio(sums.values[row, column], sums.errors[row, column], truth))
    return ratios


def test_polynomials():
    assert_covered("polynomials", sum_ratios(Summation.polynomial))


def test_pade_approximants():
    assert_covered("Padé approximants", sum_ratios(Summation.pade))
