import math
import random
from fractions import Fraction

import naive
import numpy as np
import pytest
import scipy.stats
from helpers import SOLVERS, as_model, graph, kitting, queue, random_spec, shipped
from numpy.testing import assert_allclose

import evmarkov as ev

PART = {"arrival": "arrive1", "departure": "assemble", "queue": "x1"}
CUSTOMER = {"arrival": "arrive", "departure": "serve", "queue": "n"}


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


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"K": 2, "C": 6, "lam": [1, 1.5]}, [1.10185257838, 1.21861197848, 0.598426852977, 0.989536739197]),
        ({"K": 3, "C": 4, "lam": [1, 1.2, 1.4]}, [1.56352070088, 2.1260640406, 0.460449567398, 0.9673482625]),
    ],
)
def test_response_times(settings, expected):
    found = ev.response(kitting(mu=2, **settings), **PART)
    assert_allclose([found.mean, found.variance, found.cdf(1), found.cdf(5)], expected, rtol=1e-10, atol=0)


def test_response_given_what_the_part_finds():
    model = kitting(K=2, C=6, lam=[1, 1.5], mu=2)

    def mean(**given):
        return ev.response(model, given=given, **PART).mean

    assert_allclose(
        [mean(x1=2, x2=2), mean(x1=1, x2=4), mean(x1=4, x2=1)], [1.71768707483, 1, 3.72437160739], rtol=1e-10, atol=0
    )
    for n in range(6):  # equations (3.2) and (3.4) of the paper on assembly-like queues
        assert_allclose(mean(x1=n, x2=n), (n + 1) / 2 + (2 / 3.5) ** n / 1.5, rtol=1e-12, atol=0)
        assert_allclose(mean(x1=n, x2=6), (n + 1) / 2, rtol=1e-12, atol=0)
    seen = ev.solve(model).distribution.reshape(7, 7)[2]
    assert_allclose(mean(x1=2), seen @ [mean(x1=2, x2=n) for n in range(7)] / seen.sum(), rtol=1e-11, atol=0)
    with pytest.raises(ev.UsageError, match="no accepted 'arrive1' that finds x1=6"):
        mean(x1=6)


@pytest.mark.parametrize("seed", range(12))
def test_littles_law(seed):
    draw, size = random.Random(seed), 1 + seed % 4
    capacities, rates = [draw.randint(1, 6) for _ in range(size)], [draw.uniform(0.5, 2) for _ in range(size)]
    model = kitting(K=size, C=capacities, lam=rates, mu=draw.uniform(0.5, 3))
    solved = ev.solve(model)
    assert_allclose(ev.response(model, **PART).mean, solved["mean1"] / solved["throughput"], rtol=1e-9, atol=0)


def test_littles_law_with_batches_in_and_out():
    m = ev.Model("batches")
    n = m.variable("n", 0, 9)
    m.event("arrive", {n: ev.minimum(n + 3, 9)}, True, 0.5)
    m.event("serve", {n: n - 2}, n > 1, 1)
    m.measure("stay", ev.mean(n) / (2 * ev.throughput("serve")))
    assert_allclose(ev.response(m, **CUSTOMER).mean, ev.solve(m)["stay"], rtol=1e-11, atol=0)


def test_events_that_are_not_the_queues_own_are_refused():
    for model, names, message in (
        (shipped("kitting_with_repairs", K=2), PART, "'repair' also drains x1"),
        (kitting(K=2), PART | {"arrival": "arrive2"}, "never raises x1"),
        (kitting(K=2), PART | {"arrival": "assemble", "departure": "arrive1"}, "'arrive1' raises x1"),
        (kitting(K=2), PART | {"queue": "x3"}, "no variable 'x3'"),
    ):
        with pytest.raises(ev.EvmarkovError, match=message):
            ev.response(model, **names)


def test_several_servers_are_refused_unless_order_is_promised():
    m = ev.Model("two servers")
    n = m.variable("n", 0, 2)
    m.event("arrive", {n: n + 1}, n < 2, 1)
    m.event("serve", {n: n - 1}, n > 0, n)
    with pytest.raises(ev.ModelError, match="overtake"):
        ev.response(m, **CUSTOMER)
    assert_allclose(ev.response(m, in_order=True, **CUSTOMER).mean, 1, rtol=1e-12, atol=0)
