"""Derivatives and coefficients against difference quotients in exact fractions, with kinks, ties and zeros."""

import contextlib
import itertools
import math
import random
from fractions import Fraction
from types import SimpleNamespace

import naive
import numpy as np
import pytest
from helpers import queue
from numpy.testing import assert_allclose

import evmarkov as ev

TOP = 3
STEP = Fraction(1, 10**40)
PLACES = ["rate", "condition", "choice", "clock", "slots", "measure", "outside", "lumped", "box"]

PLAIN = SimpleNamespace(where=lambda c, a, b: a if c else b, minimum=min, maximum=max, floor=math.floor)

OPERATIONS = [
    lambda lib, a, b, c: a + b,
    lambda lib, a, b, c: a - b,
    lambda lib, a, b, c: a * b,
    lambda lib, a, b, c: a * b + c,
    lambda lib, a, b, c: a / (1 + b * b),
    lambda lib, a, b, c: a**2,
    lambda lib, a, b, c: abs(a - b),
    lambda lib, a, b, c: lib.minimum(a, b),
    lambda lib, a, b, c: lib.maximum(a - b, 0),
    lambda lib, a, b, c: lib.floor(a),
    lambda lib, a, b, c: a % (1 + b * b),
    lambda lib, a, b, c: a // 2,
    lambda lib, a, b, c: lib.where(a > b, c, a),
    lambda lib, a, b, c: lib.where(a * a > 0, b, c),
    lambda lib, a, b, c: lib.where((a <= b) & (c != 1), b, 2),
]
LEAVES = [lambda p, n: p, lambda p, n: p, lambda p, n: n, lambda p, n: p * n, lambda p, n: p**n, lambda p, n: n + 1]


def random_formula(draw, depth):
    if depth == 0:
        leaf = draw.choice(LEAVES)
        return lambda lib, p, n: leaf(p, n) + 0 * p  # a fraction stays one
    operation = draw.choice(OPERATIONS)
    parts = [random_formula(draw, draw.randrange(depth)) for _ in range(3)]
    return lambda lib, p, n: operation(lib, *(part(lib, p, n) for part in parts)) + 0 * p


def share(x):
    """Strictly between 0 and 1, and with a slope of its own at 0."""
    return (2 + x + x * x) / (5 + 2 * x * x)


def model_with(formula, place, value):
    m = ev.Model(place, time="discrete" if place == "slots" else "continuous")
    p = m.parameter("p", value)
    queues = m.variables("n", 0, [TOP] * (2 if place == "lumped" else 1))
    for k, n in enumerate(queues):
        f = formula(ev, p, n)
        up, room = {n: n + 1}, n < TOP
        if place == "condition":
            m.event(f"extra{k}", up, room & (f > 1), 1)
        if place == "choice":
            m.event(f"up{k}", ev.choice([(share(f), up), (1 - share(f), {n: 0})]), room, 1)
        elif place == "clock":
            m.event(f"up{k}", up, room, ev.service(ev.erlang(2, mean=1 / share(f))))
        else:
            m.event(f"up{k}", up, room, 0.25 if place in ("condition", "measure", "outside") else share(f))
        m.event(f"down{k}", {n: n - 1}, n > 0, 0.5)
    n = queues[0]
    m.measure("f", {"measure": ev.mean(formula(ev, p, n))}.get(place, ev.mean(n)))
    if place == "outside":
        m.measure("g", p * ev.mean(formula(ev, p, n)) / ev.variance(n))
    return m


