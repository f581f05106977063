"""Transient measures from the states that hold probability, against closed forms and exponentials of large boxes."""

import math

import attrs
import numpy as np
import psutil
import pytest
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats
from numpy.testing import assert_allclose

import evmarkov as ev
from evmarkov.analyses.transient.projection import core, extent, refinement, window
from evmarkov.runtime.resources import current_settings, using


def birth_death(birth, death, start=0, high=math.inf, **options):
    """The rates are functions of the variable."""
    model = ev.Model("birth and death", **options)
    n = model.variable("n", 0, high, initial=start)
    model.event("birth", {n: n + 1}, n < high if high < math.inf else True, birth(n))
    model.event("death", {n: n - 1}, n > 0, death(n))
    model.measure("mean", n)
    return model, n


def assert_within_errors(curve, name, exact):
    """The exact value may itself be off by some roundings."""
    exact = np.asarray(exact)
    assert np.all(abs(curve[name] - exact) <= curve.error(name) + 2e-14 * abs(exact)), (curve[name], exact)


def test_a_growing_population():
    model, n = birth_death(lambda n: 2 * n, lambda n: 1.0 * n, start=1)
    times = np.array([0, 0.5, 3])
    curve = ev.transient(model.with_measures({"mean": n, "variance": ev.variance(n), "extinct": n == 0}), times)
    growth = np.exp(times)
    assert_within_errors(curve, "mean", growth)
    assert_within_errors(curve, "variance", 3 * growth * (growth - 1))
    assert_within_errors(curve, "extinct", (growth - 1) / (2 * growth - 1))
    assert (curve.solver, curve.notes) == ("sliding window", ())


@pytest.mark.parametrize("time", [200, 2000])
def test_an_overloaded_queue(time):
    """It is idle for the mean time 1 / (2 - 1) in all, and each idle unit of time saves one service."""
    model, _ = birth_death(lambda n: 2, lambda n: 1)
    assert_allclose(ev.transient(model, time)["mean"], time + 1, rtol=1e-9, atol=0)


@pytest.mark.parametrize("power", [1, 4])
def test_the_error_covers_what_dropped_paths_grow_to(power, monkeypatch):
    """A Yule population is geometric. So much is dropped here that the true error is far above rounding."""
    monkeypatch.setattr(refinement, "_FIRST_THRESHOLD", 1.0)
    model, n = birth_death(lambda n: 1.0 * n, lambda n: 0, start=1)
    curve = ev.transient(model.with_measures({"f": n**power}), 2, rtol=0.5)
    sizes = np.arange(1.0, 2000)
    exact = scipy.stats.geom.pmf(sizes, math.exp(-2)) @ sizes**power
    assert 1e-12 * exact < exact - curve["f"] <= curve.error("f")


def test_a_tiny_probability_without_atol():
    model, n = birth_death(lambda n: 1, lambda n: 0)
    curve = ev.transient(model.with_measures({"far": n == 100}), 1, atol=0)
    assert_allclose(curve["far"], math.exp(-1) / math.factorial(100), rtol=1e-12, atol=0)


def test_measures_that_live_far_out():
    model, n = birth_death(lambda n: 1, lambda n: 0)
    curve = ev.transient(model.with_measures({"prize": ev.where(n >= 60, 1e70, 0), "power": 3.0**n}), 2)
    assert_allclose(curve["prize"], 1e70 * scipy.stats.poisson.sf(59, 2), rtol=1e-9, atol=0)
    assert_within_errors(curve, "power", math.exp(4))
    assert curve.notes == ()


def test_growth_without_a_bound_gets_a_note():
    model, n = birth_death(lambda n: 1.0 * n, lambda n: 0, start=1)
    curve = ev.transient(model.with_measures({"f": 1.1**n}), 1)
    alone = math.exp(-1)
    assert_within_errors(curve, "f", 1.1 * alone / (1 - 1.1 * (1 - alone)))
    assert "No bound on the growth of `1.1 ** n`" in curve.notes[0]


