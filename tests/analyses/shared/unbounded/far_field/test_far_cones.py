"""The cones part the states, and their polynomials hold the values that Python computes."""

import itertools
import math

import numpy as np
import pytest

import evmarkov as ev
from evmarkov.analyses.shared.unbounded.far_field.cones import Cone, constant_of, partition
from evmarkov.language.evaluation import evaluate

TOP = 14
m = ev.Model("cones")
VARIABLES = x, y, z = m.variable("x", 0, math.inf), m.variable("y", 1, math.inf), m.variable("z", 2, 9)
ALL = Cone.of([variable.bounds for variable in VARIABLES])

DECIDED = [x > 3, x == ev.minimum(x, y), 2 * x >= 3 * y, x + y > 4, abs(x - y) < 2, x > z, (y != 4) & (z <= 2.5)]
BOUNDED = [
    0.5 * ev.minimum(x, 3) * y,
    ev.maximum(0.3 * x, 1.0) - z * z,
    x**2 / (9 + x**2),
    (x - 3) / (x + y),
    x**2 / (1 + x),
    ev.where(x % 2 == 0, y, -x),
    ev.where(0.1 * x * 3 > 0.3, 1, 2),
    ev.exp(-x) * (x * y > 10),
    x + y + z > 25,
]


def states_of(cone):
    """The coordinates and the state of each point with no value above TOP."""
    coordinates = np.array(list(itertools.product(*[range(int(min(span, TOP)) + 1) for span in cone.spans])))
    rows = cone.corner + coordinates @ np.array(cone.rays)
    near = rows.max(axis=1) <= TOP
    return coordinates[near], rows[near]


@pytest.mark.parametrize("formula", DECIDED + BOUNDED, ids=str)
def test_each_state_is_in_one_cone_whose_polynomial_holds_its_value(formula):
    seen = []
    for cone, (polynomial,) in partition([formula], VARIABLES, [ALL]):
        coordinates, rows = states_of(cone)
        seen += rows.tolist()
        values = evaluate(formula, dict(zip(VARIABLES, rows.T)))
        bounds = np.zeros((2, len(rows)))
        for monomial, coefficient in polynomial.items():
            product = coordinates[:, list(monomial)].prod(axis=1)
            bounds[:, product > 0] += np.outer(coefficient, product[product > 0])
        assert np.all((bounds[0] - 1e-12 <= values) & (values <= bounds[1] + 1e-12))
    assert sorted(seen) == states_of(ALL)[1].tolist()


def test_linear_comparisons_are_decided_together():
    parts = partition(DECIDED[:4], VARIABLES, [ALL])
    assert {constant_of(polynomial) for _, polynomials in parts for polynomial in polynomials} == {0, 1}


def test_too_many_cones_are_given_up():
    queues = ev.Model("many").variables("q", 0, [math.inf] * 20)
    assert partition([q > 0 for q in queues], queues, [Cone.of([q.bounds for q in queues])]) is None
