"""What the ranges and the running errors assume of floating-point arithmetic, against exact arithmetic."""

import decimal
import math
from decimal import Decimal

import numpy as np
import pytest

import evmarkov as ev
from evmarkov.language import intervals
from evmarkov.language.evaluation import evaluate


@pytest.mark.parametrize(
    ("formula", "exact"),
    [
        (ev.exp, Decimal.exp),
        (ev.log, Decimal.ln),
        (lambda x: x**0.3, lambda x: x ** Decimal.from_float(0.3)),
        (lambda x: 0.7**x, lambda x: Decimal.from_float(0.7) ** x),
    ],
    ids=["exp", "log", "power of the base", "power of the exponent"],
)
def test_the_library_is_within_one_unit_in_the_last_place(formula, exact):
    p = ev.Model().parameter("p", 1)
    points = np.geomspace(1e-3, 700, 500)
    computed = evaluate(formula(p), {p: points})
    with decimal.localcontext(prec=50):
        for point, value in zip(points.tolist(), computed.tolist()):
            assert abs(Decimal(value) - exact(Decimal(point))) < math.ulp(value), point


@pytest.mark.parametrize("divisor", [0.1, -0.1, 0.3, 7.7])
def test_the_range_of_a_huge_quotient_holds_what_python_computes(divisor):
    for dividend in np.geomspace(1e13, 1e18, 2000).tolist():
        low, high = intervals.floor_divide((dividend, dividend), (divisor, divisor))
        assert low <= dividend // divisor <= high, dividend


@pytest.mark.parametrize(
    "formula",
    [
        lambda number, x: number(1e-10) * (1 + number(1e-17) * x) ** number(1e18),
        lambda number, x: number(1e-12) * (number(1e17) + 9 * x - number(1e17) - number(8.999999)) ** -1,
    ],
    ids=["a huge exponent", "a negative exponent on a base that cancels"],
)
def test_no_proof_is_given_for_a_power_that_rounding_ruins(formula):
    model = ev.Model()
    n = model.variable("n", 0, 1)
    p = model.parameter("p", 1)
    model.event("flip", {n: 1 - n}, True, 1)
    model.measure("f", n * formula(float, p * n))
    with decimal.localcontext(prec=50):
        exact = float(formula(Decimal, Decimal(1)) / 2)
    computed = formula(float, 1.0) / 2
    assert exact > 1000 * computed
    with pytest.raises(ev.AccuracyError, match="No proof"):
        ev.solve(model, prove=True)
