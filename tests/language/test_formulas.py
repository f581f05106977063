"""Models whose answer turns on what a formula means: look-ups, ties, guards, and what NumPy does with one."""

import functools
import itertools
import math

import numpy as np
import pytest
from helpers import long, uniform
from numpy.testing import assert_allclose

import evmarkov as ev


def assert_proven(result, name, right, digits=1e-11):
    """The proven error covers `right`, which is itself known only to within `digits`."""
    assert result.measures[name].guarantee == "proven"
    assert abs(result[name] - right) <= result.error(name) + digits < 1e-5


def test_a_list_in_a_traced_condition():
    room = [2, 4]
    m = ev.Model("room by mode")
    n = m.variable("n", 0, 4)
    mode = m.variable("mode", 0, 1)
    m.measure("in", ev.throughput(m.event("arrive", {n: n + 1}, lambda s: s.n < room[s.mode], 2.0)))
    m.event("serve", {n: n - 1}, n > 0, 1.0)
    m.event("switch", {mode: 1 - mode}, True, 1.0)
    assert_proven(ev.solve(m, prove=True), "in", 0.924064644676)


@pytest.mark.parametrize("traced", [True, False])
def test_a_list_in_the_condition_of_a_clock_in_slots(traced):
    least = [1, 2]
    m = ev.Model("slots", time="discrete")
    n = m.variable("n", 0, 4)
    mode = m.variable("mode", 0, 1)
    on = (lambda s: s.n >= least[s.mode]) if traced else n >= ev.lookup(least, mode)
    m.event("serve", {n: n - 1}, on, ev.service(ev.slots({2: 1.0})))
    m.event("arrive", {n: n + 1}, n < 4, 0.3)
    m.event("switch", {mode: 1 - mode}, True, 0.2)
    assert_allclose(ev.solve(m)["mean_n"], 1.36753090417, rtol=1e-11, atol=0)


def test_the_remainder_of_a_real():
    m, n, _ = uniform()
    assert_proven(ev.solve(m.with_measures({"f": (n * 0.5) % 1}), prove=True), "f", 0.25, digits=0)


def admission(padding):
    """z is independent of x and y, and changes nothing but the size."""
    m = ev.Model("admission")
    x = m.variable("x", 0, 12)
    y = m.variable("y", 0, 6)
    z = m.variable("z", 0, padding)
    m.event("x in", {x: x + 1}, (x < 12) & (0.1 * (x + 1) + 0.2 * y <= 1.2), 3.0)
    m.event("y in", {y: y + 1}, (y < 6) & (0.1 * x + 0.2 * (y + 1) <= 1.2), 2.0)
    m.event("x out", {x: x - 1}, x > 0, 0.5 * x)
    m.event("y out", {y: y - 1}, y > 0, 0.5 * y)
    m.event("z up", {z: z + 1}, z < padding, 1.0)
    m.event("z down", {z: z - 1}, z > 0, 2.0)
    m.measure("mean", x)
    return m


@pytest.mark.parametrize("padding", [1, long(2000)])
def test_a_tie_in_a_guard_falls_alike_at_any_size(padding):
    result = ev.solve(admission(padding), prove=True)
    assert_proven(result, "mean", 4.526898598516)
    assert "event 'x in': rounding decides `0.1 * (x + 1) + 0.2 * y <= 1.2`" in result.notes[0]
    assert "1.2000000000000002 <= 1.2 is False" in result.notes[0]


def test_a_tie_in_a_guard_falls_alike_in_a_simulation():
    result = ev.simulate(admission(1), seed=1)
    assert abs(result["mean"] - 4.526898598516) <= 2 * result.error("mean") < 0.02
    assert "rounding decides" in result.notes[-1]