def exact_measure(formula, place, p):
    f = [Fraction(formula(PLAIN, p, n)) for n in range(TOP + 1)]
    phases, half = 2 if place == "clock" else 1, Fraction(1, 2)
    rates = {}

    def move(source, target, rate):
        if source != target:
            rates[source, target] = rates.get((source, target), 0) + rate

    for n, phase in itertools.product(range(TOP + 1), range(phases)):
        here = n * phases + phase
        up = Fraction(1, 4) if place in ("condition", "measure", "outside") else share(f[n])
        up = (up + (place == "condition" and f[n] > 1)) * (n < TOP)
        if place == "slots":  # the departure sees what the arrival left
            move(here, min(n + 1, TOP), up * half)
            move(here, max(n - 1, 0), (1 - up) * half)
            continue
        if up:
            move(here, here + 1, phases * up)
        if up and place == "choice":
            move(here, 0, 1 - up)
        if n:
            move(here, here - phases, half)
    x = naive.limit((TOP + 1) * phases, rates, 0)

    def mean(values):
        return sum(x[k] * values[k // phases] for k in range(len(x)))

    level = mean(range(TOP + 1))
    if place == "outside":
        return p * mean(f) / mean([(n - level) ** 2 for n in range(TOP + 1)])
    return mean(f) if place == "measure" else level


def one_sided(formula, place, centre, step, order):
    """Coefficient k is the k-th difference over k! step**k, but for a term of the size of the step."""
    values = [exact_measure(formula, place, centre + k * step) for k in range(order + 1)]
    differences = (np.diff(np.array(values, object), k)[0] for k in range(order + 1))
    return [difference / math.factorial(k) / step**k for k, difference in enumerate(differences)]


def trial(seed):
    """Whether the measure is smooth at the centre, and whether a derivative was given. Any number must be right."""
    draw, place = random.Random(seed), PLACES[seed % len(PLACES)]
    formula, centre = random_formula(draw, 2), draw.choice([0, 0, 1, 2, 0.5, 0.375, 1.625])
    right, left = (one_sided(formula, place, Fraction(centre), step, 3) for step in (STEP, -STEP))
    model, name = model_with(formula, place, centre), "g" if place == "outside" else "f"
    subject = ev.compile(model, storage="box") if place == "box" else model
    found = []
    with contextlib.suppress(ev.AccuracyError):  # where rounding decides a step in the measure itself
        slope = ev.solve(subject, sensitivity=True).sensitivities[name]["p"]
        found += [] if slope.status else [(1, slope.value, slope.error)]
    given = bool(found)
    with contextlib.suppress(ev.ModelError, ev.UsageError):
        series = ev.series(subject, "p", center=centre, order=3)
        found += zip(range(4), series.coefficients(name), series.error(name))
    for k, value, error in found:
        for exact in (left[k], right[k]):
            assert abs(Fraction(value) - exact) <= 2 * error + 1e-30, (seed, place, k, value, error, float(exact))
        assert error <= 1e-8 * (1 + abs(value)), (seed, place, k, error)
    return abs(left[1] - right[1]) < 1e-30, given


@pytest.mark.long
def test_random_formulas_in_every_place():
    outcomes = [trial(seed) for seed in range(108) if PLACES[seed % len(PLACES)] != "box" or seed < 20]
    assert outcomes.count((False, False)) > 10
    assert outcomes.count((True, True)) > 3 * outcomes.count((True, False))


def slope_of(measure, value):
    """On four equally likely states."""
    m = queue(3, 1, 1)
    m.measure("f", measure(m.parameter("p", value), m["n"]))
    return ev.solve(m, sensitivity=True).sensitivities["f"]


@pytest.mark.parametrize(
    ("measure", "value", "expected"),
    [
        (lambda p, n: n > p, 1.5, 0),
        (lambda p, n: p * n > 0, 1, 0),
        (lambda p, n: ev.maximum(n - p, 0), 1.5, -0.5),
        (lambda p, n: (p * n) % 2, 0.3, 1.5),
        (lambda p, n: (n + 0.25) % p, 2, -0.5),
        (lambda p, n: (n + p) // 2, 0.5, 0),
        (lambda p, n: p**n, 0, 0.25),
        (lambda p, n: n**p, 1, (2 * math.log(2) + 3 * math.log(3)) / 4),
        (lambda p, n: ev.sqrt(p * n), 1, (1 + math.sqrt(2) + math.sqrt(3)) / 8),
        (lambda p, n: ev.where(n > 0, ev.log(p * n), 0), 2, 0.375),
        (lambda p, n: ev.where(n > 1, abs(n - p), 0), 1, -0.5),
        (lambda p, n: (n > 1) & (n > p), 1, 0),
        (lambda p, n: ev.where(p > 1, ev.sqrt(p), p) * ev.mean(n), 0, 1.5),
    ],
)
def test_a_kink_elsewhere_leaves_the_derivative(measure, value, expected):
    assert_allclose(slope_of(measure, value)["p"].value, expected, rtol=1e-13, atol=1e-14)


@pytest.mark.parametrize(
    ("measure", "value"),
    [
        (lambda p, n: n > p, 1),
        (lambda p, n: ev.where(p**2 > 0, 1, 0) * ev.mean(n), 0),
        (lambda p, n: (p * n) ** 3 > 0, 0),
        (lambda p, n: ev.floor(-(p**2)) * n, 0),
        (lambda p, n: ev.maximum(n - 3 * p, 0), 1 / 3),
        (lambda p, n: abs(n - 10 * p), 0.1 + 0.2),
        (lambda p, n: (p * n) % 2, 1),
        (lambda p, n: ev.sqrt(p * n), 0),
        (lambda p, n: abs(ev.mean(n) - p), 1.5 + 4e-16),
    ],
)
def test_a_derivative_at_a_kink_is_undefined(measure, value):
    assert slope_of(measure, value)["p"].status == "undefined"


def test_a_kink_where_the_event_is_disabled():
    m = queue(3, 1, 1)
    n, p = m["n"], m.parameter("p", 1)
    m.event("extra", {n: n - 1}, n > 1, ev.where(n > 0, p, abs(p - 1)) + abs(n - p))
    slope = ev.solve(m, sensitivity=True).sensitivities["mean"]["p"]  # the rate is n, whatever p
    assert abs(slope.value) <= slope.error < 1e-12


def test_a_mean_that_cancels_to_zero_keeps_its_error():
    m = ev.Model("cancelling")
    n, p = m.variable("n", -1, 1), m.parameter("p", 1)
    m.event("up", {n: n + 1}, n < 1, p)
    m.event("down", {n: n - 1}, n > -1, 1)
    m.measure("plain", n)
    m.measure("doubled", 2 * ev.mean(n))
    series = ev.series(m, "p", center=1, order=2)
    assert series.error("plain")[0] > 0
    assert series.error("doubled")[0] > 0
