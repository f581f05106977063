import math
import pickle
from fractions import Fraction

import naive
import numpy as np
import pytest
import scipy.stats
from helpers import SOLVERS, as_model, graph, kitting, queue, random_spec
from numpy.testing import assert_allclose

import evmarkov as ev


def test_the_fifth_departure():
    found = ev.passage(queue(6, 1, 2), event="serve", count=5, initial={"n": 3})
    assert (found.probability, found.solver) == (1, "substitution")
    expected = [3.19135802469, 1.85844383478, 0.181725686031, 0.902862279103]
    assert_allclose([found.mean, found.variance, *found.cdf([2, 5])], expected, rtol=1e-10, atol=0)


def test_an_erlang_time_in_every_respect():
    found, exact = ev.passage(queue(9, 2, 0), until=lambda s: s.n == 4), scipy.stats.gamma(4, scale=0.5)
    times, levels = [0, 1e-3, 1, 8], [0, 1e-9, 0.5, 0.99, 1 - 1e-9]
    assert_allclose([found.cdf(times), found.pdf(times)], [exact.cdf(times), exact.pdf(times)], rtol=1e-9, atol=0)
    assert_allclose(found.quantile(levels), exact.ppf(levels), rtol=1e-9, atol=0)
    assert_allclose(found.laplace([0, 3]), [1, 0.4**4], rtol=1e-13, atol=0)


@pytest.mark.parametrize("solver", SOLVERS)
def test_random_models_against_fractions(solver):
    for seed in range(25):
        spec = random_spec(seed)
        states, rates = naive.explore(spec)
        goal = [spec.measures["top"](state) for state in states]
        rates = {(i, j): rate for (i, j), rate in rates.items() if not goal[i]}
        start, size = states.index(spec.start), len(states)
        found = ev.passage(
            as_model(spec),
            until=lambda s, spec=spec: s[f"v{len(spec.ranges) - 1}"] == spec.ranges[-1][1],
            solver=solver,
        )
        chance = sum(p for p, hit in zip(naive.limit(size, rates, start), goal) if hit)
        assert_allclose(found.probability, float(chance), rtol=1e-9, atol=1e-12)
        if chance < 1:
            assert found.mean == found.variance == math.inf
        elif not goal[start]:
            ahead = [i for i in range(size) if naive.descendants(size, rates)[start, i] and not goal[i]]
            inner = -naive.generator(size, rates, Fraction)[np.ix_(ahead, ahead)]
            first = naive.solve_exactly(inner, [1] * len(ahead))
            mean, half = first[ahead.index(start)], naive.solve_exactly(inner, first)[ahead.index(start)]
            assert_allclose([found.mean, found.variance], [float(mean), float(2 * half - mean**2)], rtol=1e-9, atol=0)


def test_a_passage_that_may_never_happen():
    model = graph("0>1 1, 0>2 3")
    found = ev.passage(model, until=model["s"] == 1, quantiles=[0.125, 0.5])
    assert_allclose([found.probability, found["conditional_mean"], found.cdf(50)], 0.25, rtol=1e-13, atol=0)
    assert_allclose([found["quantile_0.125"], found["quantile_0.5"]], [math.log(2) / 4, math.inf], rtol=1e-12, atol=0)
    never = ev.passage(model, until=model["s"] == 1, initial={"s": 2})
    assert (never.probability, never.cdf(3)) == (0, 0)
    at_once = ev.passage(model, until=model["s"] == 0)
    assert (at_once.mean, at_once.variance, at_once.cdf(0), at_once.quantile(0.9)) == (0, 0, 1, 0)


def test_a_rare_overflow():
    found = ev.passage(queue(40, 1, 2), until="n == 40")
    mean = 2**41 - 42
    assert_allclose(found.mean, mean, rtol=1e-12, atol=0)
    assert_allclose(found.cdf(mean), 1 - math.exp(-1), rtol=1e-9, atol=0)


def test_both_storages_and_a_large_cyclic_chain():
    model = kitting(C=8, lam=[0.8, 0.9, 1, 1.1, 1.2], mu=1.5)
    found = [ev.passage(subject, until="x5 == 8") for subject in (model, ev.compile(model, storage="box"))]
    assert_allclose([found[0].mean, found[0].cdf(9)], [found[1].mean, found[1].cdf(9)], rtol=1e-9, atol=0)
    times = np.linspace(0, 400, 4001)
    assert_allclose(found[0].mean, np.trapezoid(1 - found[0].cdf(times), times), rtol=1e-7, atol=0)


def test_a_mean_whose_square_overflows():
    with pytest.raises(ev.AccuracyError, match=r"The mean time is 1e\+160, so its square is too large"):
        ev.passage(graph("0>1 1e-160"), until="s == 1")


def test_a_result_with_times_can_be_pickled():
    result = pickle.loads(pickle.dumps(ev.passage(queue(1, 2, 1), until="n == 1", times=[1])))
    assert_allclose(result.cdf(3), 1 - math.exp(-6), rtol=1e-9, atol=0)