@pytest.mark.parametrize(
    ("birth", "measure"),
    [
        (lambda n: 1, lambda n: ev.exp(n * n / 1000)),
        (lambda n: 1.0 * n * n, lambda n: n),
        pytest.param(lambda n: 1.0 * n, lambda n: n + 1e-60 * 2.0**n, marks=pytest.mark.long),
    ],
)
def test_an_infinite_mean_is_refused(birth, measure):
    model, n = birth_death(birth, lambda n: 0, start=1)
    with pytest.raises(ev.AccuracyError, match="may be infinite"):
        ev.transient(model.with_measures({"f": measure(n)}), 1)


def test_an_explosion_is_answered_only_while_it_is_unlikely():
    model, n = birth_death(lambda n: 2.0**n, lambda n: 0)
    model = model.with_measures({"none": n == 0})
    assert_within_errors(ev.transient(model, 1e-4), "none", math.exp(-1e-4))
    with pytest.raises(ev.AccuracyError, match=r"explode.*best values reached.*--[ar]tol") as refusal:
        ev.transient(model, 1)
    assert_within_errors(refusal.value.result, "none", math.exp(-1))


@pytest.mark.parametrize("birth", [lambda n, k: n**1.2, lambda n, k: n * n * (k % 2), lambda n, k: n * k], ids=range(3))
def test_a_mean_that_may_explode_is_refused_however_early(birth):
    model = ev.Model("explosion")
    n = model.variable("n", 0, math.inf, initial=1)
    k = model.variable("k", 0, math.inf, initial=1)
    model.event("birth", {n: n + 1}, True, birth(n, k))
    model.event("other", {k: k + 1}, True, birth(n, k) + 1)
    with pytest.raises(ev.AccuracyError, match="faster than in proportion"):
        ev.transient(model.with_measures({"mean": n}), 0.02)


def test_a_variable_that_passes_the_exact_integers_is_refused():
    model = ev.Model("doubling")
    n = model.variable("n", 0, math.inf, initial=1)
    model.event("double", {n: 2 * n}, True, 1)
    model.measure("mean", n)
    assert_within_errors(ev.transient(model, 1), "mean", math.e)
    with pytest.raises(ev.AccuracyError, match="cannot be counted exactly"):
        ev.transient(model, 30)


def test_long_times_take_a_fixed_set():
    """From empty, the area between the mean and its limit is load / (mu (1 - load)^3)."""
    model, _ = birth_death(lambda n: 1, lambda n: 2)
    curve = ev.transient(model, [1e4, 1e15])
    assert_within_errors(curve, "mean", [1, 1])
    assert "on a projection" in curve.solver
    assert_within_errors(ev.transient(model, 1e7, cumulative=True), "mean", 1e7 - 2)


def test_cumulative_measures_of_many_servers():
    model, n = birth_death(lambda n: 50, lambda n: 1.0 * n)
    times = np.array([0, 0.3, 20])
    curve = ev.transient(model.with_measures({"mean": n, "served": ev.throughput("death")}), times, cumulative=True)
    assert_within_errors(curve, "mean", 50 * (times + np.expm1(-times)))
    assert_within_errors(curve, "served", 50 * (times + np.expm1(-times)))


def test_slots():
    model = ev.Model("coin", time="discrete")
    n = model.variable("n", 0, math.inf)
    model.event("heads", {n: n + 1}, True, 0.25)
    curve = ev.transient(model.with_measures({"variance": ev.variance(n), "at": n == 100}), 400)
    assert_within_errors(curve, "variance", 75)
    assert_allclose(curve["at"], scipy.stats.binom.pmf(100, 400, 0.25), rtol=1e-11, atol=0)


@pytest.mark.parametrize("symmetry", [True, False])
def test_two_like_stations(symmetry):
    """Each has infinitely many servers, so the total is Poisson."""
    model = ev.Model("stations")
    stations = [model.variable(name, 0, math.inf) for name in "xy"]
    for n in stations:
        model.event(f"arrive_{n.name}", {n: n + 1}, True, 3)
        model.event(f"leave_{n.name}", {n: n - 1}, n > 0, 1.0 * n)
    x, y = stations
    curve = ev.transient(model.with_measures({"x": x, "product": x * y, "empty": x + y == 0}), 1, symmetry=symmetry)
    mean = -3 * math.expm1(-1)
    for name, exact in {"x": mean, "product": mean**2, "empty": math.exp(-2 * mean)}.items():
        assert_within_errors(curve, name, exact)