def test_sums_beneath_a_comparison_are_taken_as_written():
    loads = (10, 10.1, 9.9)
    top = 33
    orders = {
        "fits": lambda x, y, z: 0.1 * x + 0.2 * y + 0.3 * z <= 6,
        "backwards": lambda x, y, z: 0.3 * z + 0.2 * y + 0.1 * x <= 6,
        "nested": lambda x, y, z: 0.1 * x + (0.2 * y + 0.3 * z) <= 6,
    }
    m = ev.Model("link")
    calls = m.variables("v", 0, [top] * 3)
    for v, load in zip(calls, loads):
        m.event(f"in {v}", {v: v + 1}, v < top, load)
        m.event(f"out {v}", {v: v - 1}, v > 0, 1.0 * v)
    chain = ev.compile(m.with_measures({name: fits(*calls) for name, fits in orders.items()}))
    result = ev.solve(chain, prove=True)
    weights = functools.reduce(np.multiply.outer, [np.cumprod([1, *(a / np.arange(1, top + 1))]) for a in loads])
    for name, fits in orders.items():
        assert_proven(result, name, weights[fits(*np.indices(weights.shape))].sum() / weights.sum(), digits=1e-15)
    assert_proven(result, "fits", 0.534547050950)
    assert (chain.storage, "measure 'fits': rounding decides" in result.notes[0]) == ("box", True)


@pytest.mark.parametrize(
    ("formula", "noted"),
    [
        (lambda n, p: 0.1 * n <= 0.3, True),
        (lambda n, p: ev.floor(n * 0.1 / 0.3 * 0.3 / 0.1), False),
        (lambda n, p: ev.floor(0.3 * n / 0.1), True),
        (lambda n, p: n // 0.1, True),
        (lambda n, p: 0.1 * n <= 0.2, False),
        (lambda n, p: 0.5 * n <= p, False),
        (lambda n, p: n / 3 < 1, False),
    ],
)
def test_a_note_comes_only_where_rounding_decides(formula, noted):
    m, n, p = uniform()
    m.measure("f", formula(n, p))
    assert bool(ev.solve(m).notes) == bool(ev.transient(m, 1).notes) == noted


@pytest.mark.parametrize(("weight", "limit", "alike"), [(0.1, 0.6, 2), (0.1, 0.65, 3), (0.5, 3, 3)])
def test_a_sum_that_rounds_is_symmetric_only_away_from_ties(weight, limit, alike):
    def fits(x, y, z):
        return weight * x + weight * y + weight * z <= limit

    m = ev.Model("three")
    calls = m.variables("v", 0, [4] * 3)
    for v in calls:
        m.event(f"in {v}", {v: v + 1}, (v < 4) & fits(*calls), 2)
        m.event(f"out {v}", {v: v - 1}, v > 0, 1)
    states = list(itertools.product(range(5), repeat=3))
    q = np.zeros((125, 125))
    for (i, a), (j, b) in itertools.product(enumerate(states), repeat=2):
        if sum(abs(np.subtract(a, b))) == 1:
            q[i, j] = 2 * fits(*a) if b > a else 1
    generator = q - np.diag(q.sum(axis=1))
    balance_and_total = np.vstack([generator.T[1:], np.ones(125)])
    x = np.linalg.solve(balance_and_total, np.eye(125)[-1])
    result = ev.solve(m)
    assert_allclose([result[f"mean_{v}"] for v in calls], x @ states, rtol=1e-11, atol=0)
    assert ev.inspect(m).findings["symmetry"].count("v") == alike  # the first two terms of a sum commute


@pytest.mark.parametrize(
    ("formula", "right"),
    [
        (lambda n, p: ev.where(n > p, 1 / n, 0), 5 / 24),
        (lambda n, p: ev.where(n > 0, ev.log(p * n), 0), math.log(6) / 4),
        (lambda n, p: ev.where(p > 2, 1 / n, 0), 0),
        (lambda n, p: ev.where(n * n == 2, n / (p - 1), n), 1.5),
        (lambda n, p: ev.variance(ev.where(n > 0, p / n, 0)), 49 / 144 - (11 / 24) ** 2),
    ],
)
def test_a_guard_keeps_what_it_guards(formula, right):
    m, n, p = uniform()
    assert_allclose(ev.solve(m.with_measures({"f": formula(n, p)}))["f"], right, rtol=1e-14, atol=1e-15)


@pytest.mark.parametrize(
    "formula",
    [lambda n, p: ev.lookup([5], p), lambda n, p: 1 / (p - 1) > 0, lambda n, p: ev.lookup([5, 6], ev.mean(n) * 2)],
)
def test_a_measure_without_a_value_says_so(formula):
    m, n, p = uniform()
    assert ev.solve(m.with_measures({"f": formula(n, p)})).measures["f"].status == "undefined"


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        (lambda n: ev.exp(300 * n) / ev.exp(290 * n) > 1, "is not a number"),
        (lambda n: (n + 9) ** 30 + 1 > (n + 9) ** 30, "beyond 2"),
    ],
)
def test_what_reals_cannot_decide_is_refused(formula, reason):
    m, n, _ = uniform()
    with pytest.raises(ev.ModelError, match=reason):
        ev.solve(m.with_measures({"f": formula(n)}))


