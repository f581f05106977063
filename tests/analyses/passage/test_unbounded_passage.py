"""Passage and response times in unbounded models."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
import scipy.special
from analyses.shared.unbounded.exact_models import (
    INF,
    Walk,
    assert_within_error,
    birth_death,
    birth_death_law,
    tandem,
    within,
)
from helpers import queue
from numpy.testing import assert_allclose

import evmarkov as ev
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.unbounded.ladder.cutter import LevelCutter
from evmarkov.analyses.shared.unbounded.ladder.steps import Undecidable
from evmarkov.analyses.shared.unbounded.memory import Budget


def test_time_in_an_unbounded_queue():
    model = queue(INF, 1, 2)
    busy = ev.passage(model, until="n == 0", initial={"n": 1})
    assert_allclose([busy.probability, busy.mean, busy.variance], [1, 1, 3], rtol=1e-9, atol=0)
    assert_allclose(
        busy.pdf(2), math.sqrt(2) / 2 * math.exp(-6) * scipy.special.iv(1, 4 * math.sqrt(2)), rtol=1e-9, atol=0
    )
    stay = ev.response(model, arrival="arrive", departure="serve", queue="n")
    assert_allclose(
        [stay.mean, stay.variance, stay.cdf(2), stay.quantile(0.5)],
        [1, 1, -math.expm1(-2), math.log(2)],
        rtol=1e-9,
        atol=0,
    )
    assert_allclose(ev.solve(model, sensitivity=True).derivative("mean", "mu"), -1, rtol=1e-8, atol=0)


def test_time_in_an_overloaded_queue():
    model = queue(INF, 2, 1)
    busy = ev.passage(model, until="n == 0", initial={"n": 3})
    assert_allclose([busy.probability, busy.mean, busy["conditional_mean"]], [1 / 8, INF, 3], rtol=1e-9, atol=0)
    assert_allclose(ev.transient(queue(INF, 2, 0), [1, 500])["mean"], [2, 1000], rtol=1e-9, atol=0)
    stay = ev.response(model, arrival="arrive", departure="serve", queue="n", given={"n": 40})
    assert_allclose(stay.mean, 41, rtol=1e-12, atol=0)


@pytest.mark.parametrize("until", ["n == 100", "n * n >= 10000", "n / 2 >= 50", lambda s: len(str(s.n)) > 2])
def test_a_target_beyond_the_first_truncations(until):
    found = ev.passage(queue(INF, 2, 1), until=until)
    assert_allclose([found.probability, found.mean], [1, 99], rtol=1e-9, atol=0)


def test_a_far_target_of_a_stable_queue():
    steps = [sum(0.9 ** -(j + 1) for j in range(k + 1)) for k in range(40)]
    assert_allclose(ev.passage(queue(INF, 0.9, 1), until="n == 40").mean, sum(steps), rtol=1e-9, atol=0)


def test_paths_that_leave_and_come_back_have_not_escaped():
    m = ev.Model("M/M/infinity")
    n = m.variable("n", 0, INF, initial=1)
    m.event("arrive", {n: n + 1}, True, 120)
    m.event("leave", {n: n - 1}, n > 0, n)
    busy = ev.passage(m, until=n == 0)
    assert_allclose([busy.probability, busy.mean], [1, math.expm1(120) / 120], rtol=1e-9, atol=0)


def test_a_branching_process_escapes():
    m = ev.Model("births and deaths")
    n = m.variable("n", 0, INF, initial=2)
    m.event("birth", {n: n + 1}, True, 3 * n)
    m.event("death", {n: n - 1}, n > 0, n)
    found = ev.passage(m, until=n == 0)
    assert_allclose([found.probability, found.mean], [1 / 9, INF], rtol=1e-9, atol=0)


def test_a_busy_period_at_load_one_ends_and_has_no_mean():
    busy = ev.passage(queue(INF, 1, 1), until="n == 0", initial={"n": 1})
    assert (busy.probability, busy.mean, busy.variance) == (1, INF, INF)


def test_a_target_that_may_go_out_of_reach():
    """The queue goes on for ever once the alarm is off."""
    model = queue(INF, 1, 2)
    alarm = model.variable("alarm", 0, 2, initial=1)
    model.event("ring", {alarm: 2}, alarm == 1, 1)
    model.event("off", {alarm: 0}, alarm == 1, 3)
    found = ev.passage(model, until=alarm == 2)
    assert_allclose([found.probability, found.mean, found["conditional_mean"]], [1 / 4, INF, 1 / 4], rtol=1e-9, atol=0)
    assert ev.passage(queue(INF, 1, 2), until="n < 0").probability == 0
    assert ev.passage(queue(INF, 1, 0, initial=1), until="n == 0").probability == 0


def test_a_departure_that_waits_for_a_high_level():
    m = ev.Model("gate")
    n = m.variable("n", 0, INF)
    m.event("arrive", {n: n + 1}, True, 1)
    m.event("serve", {n: n - 1}, n * n >= 10000, 1e3)
    stay = ev.response(m, arrival="arrive", departure="serve", queue="n", given={"n": 0})
    assert_allclose([stay.probability, stay.mean], [1, 99.001], rtol=1e-9, atol=0)


@pytest.mark.parametrize("rtol", [1e-2, 1e-9])
@pytest.mark.parametrize(("load", "start"), [(0.5, 1), (0.9375, 5)])
def test_the_moments_of_a_busy_period(load, start, rtol):
    busy = ev.passage(queue(INF, load, 1, start), until="n == 0", rtol=rtol)
    exact = {"probability": 1, "mean": start / (1 - load), "variance": start * (1 + load) / (1 - load) ** 3}
    assert_within_error(busy, exact, rtol=rtol)


def test_a_busy_period_with_batches():
    """The level falls by 1 - 3a in a unit of time, with the variance 1 + 9a, for batches of 3 at the rate a."""
    busy = ev.passage(birth_death(lambda n: 0.25, lambda n: 1, jump=3, initial=2), until="n == 0")
    assert_within_error(busy, {"probability": 1, "mean": 2 / 0.25, "variance": 2 * 3.25 / 0.25**3})


def test_a_busy_period_that_a_far_mode_prolongs():
    def down(n):
        return 2 - 1.5 * within(n, 60, 120)

    # The chain is idle for a mean time of 1 in each cycle.
    idle = birth_death_law(lambda n: 1, down, 400)[0]
    busy = ev.passage(birth_death(lambda n: 1, down, initial=1), until="n == 0")
    assert idle < 0.2
    assert_within_error(busy, {"probability": 1, "mean": 1 / idle - 1})


def test_a_variance_whose_cut_may_end_on_the_way_up_to_a_far_mode():
    """With the weights w, E T^2 is twice the sum of (w[n] + w[n + 1] + ...)^2 / w[n - 1] over n >= 1."""

    def down(n):
        return 1.25 - 1.05 * within(n, 2002, 2141)

    weights = birth_death_law(lambda n: 1, down, 2500)
    weights /= weights[0]
    tails = weights[::-1].cumsum()[::-1][1:]
    variance = 2 * math.fsum(tails * (tails / weights[:-1])) - tails[0] ** 2
    assert variance > 800  # without that mode it is 144
    busy = ev.passage(birth_death(lambda n: 1, down, initial=1), until="n == 0")
    assert_within_error(busy, {"mean": tails[0], "variance": variance})


def power_tail(exponent):
    """Its probabilities are in proportion to (n + 1)^-exponent, so a busy period has the mean zeta(exponent) - 1.

    That has a k-th moment if exponent > 2 k - 1.
    """
    return birth_death(lambda n: 1, lambda n: ((n + 1) / ev.maximum(n, 1)) ** exponent, initial=1)


def test_a_time_with_a_mean_and_no_variance():
    busy = ev.passage(power_tail(2.8), until="n == 0", rtol=1e-5)
    assert_within_error(busy, {"probability": 1, "mean": scipy.special.zeta(2.8) - 1}, rtol=1e-5)
    assert (busy.variance, busy.measures["variance"].status) == (INF, "infinite")


def test_the_variance_under_a_power_tail():
    """With the weights w, E T^2 is twice the sum of (w[n] + w[n + 1] + ...)^2 / w[n - 1] over n >= 1."""
    n = np.arange(1.0, 10**4)
    mean = scipy.special.zeta(7) - 1
    square = 2 * math.fsum(scipy.special.zeta(7, n + 1) ** 2 * n**7)
    busy = ev.passage(power_tail(7), until="n == 0", rtol=1e-6)
    assert_within_error(busy, {"probability": 1, "mean": mean, "variance": square - mean**2}, rtol=1e-6)


@pytest.mark.parametrize(
    "model",
    [power_tail(0.5), birth_death(lambda n: n, lambda n: n, initial=3)],
    ids=["power tail", "critical population"],
)
def test_a_time_that_is_finite_and_has_no_mean(model):
    found = ev.passage(model, until="n == 0")
    assert (found.probability, found.mean, found.variance) == (1, INF, INF)


def test_a_time_that_overflows_does_not_hold_up_its_distribution():
    """An epidemic that takes hold lasts for about exp(7000). Early on it is a branching process."""
    size = 10**5
    model = ev.Model("epidemic")
    n = model.variable("n", 0, size, initial=2)
    model.event("infect", {n: n + 1}, n < size, 1.5 * n * (1 - n / size))
    model.event("recover", {n: n - 1}, n > 0, n)
    found = ev.passage(model, until=n == 0, times=[2])
    assert_allclose(found.cdf(2), ((math.e - 1) / (1.5 * math.e - 1)) ** 2, rtol=1e-4, atol=0)
    assert "too long for floating point" in found.measures["mean"].reason


def test_moments_beside_times_get_a_budget(monkeypatch):
    monkeypatch.setattr("evmarkov.analyses.passage.analysis._BESIDE_TIMES", Budget(100, "Too many."))
    model = tandem(1, 2, 2).model()
    found = ev.passage(model, until="y == 4", times=[1])
    assert found.measures["mean"].reason.startswith("Too many.")
    whole = ev.passage(model, until="y == 4")
    assert whole.mean > 0
    assert_allclose(found.cdf(1), whole.cdf(1), rtol=1e-9, atol=0)


def test_a_population_that_a_catastrophe_surely_ends_has_not_escaped():
    """The time is exponential, however fast the population grows."""
    model = ev.Model("catastrophe")
    n = model.variable("n", 0, INF, initial=1)
    model.event("birth", {n: n + 1}, n > 0, 2 * n)
    model.event("catastrophe", {n: 0}, n > 0, 1)
    with pytest.raises(Undecidable):
        LevelCutter(Inputs(model), 0).cut()


@pytest.mark.parametrize(("load", "rtol"), [(0.5, 1e-3), (0.5, 1e-9), (0.9, 1e-6)])
def test_the_far_tail_of_a_response_time(load, rtol):
    """It is made of the arrivals that find a longer queue than the moments need."""
    rate = 1 - load
    stay = ev.response(queue(INF, load, 1), arrival="arrive", departure="serve", queue="n", rtol=rtol, atol=0)
    assert_allclose(stay.pdf(50 / rate), rate * math.exp(-50), rtol=rtol, atol=0)
    assert_allclose(stay.quantile(1 - 2**-40), 40 * math.log(2) / rate, rtol=rtol, atol=0)


def test_a_loose_tolerance_for_a_customer_far_back():
    model = tandem(0.5, 1, 1).model()
    stay = ev.response(model, arrival="move0", departure="move1", queue="x", given={"x": 100}, rtol=1e-3)
    assert_within_error(stay, {"mean": 101, "variance": 101}, rtol=1e-3)


@pytest.mark.parametrize(("birth", "death"), [(1, 2), (2, 1)])
def test_the_time_to_extinction(birth, death):
    """Given that it dies out, a growing population behaves as one with its rates swapped."""
    found = ev.passage(birth_death(lambda n: birth * n, lambda n: death * n, initial=1), until="n == 0")
    if birth < death:
        exact = {"probability": 1, "mean": math.log(2), "variance": math.pi**2 / 6 - 2 * math.log(2) ** 2}
    else:
        exact = {"probability": 1 / 2, "conditional_mean": math.log(2)}
    assert_within_error(found, exact)


def moments_on_box(walk, shape, start, is_target):
    """The mean and the variance of the time, by SciPy."""
    waiting = np.flatnonzero(~is_target(*np.indices(shape)).ravel())
    factors = scipy.sparse.linalg.splu(-walk.generator(shape)[waiting][:, waiting].tocsc())
    means = factors.solve(np.ones(len(waiting)))
    squares = factors.solve(2 * means)
    row = np.searchsorted(waiting, np.ravel_multi_index(start, shape))
    return {"probability": 1, "mean": means[row], "variance": squares[row] - means[row] ** 2}


@pytest.mark.parametrize("rtol", [1e-2, 1e-9])
@pytest.mark.parametrize(
    ("walk", "shape", "is_target"),
    [
        (tandem(1, 4, 3), (60, 60), lambda x, y: x + y == 0),
        (tandem(1, 2, 2), (90, 5), lambda x, y: y == 4),
        (
            Walk((INF, 1), [((1, 0), lambda x, y: 0.2 + y), ((-1, 0), 1), ((0, 1), 1), ((0, -1), 2)]),
            (200, 2),
            lambda x, y: x == 0,
        ),
    ],
    ids=["series empties", "series overflows", "phases"],
)
def test_against_a_generous_box(walk, shape, is_target, rtol):
    model = walk.model(initial=(2, 1))
    found = ev.passage(model, until=is_target(model["x"], model["y"]), rtol=rtol)
    assert_within_error(found, moments_on_box(walk, shape, (2, 1), is_target), rtol=rtol)


def test_two_populations_may_never_die_out():
    """They are independent, and die out with the probabilities 1/4 and 1/5."""
    moves = [
        ((1, 0), lambda x, y: 4 * x),
        ((-1, 0), lambda x, y: x),
        ((0, 1), lambda x, y: 5 * y),
        ((0, -1), lambda x, y: y),
    ]
    found = ev.passage(Walk((INF, INF), moves).model(initial=(1, 1)), until="x + y == 0", rtol=1e-6)
    assert_within_error(found, {"probability": 1 / 20}, rtol=1e-6)
    assert (found.mean, found.variance) == (INF, INF)


def test_rates_that_fade_to_nothing_are_refused_in_words():
    walk = Walk((1, INF), [((-1, 0), lambda x, y: 9 * 0.1**y), ((0, 1), lambda x, y: 0.1**y)])
    with pytest.raises(ev.AccuracyError, match="too long for floating point"):
        ev.passage(walk.model(initial=(1, 0)), until="x == 0", rtol=1e-4)
