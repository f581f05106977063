"""The evidence for the constants in error_model/sweep.py: errors of interpolated points against exact fractions.

Each test prints the worst ratio of the true error to the reported one. Run it with `-n0 -s` to see that.
"""

import collections
import functools
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pytest

import evmarkov as ev
from evmarkov.analyses.shared.error_model import sweep as error_model
from evmarkov.analyses.sweep.points import PointSolver


class Queue(NamedTuple):
    """A birth-death chain whose arrival rate is swept. Its weights have a product form."""

    capacity: int
    servers: int
    loads: np.ndarray  # multiples of a power of 2, which keeps the fractions short

    def model(self):
        m = ev.Model("queue")
        n = m.variable("n", 0, self.capacity)
        load = m.parameter("load", 1)
        m.event("arrive", {n: n + 1}, n < self.capacity, load)
        m.event("serve", {n: n - 1}, n > 0, ev.minimum(n, self.servers))
        m.measure("length", n)
        m.measure("empty", n == 0)
        m.measure("full", n == self.capacity)
        m.measure("above", n > load)  # holds the parameter, so it is summed over the fitted vector
        return m

    def exact(self, load):
        weights = [Fraction(1)]
        for n in range(1, self.capacity + 1):
            weights.append(weights[-1] * Fraction(load) / min(n, self.servers))
        total = sum(weights)
        return {
            "length": sum(n * weight for n, weight in enumerate(weights)) / total,
            "empty": weights[0] / total,
            "full": weights[-1] / total,
            "above": sum(weight for n, weight in enumerate(weights) if n > load) / total,
        }


QUEUES = [
    Queue(3, 1, np.arange(1, 41) / 8),  # the fit becomes exact, so only rounding is left
    Queue(10, 1, np.arange(1, 41) / 16),
    Queue(60, 1, np.arange(1, 65) / 32),  # a sharp step at load 1
    Queue(30, 30, np.arange(1, 61) / 1),  # a peak that travels through the states
    Queue(20, 4, 2.0 ** np.arange(-20, 20)),  # rates over twelve orders of magnitude
]


@functools.cache
def exact_means(number):
    queue = QUEUES[number]
    return [queue.exact(load) for load in queue.loads.tolist()]


@pytest.fixture
def worst_ratios(monkeypatch):
    """A function that gives the worst ratio of each measure, over the interpolated points of all queues."""
    solved = set()
    solve = PointSolver.solve

    def recording_solve(self, index, *args, **keywords):
        solved.add(index)
        return solve(self, index, *args, **keywords)

    monkeypatch.setattr(PointSolver, "solve", recording_solve)

    def worst(rtol, atol):
        ratios = collections.defaultdict(list)
        for number, queue in enumerate(QUEUES):
            solved.clear()
            result = ev.sweep(queue.model(), {"load": queue.loads}, rtol=rtol, atol=atol)
            for index, exact in enumerate(exact_means(number)):
                if index in solved:
                    continue
                for name, estimate in result.points[index].measures.items():
                    miss = abs(Fraction(estimate.value) - exact[name])
                    ratios[name].append(float(miss) / estimate.error if miss else 0.0)
        assert len(ratios["length"]) > 100
        worst_by_name = {name: max(values) for name, values in ratios.items()}
        print(len(ratios["length"]), "points:", worst_by_name)
        return worst_by_name

    return worst


@pytest.mark.parametrize(("rtol", "atol"), [(1e-3, 1e-6), (1e-9, 1e-12)])
def test_the_error_covers_the_truth(worst_ratios, rtol, atol):
    assert max(worst_ratios(rtol, atol).values()) <= 1


def test_the_fit_terms_cover_without_the_residual(worst_ratios, monkeypatch):
    monkeypatch.setattr(error_model, "interpolated_mean_errors", lambda fit_errors, *_: fit_errors)
    assert max(worst_ratios(1e-3, 1e-6).values()) <= 1