def test_a_target_without_a_value_is_refused():
    m, n, _ = uniform()
    with pytest.raises(ev.ModelError, match="divides by zero"):
        ev.passage(m, until=1 / (2 - n) > 5)


def test_numpy_takes_formulas():
    m, n, p = uniform()
    formulas = [
        lambda n, p: np.minimum(n, 2) + np.maximum(p, n),
        lambda n, p: np.where(n > 1, np.exp(-p * n), np.sqrt(n)),
        lambda n, p: np.clip(n, 1, 2) * np.float64(2) + np.ceil(n / 2),
        lambda n, p: np.sum(np.array([1, 2, 3]) * n) + np.dot([1, 2], [n, p]),
        lambda n, p: np.logical_and(n > 0, np.int64(3) > n),
    ]
    result = ev.solve(m.with_measures({str(k): formula(n, p) for k, formula in enumerate(formulas)}))
    right = [np.mean([formula(k, 1.0) for k in range(4)]) for formula in formulas]
    assert_allclose([result[name] for name in result], right, rtol=1e-14, atol=0)


def test_what_numpy_cannot_take_names_the_cure():
    _, n, _ = uniform()
    with pytest.raises(ev.ModelError, match=r"ev.lookup\(array, n\)"):
        np.array([2, 3])[n]
    with pytest.raises(ev.ModelError, match="function of the state"):
        np.sin(n)


def test_a_formula_in_a_clock_needs_a_value():
    m, n, _ = uniform()
    m.event("reset", {n: 0}, n > 0, ev.service(ev.erlang(2, ev.lookup([1, 2, 3], n))))
    with pytest.raises(ev.ModelError, match="asks for entry 3"):
        ev.solve(m)


def test_a_small_exit_from_a_fast_phase_counts():
    m, n, _ = uniform(1)
    m.event("reset", {n: 0}, n > 0, ev.service(ev.phase_type([1, 0], [[-1e10 - 2, 1e10], [1e10, -1e10 - 100]])))
    assert_allclose(ev.solve(m)["mean_n"], 1 / (1 + 1 + 51), rtol=1e-7, atol=0)  # it is in each phase half the time


def test_a_truncation_reaches_a_threshold_of_reals():
    m = ev.Model("queue")
    n = m.variable("n", 0, math.inf)
    m.event("arrive", {n: n + 1}, True, 1)
    m.event("serve", {n: n - 1}, n > 0, 2)
    m.measure("far", 0.1 * n + 0.05 > 20)
    assert_allclose(ev.solve(m, solver="gth", atol=0)["far"], 0.5**200, rtol=1e-9, atol=0)
    assert "(n=3)" in ev.solve(m.with_measures({"tie": 0.1 * n > 0.3})).notes[0]


@pytest.mark.parametrize(
    ("formula", "right"),
    [
        (lambda n, p: (p + 2) % 1 + n, 1.5),
        (lambda n, p: ev.where(p + 1 < 2, n, 0) + ev.floor(3 * p), 3),
        (lambda n, p: ev.std(ev.where(n > 0, p, 1)), 0),
        (lambda n, p: (n + 1000 - 1000 * p) ** 4, 24.5),
        (lambda n, p: ev.std(1e9 * p + n), math.sqrt(1.25)),
    ],
)
def test_a_parameter_at_a_special_value_costs_no_accuracy(formula, right):
    m, n, p = uniform()
    assert_allclose(ev.solve(m.with_measures({"f": formula(n, p)}))["f"], right, rtol=1e-14, atol=0)


def test_an_event_that_sees_one_state_sees_no_spread():
    m, n, _ = uniform()
    m.event("look", {}, n == 3, 0.7)
    seen = ev.solve(m).seen_by("look")
    assert_allclose([seen["mean_n"], seen["std_n"]], [3, 0], rtol=1e-14, atol=1e-14)
    assert seen.error("std_n") <= 1e-12
