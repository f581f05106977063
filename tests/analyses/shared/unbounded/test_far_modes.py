"""Probability that lies beyond a stretch of unlikely states, where the first cuts show nothing of it."""

import numpy as np
import pytest
import scipy.linalg
from analyses.shared.unbounded.exact_models import (
    INF,
    Walk,
    assert_within_error,
    birth_death,
    birth_death_law,
    moment,
    tandem,
    variance,
    within,
)
from helpers import long

import evmarkov as ev


def slowed(n, first, end, factor):
    """A factor on a rate, from the level `first` to before `end`."""
    return 1 + (factor - 1) * within(n, first, end)


@pytest.mark.parametrize(
    ("first", "end"),
    [(60, 120), (60, 125), (300, 600), (1500, 3002)],
    ids=["equal modes", "heavier", "deep valley", "valley below the least float"],
)
def test_a_second_mode_behind_a_threshold(first, end):
    def down(n):
        return 2 * slowed(n, first, end, 0.25)

    law = birth_death_law(lambda n: 1, down, end + 200)
    assert law[first:].sum() > 0.5
    result = ev.solve(birth_death(lambda n: 1, down))
    assert_within_error(result, {"mean": moment(law), "variance": variance(law)})


def test_a_light_mode_that_only_a_high_moment_feels():
    def down(n):
        return 2 * slowed(n, 400, 760, 0.25)

    law = birth_death_law(lambda n: 1, down, 1000)
    assert law[400:].sum() < 1e-10
    model = birth_death(lambda n: 1, down)
    result = ev.solve(model.with_measures({"fourth": (1.0 * model["n"]) ** 4}))
    assert_within_error(result, {"fourth": moment(law, 4)})


def test_a_second_mode_of_smooth_rates():
    """A gene that activates itself. No threshold marks the mode near 450."""

    def up(n):
        return 5 + 500 * n * n / (n * n + 160.0**2)

    law = birth_death_law(up, lambda n: n, 1000)
    assert law[:20].max() > 1e6 * law[50]
    assert law[200:].sum() > 0.5
    assert_within_error(ev.solve(birth_death(up, lambda n: n)), {"mean": moment(law), "variance": variance(law)})


def test_a_second_mode_with_phases():
    """The phase y changes the speed of arrivals and services alike, so x has the law that it has without y."""

    def down(x):
        return 2 * slowed(x, 80, 160, 0.25)

    moves = [((1, 0), lambda x, y: 1 + 3 * y), ((-1, 0), lambda x, y: (1 + 3 * y) * down(x)), ((0, 1), 1), ((0, -1), 3)]
    law = birth_death_law(lambda n: 1, down, 400)
    assert_within_error(ev.solve(Walk((INF, 1), moves).model()), {"x": moment(law), "y": 1 / 4})


def exact_means(walk, shape):
    """By elimination without subtraction, which keeps its digits across a valley."""
    rates = walk.generator(shape).toarray()
    reach = max(scipy.linalg.bandwidth(rates))
    for last in range(len(rates) - 1, 0, -1):
        near = slice(max(last - reach, 0), last)
        rates[near, last] /= rates[last, near].sum()
        rates[near, near] += np.outer(rates[near, last], rates[last, near])
    weights = np.ones(len(rates))
    for state in range(1, len(rates)):
        weights[state] = weights[:state] @ rates[:state, state]
    weights = weights.reshape(shape) / weights.sum()
    assert weights[-1].sum() < 1e-20
    return {"x": moment(weights.sum(axis=1)), "y": moment(weights.sum(axis=0))}


def test_a_second_mode_that_one_phase_makes():
    service = ((-1, 0), lambda x, y: 3 - 2.9 * y * within(x, 30, 200))
    walk = Walk((INF, 1), [((1, 0), 1), service, ((0, 1), 0.9), ((0, -1), 0.1)])
    exact = exact_means(walk, (400, 2))
    assert exact["x"] > 100
    assert_within_error(ev.solve(walk.model()), exact)


def test_a_phase_that_only_a_high_level_switches_on():
    """The server slows down once x reaches 50, and recovers only when it is idle."""
    moves = [
        ((1, 0), 1),
        ((-1, 0), lambda x, y: 2 - 1.5 * y * (x < 110)),
        ((0, 1), lambda x, y: 1 * (x >= 50)),
        ((0, -1), lambda x, y: 1 * (x == 0)),
    ]
    walk = Walk((INF, 1), moves)
    exact = exact_means(walk, (250, 2))
    assert exact["y"] > 0.5
    assert_within_error(ev.solve(walk.model()), exact)


@pytest.mark.parametrize(("first", "end"), [(20, 65), long(47, 130), long(47, 150)])
def test_a_second_mode_of_the_second_queue_in_series(first, end):
    """The law is a product, since each service rate depends on its own queue alone."""
    walk = tandem(1, 3.571, lambda x, y: 4.545 * ev.where((y >= first) & (y < end), 0.11, 1))
    law = birth_death_law(lambda n: 1, lambda n: 4.545 * slowed(n, first, end, 0.11), end + 100)
    assert law[first:].sum() > 1e-6
    assert_within_error(ev.solve(walk.model()), {"x": 1 / 2.571, "y": moment(law)})


def test_a_second_mode_of_the_first_queue_in_series():
    """The first queue is reversible, so its departures are Poisson."""

    def down(x):
        return 4 * slowed(x, 20, 60, 0.125)

    law = birth_death_law(lambda n: 1, down, 200)
    assert law[20:].sum() > 0.5
    result = ev.solve(tandem(1, lambda x, y: down(x), 5).model(), rtol=1e-6)
    assert_within_error(result, {"x": moment(law), "y": 1 / 4}, rtol=1e-6)
