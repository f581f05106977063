"""Rates that are 0 in some states for some values of a parameter."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import evmarkov as ev


def birth_death_mean(ratios):
    weights = np.cumprod([1, *ratios])
    return weights @ np.arange(len(weights)) / weights.sum()


def finite_source(top=20, guarded=True, rate=lambda n, sources: 0.5 * ev.maximum(sources - n, 0)):
    m = ev.Model("finite source")
    sources, n = m.parameter("N", 2), m.variable("n", 0, top)
    m.event("fail", {n: n + 1}, n < top if guarded else True, rate(n, sources))
    m.event("repair", {n: n - 1}, n > 0, m.parameter("mu", 1.0))
    m.measure("mean", n)
    return m


def finite_source_mean(sources, mu=1.0):
    return birth_death_mean(0.5 * np.maximum(sources - np.arange(20), 0) / mu)


def overflow():
    m = ev.Model("overflow")
    theta, threshold, n = m.parameter("theta", 1), m.parameter("K", 3), m.variable("n", 0, 10)
    m.event("arrive", {n: n + 1}, n < 10, 1.0)
    m.event("serve", {n: n - 1}, n > 0, 1.0)
    m.event("helper", {n: n - 1}, n > 0, theta * (n >= threshold))
    m.measure("mean", n)
    return m


VARIANTS = {
    "guarded": {},
    "bounded by its rate alone": {"guarded": False},
    "large": {"top": 10**9},
    "unbounded": {"top": math.inf},
    "traced": {"rate": lambda n, sources: lambda s: 0.5 * max(s.N - s.n, 0), "guarded": False},
    "untraced": {"rate": lambda n, sources: lambda s: 0.5 * max(float(s.N) - s.n, 0), "guarded": False},
}


@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
def test_a_threshold_in_a_rate_can_move(variant):
    values = np.linspace(2, 12, 11)
    sweep = ev.sweep(finite_source(**variant), {"N": values})
    assert_allclose(sweep["mean"], list(map(finite_source_mean, values)), rtol=1e-9, atol=0)
    assert_allclose(sweep["mean"][-1], 10.0000023145, rtol=1e-10, atol=0)
    assert_allclose(ev.solve(finite_source(**variant)).distribution[:3], [0.4, 0.4, 0.2], rtol=1e-13, atol=0)


@pytest.mark.parametrize("variant", [v for v in VARIANTS if v != "unbounded"])
def test_a_compiled_chain_follows_its_threshold(variant):
    chain = ev.compile(finite_source(**VARIANTS[variant]))
    for sources in (12, 1, 7.5):
        chain = chain.with_parameters(N=sources)
        assert_allclose(ev.solve(chain)["mean"], finite_source_mean(sources), rtol=1e-12, atol=0)


def test_a_threshold_beyond_the_range_is_a_fault():
    chain = ev.compile(finite_source(guarded=False))
    with pytest.raises(ev.ModelError, match="takes n to 21"):
        chain.with_parameters(N=25)


def test_the_states_of_a_small_valid_model_serve_every_threshold():
    assert ev.compile(finite_source()).size == 21


@pytest.mark.parametrize("variant", ["guarded", "bounded by its rate alone", "large"])
def test_derivatives_beside_a_threshold(variant):
    model, step = finite_source(**VARIANTS[variant]), 1e-5
    between = ev.solve(model.with_parameters(N=2.5), sensitivity=True)
    slope = (finite_source_mean(2.5 + step) - finite_source_mean(2.5 - step)) / (2 * step)
    assert_allclose(between.derivative("mean", "N"), slope, rtol=1e-8, atol=0)
    at_a_kink = ev.solve(model, sensitivity=True)
    assert at_a_kink.sensitivities["mean"]["N"].status == "undefined"
    slope = (finite_source_mean(2, 1 + step) - finite_source_mean(2, 1 - step)) / (2 * step)
    assert_allclose(at_a_kink.derivative("mean", "mu"), slope, rtol=1e-8, atol=0)


def test_a_rate_that_is_zero_at_first_wakes_up():
    model = overflow().with_parameters(theta=0)
    assert_allclose(ev.sweep(model, {"theta": np.linspace(0, 1, 11)})["mean"][-1], 1.73998044966, rtol=1e-10, atol=0)
    assert_allclose(ev.solve(ev.compile(model).with_parameters(theta=1))["mean"], 1.73998044966, rtol=1e-10, atol=0)
    assert_allclose(ev.solve(model, sensitivity=True).derivative("mean", "theta"), -96 / 11, rtol=1e-12, atol=0)
    assert_allclose(ev.series(model, "theta").coefficients("mean")[:2], [5, -96 / 11], rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    "rate",
    [
        lambda n, c: ev.minimum(n, c),
        lambda n, c: 1 - ev.exp(-c * n),
        lambda n, c: ev.log(1 + c * n),
        lambda n, c: n**c,
        lambda n, c: c * n / (c + n),
        lambda n, c: 1 - (1 / c) ** n,
    ],
)
def test_a_rate_that_vanishes_in_an_empty_queue_needs_no_condition(rate):
    m = ev.Model("queue")
    n, c = m.variable("n", 0, 6), m.parameter("c", 2)
    m.event("arrive", {n: n + 1}, n < 6, 1)
    m.event("serve", {n: n - 1}, True, rate(n, c))
    values = np.linspace(1.5, 3, 9)
    right = [birth_death_mean([1 / rate(k, value) for k in range(1, 7)]) for value in values.tolist()]
    assert_allclose(ev.sweep(m, {"c": values})["mean_n"], right, rtol=1e-9, atol=0)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_an_untraced_condition_may_read_a_parameter(time):
    m = ev.Model("patience", time=time)
    n = m.variable("n", 0, 8)
    m.parameter("p", 0.3)
    m.event("arrive", {n: n + 1}, lambda s: s.n < 8 and not math.exp(-s.p * s.n) < 0.5, 0.5)
    m.event("reset", {n: 0}, True, m.parameter("mu", 0.25))

    def right(p):
        top = min(math.floor(math.log(2) / p) + 1, 8)
        ahead = 2 / 3 if time == "continuous" else 0.6  # the chance of one more arrival before a reset shows
        return sum(ahead**k for k in range(1, top + 1))

    values = np.linspace(0.01, 0.9, 9)
    assert_allclose(ev.sweep(m, {"p": values})["mean_n"], list(map(right, values)), rtol=1e-9, atol=0)
    assert math.isfinite(ev.solve(m, sensitivity=True).derivative("mean_n", "mu"))