def test_a_fault_in_a_likely_state_is_found():
    model, _ = birth_death(lambda n: 5, lambda n: 20.0 - n)
    with pytest.raises(ev.ModelError, match="death"):
        ev.transient(model, 10)


def epidemic(people, ill):
    model = ev.Model("epidemic")
    s = model.variable("s", 0, people, initial=people - ill)
    i = model.variable("i", 0, people, initial=ill)
    model.event("infect", {s: s - 1, i: i + 1}, (s > 0) & (i > 0), 0.5 / people * s * i)
    model.event("recover", {i: i - 1}, i > 0, 0.25 * i)
    model.measure("ill", i)
    return model


def mean_ill(people, ill, time):
    """By SciPy, on the whole square."""
    side = people + 1
    s, i = np.divmod(np.arange(side**2), side)
    infecting = 0.5 / people * s * i
    recovering = 0.25 * i
    diagonals = [-infecting - recovering, recovering[1:], infecting[side - 1 :]]
    transposed = scipy.sparse.diags_array(diagonals, offsets=[0, 1, side - 1], format="csr")
    start = 1.0 * ((s == people - ill) & (i == ill))
    return scipy.sparse.linalg.expm_multiply(time * transposed, start) @ i


@pytest.mark.parametrize("cumulative", [False, True])
def test_a_core_that_is_renewed_often(cumulative, monkeypatch):
    whole = ev.transient(epidemic(60, 3), [4, 30], cumulative=cumulative)
    monkeypatch.setattr(extent, "rival_seconds", lambda *args: math.inf)
    monkeypatch.setattr(window, "_has_kernels", lambda: True)
    monkeypatch.setattr(core, "_OVERHEAD_OF_SORTING", 0)
    monkeypatch.setattr(core, "_COST_OF_SORTING", 2)
    curve = ev.transient(epidemic(60, 3), [4, 30], cumulative=cumulative)
    assert (curve.solver, curve.size) == ("sliding window", whole.size)
    assert_allclose(curve["ill"], whole["ill"], rtol=1e-11, atol=0)
    if not cumulative:
        assert_allclose(curve["ill"][1], mean_ill(60, 3, 30), rtol=1e-11, atol=0)


@pytest.mark.long
def test_a_large_finite_chain_takes_the_window(monkeypatch):
    curve = ev.transient(epidemic(600, 10), 30)
    assert curve.solver == "sliding window"
    monkeypatch.setattr(extent, "rival_seconds", lambda *args: None)
    whole = ev.transient(epidemic(600, 10), 30)
    assert whole.solver == "uniformization"
    assert_allclose(curve["ill"], whole["ill"], rtol=1e-10, atol=0)


def test_a_box_too_large_for_memory_at_an_early_time():
    model = ev.Model("counters")
    counters = [model.variable(f"n{rate}", 0, 99_999) for rate in (1, 2, 3)]
    for rate, n in enumerate(counters, 1):
        model.event(f"up{rate}", {n: n + 1}, n < 99_999, rate)
    curve = ev.transient(model.with_measures({"total": sum(counters)}), 0.5)
    assert_within_errors(curve, "total", 3)


@pytest.mark.long
def test_a_window_that_outgrows_the_memory_says_so():
    model = ev.Model("counters")
    counters = [model.variable(f"n{rate}", 0, math.inf) for rate in range(1, 9)]
    for rate, n in enumerate(counters, 1):
        model.event(f"up{rate}", {n: n + 1}, True, rate)
    allowed = psutil.Process().memory_info().rss + 5e8
    with using(attrs.evolve(current_settings(), max_memory=allowed)), pytest.raises(ev.LimitError, match="memory"):
        ev.transient(model.with_measures({"total": sum(counters)}), 10)
