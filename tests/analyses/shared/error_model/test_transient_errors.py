"""The reported error of each transient method covers the true one. With `-s`, the worst ratios are printed."""

import decimal
import functools
import math
import random
from decimal import Decimal

import numpy as np
import pytest
from helpers import graph

import evmarkov as ev
from evmarkov.analyses.transient import krylov, planning

DIGITS = 80


def random_chain(seed):
    """A ring of five states with shortcuts, at rates below 1 that span up to eight orders of magnitude."""
    draw = random.Random(seed)
    pairs = {(i, (i + 1) % 5) for i in range(5)} | {tuple(draw.sample(range(5), 2)) for _ in range(4)}
    return tuple((i, j, 10 ** -draw.uniform(0, 2 * (1 + seed % 4))) for i, j in sorted(pairs))


def birth_and_death(top, up, down):
    return tuple(move for i in range(top) for move in ((i, i + 1, up), (i + 1, i, down)))


CHAINS = [
    *map(random_chain, range(8)),
    birth_and_death(7, 1e-3, 1.0),  # tiny probabilities
    birth_and_death(11, 0.5, 0.5),  # slow mixing
    tuple((i, i + 1, 1.0) for i in range(6)),  # probabilities that die away, and one eigenvalue six times
]


@functools.cache
def model_of(moves):
    return ev.compile(graph(", ".join(f"{i}>{j} {rate!r}" for i, j, rate in moves)))


@functools.cache
def exact(moves, time):
    """The first rows of exp(t Q) and of its integral, by a Taylor series for a short time and by doubling that."""
    size = 1 + max(max(i, j) for i, j, _ in moves)
    with decimal.localcontext(prec=DIGITS):
        doublings = int(time).bit_length() + 12
        short = Decimal(time) / 2**doublings
        generator = np.full((size, size), Decimal(0))
        for i, j, rate in moves:
            generator[i, j] += Decimal(rate)
            generator[i, i] -= Decimal(rate)
        term = np.diag([Decimal(1)] * size)
        power = term
        integral = term[0] * short
        for order in range(1, 20):
            term = term @ generator * short / order
            power = power + term
            integral = integral + term[0] * short / (order + 1)
        for _ in range(doublings):
            integral = integral + integral @ power
            power = power @ power
    return {False: power[0], True: integral}


def worst_ratio(method, chains, times, monkeypatch):
    """The largest true error over the reported one, among the probabilities of all states and their integrals."""
    monkeypatch.setattr(planning.Evolution, "_plan", lambda self, time: [getattr(self, method)])
    worst = 0.0
    for moves in chains:
        for cumulative in (False, True):
            curve = ev.transient(model_of(moves), times, cumulative=cumulative, rtol=1, atol=1)
            for time, point in zip(times, curve.points):
                for state, truth in enumerate(exact(moves, time)[cumulative]):
                    estimate = point.measures[f"p{state}"]
                    worst = max(worst, float(abs(Decimal(estimate.value) - truth)) / estimate.error)
    print(f"{method}: {worst:.2g}")
    return worst


@pytest.mark.parametrize("method", ["_plain", "_quick"])
def test_uniformization(method, monkeypatch):
    assert worst_ratio(method, CHAINS, [1.5, 40], monkeypatch) < 1


@pytest.mark.parametrize("method", ["_plain", "_quick"])
def test_uniformization_over_many_steps(method, monkeypatch):
    """The quick one stops at the limit."""
    assert worst_ratio(method, CHAINS[::4], [1600], monkeypatch) < 1


def test_squaring(monkeypatch):
    assert worst_ratio("_squaring", CHAINS, [0.01, 1.5, 40, 1e8], monkeypatch) < 1


def test_krylov_with_elimination(monkeypatch):
    assert worst_ratio("_krylov", CHAINS, [1.5, 40, 1e8], monkeypatch) < 1


def test_krylov_with_iteration(monkeypatch):
    monkeypatch.setattr(ev.solvers.Auto, "plan", lambda self, chain: ([ev.solvers.BiCGStab()], ""))
    monkeypatch.setattr(krylov, "expect_solves", lambda problem, solves: None)
    assert worst_ratio("_krylov", CHAINS[::4], [1.5, 40], monkeypatch) < 1


def test_a_tiny_rate_over_a_very_long_time():
    """The chain is in state 1 half of the time, so it leaks at half of that rate."""
    curve = ev.transient(graph("0>1 1, 1>0 1, 1>2 1e-152"), 1e149)
    assert abs(curve["p2"] + math.expm1(-0.5e-3)) <= curve.error("p2") < 1e-14


@pytest.mark.parametrize(("method", "rate"), [("_plain", 1e-30), ("_quick", 1e-10)])
def test_an_integral_over_far_less_than_a_step(method, rate, monkeypatch):
    """The integral of 1 - exp(-rate t) up to 1 is rate / 2, to first order."""
    monkeypatch.setattr(planning.Evolution, "_plan", lambda self, time: [getattr(self, method)])
    curve = ev.transient(graph(f"0>1 {rate}"), 1, cumulative=True, atol=1e-9)
    assert abs(curve["p1"] - rate / 2) <= curve.error("p1")


def test_integrals_at_the_end_of_the_poisson_tail(monkeypatch):
    """A counter, whose last states are beyond the steps that are taken."""
    counter = tuple((i, i + 1, 1.0) for i in range(14))
    assert worst_ratio("_quick", [counter], [1e-4, 0.02, 0.15], monkeypatch) < 1
