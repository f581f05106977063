"""The evidence for `error_model.geometric`: reported errors against exact ones. `pytest -s` prints the ratios."""

import math
from fractions import Fraction

from helpers import queue

import evmarkov as ev


def assert_covered(cases):
    """Each case is a model, and the true values of its measures."""
    ratios = []
    for model, truths in cases:
        result = ev.solve(model, solver="qbd", rtol=1e-3)
        for name, truth in truths.items():
            ratios.append(float(abs(Fraction(result[name]) - truth)) / result.error(name))
    print(f"worst of {len(ratios)} ratios: {max(ratios):.3g}")
    assert max(ratios) <= 1


def markovian_queue(load):
    up = load * 0.7
    model = queue(math.inf, up, 0.7)
    n = model["n"]
    model.measure("empty", n == 0)
    model.measure("cube", n**3)
    r = Fraction(up) / Fraction(0.7)
    truths = {"mean": r / (1 - r), "empty": 1 - r, "cube": r * (1 + 4 * r + r * r) / (1 - r) ** 3}
    if load <= 0.999:  # this one is summed term by term
        model.measure("odd", n % 2)
        truths["odd"] = r / (1 + r)
    return model, truths


def erlang_queue(load, phases):
    """Its mean is that of Pollaczek and Khinchine."""
    up = load * 0.7 / phases
    model = ev.Model("erlang")
    n = model.variable("n", 0, math.inf)
    phase = model.variable("phase", 1, phases)
    model.event("arrive", {n: n + 1}, True, up)
    model.event("advance", {phase: phase + 1}, (n > 0) & (phase < phases), 0.7)
    model.event("finish", {n: n - 1, phase: 1}, (n > 0) & (phase == phases), 0.7)
    model.measure("mean", n)
    model.measure("empty", n == 0)
    r = Fraction(up) * phases / Fraction(0.7)
    return model, {"mean": r + r * r * (1 + Fraction(1, phases)) / (2 * (1 - r)), "empty": 1 - r}


def far_tail(load, level):
    up = load * 0.7
    model = queue(math.inf, up, 0.7)
    model.measure("tail", model["n"] >= level)
    return model, {"tail": (Fraction(up) / Fraction(0.7)) ** level}


def test_one_phase():
    assert_covered(markovian_queue(load) for load in [0.1, 0.3, 0.5, 0.9, 0.999, 1 - 1e-6, 1 - 1e-9])


def test_many_phases():
    assert_covered(erlang_queue(load, phases) for load in [0.1, 0.9, 1 - 1e-4, 1 - 1e-9] for phases in [2, 7, 30])


def test_far_tails():
    assert_covered(far_tail(load, level) for load in [0.1, 0.3, 0.5, 0.7, 0.9] for level in [20, 250])
