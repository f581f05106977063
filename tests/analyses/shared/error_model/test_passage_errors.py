"""The reported errors of passage and response times cover the true ones. With `-s`, the worst ratios are printed."""

import random
from decimal import Decimal
from fractions import Fraction

import naive
import numpy as np
import pytest
from helpers import graph, queue

import evmarkov as ev

LOOSE = {"rtol": 1, "atol": 1}
UNDECIDED = 6  # the states below this. This one is the target, and the next is hopeless.


def worst_ratio(label, cases):
    """The largest true error over the reported one, for pairs of a result and the exact values of its measures."""
    worst = 0.0
    for result, exact in cases:
        for name, truth in exact.items():
            worst = max(worst, float(abs(Fraction(result[name]) - Fraction(truth))) / result.error(name))
    print(f"{label}: {worst:.2g}")
    return worst


def random_case(seed, solver, *, cycles, decades):
    """A path to the target with random shortcuts. With an odd seed, the target may be missed."""
    draw = random.Random(seed)
    pairs = {(i, i + 1) for i in range(UNDECIDED)}
    for _ in range(8):
        pair = draw.sample(range(UNDECIDED), 2)
        pairs.add(tuple(pair if cycles else sorted(pair)))
    if seed % 2:
        pairs.add((draw.randrange(UNDECIDED), UNDECIDED + 1))
    rates = {pair: 10 ** draw.uniform(-decades, 0) for pair in sorted(pairs)}
    model = graph(", ".join(f"{i}>{j} {rate!r}" for (i, j), rate in rates.items()))
    result = ev.passage(model, until=model["s"] == UNDECIDED, solver=solver, **LOOSE)

    generator = naive.generator(UNDECIDED + 2, {pair: Fraction(rate) for pair, rate in rates.items()}, Fraction)
    inner = -generator[:UNDECIDED, :UNDECIDED]
    chances = naive.solve_exactly(inner, generator[:UNDECIDED, UNDECIDED])
    times = naive.solve_exactly(inner, chances)
    if seed % 2:
        return result, {"probability": chances[0], "conditional_mean": times[0] / chances[0]}
    half_moments = naive.solve_exactly(inner, times)
    return result, {"mean": times[0], "variance": 2 * half_moments[0] - times[0] ** 2}


def overflow_case(top, up, down):
    """The time for a queue to fill: a long path. Each level's time follows from that of the level below."""
    result = ev.passage(queue(top, up, down), until=f"n == {top}", **LOOSE)
    times = [1 / Fraction(up)]
    while len(times) < top:
        times.append((1 + Fraction(down) * times[-1]) / Fraction(up))
    return result, {"mean": sum(times)}


def test_substitution():
    cases = [random_case(seed, "auto", cycles=False, decades=10) for seed in range(12)]
    cases += [overflow_case(1000, up, 0) for up in (0.7, 3)]
    assert {result.solver for result, _ in cases} == {"substitution"}
    assert worst_ratio("substitution", cases) < 1


def test_elimination():
    cases = [random_case(seed, "gth", cycles=True, decades=10) for seed in range(12)]
    cases += [overflow_case(100, 0.7, down) for down in (0.1, 0.7, 1.3)]
    assert worst_ratio("elimination", cases) < 1


@pytest.mark.parametrize("solver", ["direct", "bicgstab"])
def test_solvers_that_leave_a_residual(solver):
    cases = [random_case(seed, solver, cycles=True, decades=3) for seed in range(8)]
    assert worst_ratio(solver, cases) < 1


def test_quantiles():
    """Of an exponential time, far into both tails."""
    probabilities = [1e-9, 0.3, 0.9, 1 - 1e-9]
    cases = []
    for rate in (0.7, 3e5):
        result = ev.passage(queue(1, rate, 0), until="n == 1", quantiles=probabilities, **LOOSE)
        cases.append((result, {f"quantile_{p:.12g}": -(1 - Decimal(p)).ln() / Decimal(rate) for p in probabilities}))
    assert worst_ratio("quantiles", cases) < 1


@pytest.mark.parametrize("solver", ["auto", "bicgstab"])
def test_response(solver):
    """In the M/M/1/K queue, an arrival that finds n others stays for n + 1 services."""
    cases = []
    for top, up, down in ((5, 0.7, 1.3), (20, 1.1, 0.9), (20, 1e-3, 0.3)):
        model = queue(top, up, down)
        result = ev.response(model, arrival="arrive", departure="serve", queue="n", solver=solver, **LOOSE)
        weights = np.array([(Fraction(up) / Fraction(down)) ** n for n in range(top)])
        services = np.arange(1, top + 1).astype(object)
        mean = weights @ services / weights.sum() / Fraction(down)
        second_moment = weights @ (services * (services + 1)) / weights.sum() / Fraction(down) ** 2
        cases.append((result, {"mean": mean, "variance": second_moment - mean**2}))
    assert worst_ratio(f"response, {solver}", cases) < 1
