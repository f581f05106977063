"""Bounds on a stretch of levels, against the values of the formulas there."""

import math
import random

import numpy as np
import pytest

import evmarkov as ev
from evmarkov.compiler.growth import CONSTANT, LEVEL, LINEAR, Order, Stretch
from evmarkov.language.evaluation import evaluate, undefined
from evmarkov.language.expressions import as_expression

n = ev.Model("levels").variable("n", 1, math.inf)


def leading(formula, first=1e6, last=math.inf):
    stretch = Stretch(first, last)
    return stretch.leading(*stretch.enclose([formula], {n: LEVEL}))


@pytest.mark.parametrize(
    ("formula", "order", "coefficient"),
    [
        (10 + 500 * n**4 / (150.0**4 + n**4), CONSTANT, 510),
        (3.0 * n - 2.999 * n, LINEAR, 0.001),
        ((n + 1) / (n + 3) - 1, Order(0, -1), -2),
        (ev.minimum(n, 30) * 2.0, CONSTANT, 60),
        (ev.where(n * n > 50 * n, n // 2, 7), LINEAR, 0.5),
        (ev.sqrt(4 * n + 1), Order(0, 0.5), 2),
        (((n + 1) / n) ** 2.5 - 1, Order(0, -1), 2.5),
        (n * 2.0 ** (n + 3), Order(math.log(2), 1), 8),
        (5 / (1 + ev.exp(-(n - 40) / 10)), CONSTANT, 5),
        (abs(100 - n), LINEAR, 1),
    ],
    ids=str,
)
def test_the_leading_term_far_out(formula, order, coefficient):
    found_order, bounds = leading(formula)
    assert found_order == pytest.approx(order)
    assert bounds == pytest.approx((coefficient, coefficient), rel=1e-3)


def test_what_outgrows_every_order_has_no_bound():
    assert leading(ev.exp(n * n / 1000))[1][1] == math.inf


def random_formula(draw, depth):
    if depth == 0:
        return draw.choice([n, n, as_expression(draw.randint(1, 60)), as_expression(round(draw.uniform(0.1, 3), 2))])
    a, b = random_formula(draw, depth - 1), random_formula(draw, draw.randrange(depth))
    return draw.choice(
        [
            lambda: a + b,
            lambda: a - b,
            lambda: a * b,
            lambda: a / b,
            lambda: a // 3,
            lambda: n % 7 + a,
            lambda: abs(a) ** draw.choice([2, 3, 0.5, -1.0, 1.5]),
            lambda: ev.minimum(a, b),
            lambda: ev.maximum(a, b),
            lambda: ev.where(a > b, a, b * 2),
            lambda: ev.where(n >= draw.randint(1, 100), a, b),
            lambda: ev.exp(-abs(a) / 50),
            lambda: 1.01**a,
            lambda: ev.log(1 + abs(a)),
        ]
    )()


def test_random_formulas_stay_within_their_bounds():
    checked = 0
    for seed in range(1500):
        draw = random.Random(seed)
        formula = random_formula(draw, draw.randint(1, 4))
        first = draw.choice([1, 7, 49, 300, 5000])
        stretch = Stretch(first, draw.choice([first, first + 3, 2 * first, math.inf]))
        levels = np.unique(np.geomspace(first, min(stretch.last, 1e4), 60).round().astype(int))
        levels = levels[~np.broadcast_to(evaluate(undefined(formula), {n: levels}), len(levels))]
        values = np.broadcast_to(evaluate(formula, {n: levels}), len(levels))
        order, (low, high) = stretch.leading(*stretch.enclose([formula], {n: LEVEL}))
        for level, value in zip(levels.tolist(), values.tolist()):
            if abs(order.log_at(level)) < 600 and math.isfinite(value):
                scale = math.exp(order.log_at(level))
                slack = 1e-7 * abs(value) + 1e-7  # the formula's own rounding, where its terms cancel
                assert low * scale - slack <= value <= high * scale + slack, (seed, formula, level)
                checked += 1
    assert checked > 20_000
