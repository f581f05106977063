import math

import naive
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from helpers import as_model, graph, kitting, queue, random_spec, shipped
from numpy.testing import assert_allclose

import evmarkov as ev
from evmarkov.analyses.transient import planning
from evmarkov.analyses.transient.poisson import poisson
from evmarkov.compiler.sparse_operator import SparseOperator


@pytest.mark.parametrize("symmetry", [True, False])
def test_kitting_from_empty(symmetry):
    curve = ev.transient(kitting(mu=1.5), [20, 0, 5], symmetry=symmetry)
    assert_allclose(curve["mean1"], [5.22822744225, 0, 3.04979760704], rtol=1e-10, atol=0)


def test_published_values():
    assert_allclose(ev.transient(shipped("tandem"), 0.2)["jobs"], 3.576667592, rtol=1e-9, atol=0)
    assert_allclose(ev.passage(shipped("tandem"), until="front == 5").cdf(0.2), 0.3352605619, rtol=1e-9, atol=0)
    assert_allclose(ev.transient(shipped("polling"), [16], cumulative=True)["waiting1"], 1.848871371, rtol=1e-9, atol=0)


def test_two_states():
    model = graph("0>1 2, 1>0 3")
    assert_allclose(
        ev.transient(model, [0, 1, 1000, 1e100])["p1"], [0, 0.3973048212003658, 0.4, 0.4], rtol=1e-13, atol=0
    )
    assert_allclose(ev.transient(model, [0, 0.01], cumulative=True)["p1"], [0, 9.83539600571e-5], rtol=1e-11, atol=0)
    with pytest.raises(ev.AccuracyError, match="misses the tolerance"):
        ev.transient(model, [0, 1, 1000], rtol=1e-30, atol=1e-30)


@pytest.mark.parametrize("moves", ["0>1 1e-6", "0>1 1e-6, 0>0 1e6"])
def test_a_slow_move_takes_tens_of_steps(moves, monkeypatch):
    steps, step = [], SparseOperator.step
    monkeypatch.setattr(SparseOperator, "step", lambda *args: steps.append(1) or step(*args))
    assert_allclose(ev.transient(graph(moves), 2e6)["p1"], 0.8646647167633873, rtol=1e-13, atol=0)
    assert 0 < len(steps) < 50


def test_early_steps_that_look_converged():
    assert_allclose(ev.transient(graph("0>1 1, 1>0 1, 1>2 1e-7"), 2e7)["p2"], 0.6321205404345855, rtol=1e-12, atol=0)


@pytest.mark.parametrize("mean", [0, 1e-200, 0.3, 40, 800, 1e6])
def test_poisson_weights(mean):
    first, weights = poisson(mean)
    assert_allclose(weights, scipy.stats.poisson.pmf(first + np.arange(len(weights)), mean), rtol=1e-7, atol=1e-30)
    assert scipy.stats.poisson.sf(first + len(weights) - 1, mean) + scipy.stats.poisson.cdf(first - 1, mean) < 1e-23


@pytest.mark.parametrize("method", ["_plain", "_squaring", "_krylov"])
@pytest.mark.parametrize("cumulative", [False, True])
def test_each_method_against_a_matrix_exponential(method, cumulative, monkeypatch):
    monkeypatch.setattr(planning.Evolution, "_plan", lambda self, time: [getattr(self, method)])
    times = [0, 0.03, 1, 2.5, 30]
    for seed in range(25):
        spec = random_spec(seed, widest=5)
        states, rates = naive.explore(spec)
        size = len(states)
        both = np.block([[naive.generator(size, rates), np.eye(size)], [np.zeros((size, 2 * size))]])
        rows = np.array(
            [scipy.linalg.expm(both * t)[states.index(spec.start)].reshape(2, size)[int(cumulative)] for t in times]
        )
        curve = ev.transient(as_model(spec), times, cumulative=cumulative, atol=1e-10)
        for name, f in spec.measures.items():
            assert_allclose(curve[name], rows @ [f(state) for state in states], rtol=1e-9, atol=1e-10)


def switching(model, on, off):
    mode = model.variable("mode", 0, 1)
    model.event("on", {mode: 1}, mode == 0, on)
    model.event("off", {mode: 0}, mode == 1, off)
    return model.with_measures({"on": mode, "mean1": model["x1"]})


def test_a_large_stiff_chain():
    times = np.array([1e5, 1e7, 3e7, 1e12])
    curve = ev.transient(switching(kitting(K=2, C=50, lam=[1, 1.2], mu=1.5), 1e-7, 3e-7), times)
    assert "krylov" in curve.solver
    assert_allclose(curve["on"], -np.expm1(-4e-7 * times) / 4, rtol=1e-9, atol=0)
    assert_allclose(curve["mean1"], ev.solve(kitting(K=2, C=50, lam=[1, 1.2], mu=1.5))["mean1"], rtol=1e-9, atol=0)


def test_the_throughput_of_a_very_fast_event():
    """What arrives and does not stay is assembled."""
    curve = ev.transient(kitting(K=3, C=20, lam=[0.8, 1, 1.2], mu=1e6), [99.99, 100, 100.01])
    growth = (curve["mean1"][2] - curve["mean1"][0]) / 0.02
    assert_allclose(curve["throughput"][1], 0.8 * (1 - curve["blocking1"][1]) - growth, rtol=1e-9, atol=0)


@pytest.mark.long
def test_long_horizons_on_a_box():
    model = kitting(lam=[0.8, 1, 1, 1, 1]).with_measures(["mean1", "std1"])
    curve = ev.transient(model, [2000, 1e9], symmetry=False)
    assert_allclose([curve["mean1"], curve["std1"]], [[8.40578958558] * 2, [1.92324813853] * 2], rtol=1e-9, atol=0)


def test_a_stiff_chain_that_drifts_far():
    m = ev.Model("counter")
    n = m.variable("n", 0, 2000)
    m.event("count", {n: n + 1}, n < 2000, 1)
    flip = m.variable("flip", 0, 1)
    m.event("flip", {flip: 1 - flip}, True, 1e6)
    assert_allclose(ev.transient(m.with_measures({"n": n}), [300])["n"], 300, rtol=1e-9, atol=0)


def test_a_variance_that_dies_away():
    curve = ev.transient(kitting(K=1, C=1, mu=0).with_measures(["std1"]), [1, 40])
    chance = np.exp(-np.array([1, 40]))
    assert_allclose(curve["std1"], np.sqrt(chance * (1 - chance)), rtol=1e-7, atol=0)


def test_starts_and_cumulative_measures():
    m = queue(1, 2, 3)
    m.measure("served", 2 * ev.throughput("serve") + 1)
    m.measure("spread", ev.std(m["n"]))
    for initial, full in (({"n": 1}, 1), ([(0.25, {"n": 1}), (0.75, {})], 0.25), (np.array([0.5, 0.5]), 0.5)):
        curve = ev.transient(m, 2, initial=initial, cumulative=True)
        busy = 0.8 + (full - 0.4) * -math.expm1(-10) / 5
        assert_allclose([curve["mean"], curve["served"]], [busy, 6 * busy + 2], rtol=1e-12, atol=0)
        assert curve.points[0].measures["spread"].status == "undefined"
    for call, message in (
        (lambda: ev.transient(m, -1), "0 or more"),
        (lambda: ev.transient(m, 1, initial={"n": 2}), r"whole number in 0..1"),
        (lambda: ev.transient(m, 1, initial=[0.5, 0.6]), "sum to 1.1"),
        (lambda: ev.transient(ev.compile(graph("0>1 1, 2>0 1")), 1, initial={"s": 2}), "Pass the model"),
    ):
        with pytest.raises(ev.UsageError, match=message):
            call()
    assert_allclose(ev.transient(graph("0>1 1, 2>0 1"), 1, initial={"s": 2})["p2"], math.exp(-1), rtol=1e-13, atol=0)
