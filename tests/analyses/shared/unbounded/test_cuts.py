"""The long run on cuts: values, notes and lumping."""

import math
import re

import numpy as np
import psutil
import pytest
import scipy.optimize
import scipy.sparse.linalg
import scipy.special
from analyses.shared.unbounded.exact_models import (
    INF,
    assert_within_error,
    birth_death,
    birth_death_law,
    geometric,
    moment,
    tandem,
)
from helpers import queue
from numpy.testing import assert_allclose

import evmarkov as ev


def test_rates_that_depend_on_the_level():
    model = birth_death(lambda n: 5, lambda n: n)
    result = ev.solve(model)
    assert_allclose([result["mean"], result["variance"]], 5, rtol=1e-10, atol=0)
    assert "Truncated at n <=" in result.notes[0]
    with pytest.raises(ev.UsageError, match="qbd takes"):
        ev.solve(model, solver="qbd")
    assert_allclose(ev.solve(birth_death(lambda n: 3000, lambda n: n))["mean"], 3000, rtol=1e-9, atol=0)
    times = np.array([0.1, 1, 30])
    assert_allclose(ev.transient(model, times)["mean"], -5 * np.expm1(-times), rtol=1e-9, atol=0)


def test_two_unbounded_queues_in_series():
    m = ev.Model("series")
    a, b = m.variables("n", 0, [INF, INF])
    m.event("arrive", {a: a + 1}, True, 1)
    m.event("pass", {a: a - 1, b: b + 1}, a > 0, 2)
    m.event("leave", {b: b - 1}, b > 0, 1.25)
    result = ev.solve(m)
    for name, exact in (("mean_n1", 1), ("mean_n2", 4), ("std_n2", math.sqrt(20))):
        assert abs(result[name] - exact) <= result.error(name) <= 1e-9 * exact


def test_a_variable_that_its_events_bound():
    m = ev.Model("bounded after all")
    n = m.variable("n", 0, INF)
    m.event("arrive", {n: n + 1}, n < 2, 1)
    m.event("serve", {n: n - 1}, n > 0, 2)
    assert_allclose(ev.solve(m).distribution, [4 / 7, 2 / 7, 1 / 7], rtol=1e-14, atol=0)
    assert ev.solve(queue(INF, 0, 0))["mean"] == ev.solve(queue(INF, 0, 1, initial=7))["mean"] == 0


def test_a_later_mean_gets_a_truncation_of_its_own():
    model = queue(INF, 1, 2)
    result = ev.solve(model, solver="gth")
    found = [result.mean("1.8 ** n"), result.seen_by("arrive").mean("1.8 ** n")]
    assert_allclose(found, 0.5 / (1 - 0.9), rtol=1e-9, atol=0)
    assert result.mean("3.0 ** n") == INF
    with pytest.raises(ev.ModelError, match="entry 3 of a table"):
        ev.solve(model).mean("lookup([1, 2, 3], n)")


def test_a_power_tail_has_only_its_lower_moments():
    """The probabilities are in proportion to (n + 1)^-6."""
    model = birth_death(lambda n: 1, lambda n: ((n + 1) / ev.maximum(n, 1)) ** 6)
    n = model["n"]
    result = ev.solve(model.with_measures({"first": n + 1, "sixth": (n + 1.0) ** 6}))
    assert_within_error(result, {"first": scipy.special.zeta(5) / scipy.special.zeta(6)})
    assert (result["sixth"], result.measures["sixth"].status) == (INF, "infinite")


def assumptions(result):
    return [note for note in result.notes if "assumed" in note]


def test_nothing_is_assumed_where_a_lyapunov_function_is_found():
    result = ev.solve(tandem(1, 4, 3).model())
    assert_within_error(result, {"x": 1 / 3, "y": 1 / 2})
    assert "Truncated at" in result.notes[0]
    assert assumptions(result) == []


def test_the_assumption_is_stated_where_none_is_found():
    """A square root is neither bounded nor a polynomial."""
    result = ev.solve(tandem(1, 4, lambda x, y: ev.sqrt(y)).model())
    assert_within_error(result, {"x": 1 / 3, "y": moment(birth_death_law(lambda n: 1, math.sqrt, 100))})
    (note,) = assumptions(result)
    assert note.startswith("No Lyapunov function was found.")


def test_one_variable_needs_an_assumption_only_for_a_function_that_cannot_be_traced():
    def root(state):
        return float(str(state.n)) ** 0.5

    exact = {"mean": moment(birth_death_law(lambda n: 2, math.sqrt, 200))}
    formula = ev.solve(birth_death(lambda n: 2, ev.sqrt))
    function = ev.solve(birth_death(lambda n: 2, lambda n: root))
    assert_within_error(formula, exact)
    assert_within_error(function, exact)
    assert assumptions(formula) == []
    (note,) = assumptions(function)
    assert note.startswith("The drift was sampled up to n = ")


def states_of_cut(result):
    return int(re.search(r"([\d,]+) states", " ".join(result.notes))[1].replace(",", ""))


def test_interchangeable_queues_are_lumped_before_the_cut():
    """Three independent M/M/1 queues at the load 1/5. Nearly every state has six images."""
    model = ev.Model("side by side")
    queues = model.variables("n", 0, [INF] * 3)
    for n in queues:
        model.event(f"arrive_{n.name}", {n: n + 1}, True, 1)
        model.event(f"serve_{n.name}", {n: n - 1}, n > 0, 5)
    first, second, _ = queues
    model = model.with_measures({"total": sum(queues), "first": first, "product": first * second})
    exact = {"total": 3 / 4, "first": 1 / 4, "product": 1 / 16}

    lumped = ev.solve(model, rtol=1e-6)
    whole = ev.solve(model, rtol=1e-6, symmetry=False)
    assert_within_error(lumped, exact, rtol=1e-6)
    assert_within_error(whole, exact, rtol=1e-6)
    assert lumped.lumped_size == states_of_cut(lumped)
    assert whole.lumped_size is None
    assert_allclose(lumped.marginal("n2")[:4], geometric(0.2)[:4], rtol=1e-6, atol=0)


def test_interchangeable_phases_are_lumped_before_the_cut():
    """Each of 24 sources is on a third of the time. Without lumping, one level alone would have 2^24 states."""
    model = ev.Model("sources")
    n = model.variable("n", 0, INF)
    sources = model.variables("on", 0, [1] * 24)
    for on in sources:
        model.event(f"start_{on.name}", {on: 1}, on == 0, 1)
        model.event(f"stop_{on.name}", {on: 0}, on == 1, 2)
    model.event("arrive", {n: n + 1}, True, sum(sources) / 2)
    model.event("leave", {n: n - 1}, n > 0, n)
    model = model.with_measures({"mean": n, "variance": ev.variance(n)})

    with ev.resources(max_memory=psutil.Process().memory_info().rss + 500e6):
        result = ev.solve(model)
    # The arrival rate has the variance 24 * (2/9) / 4, and forgets at the rate 3.
    assert_within_error(result, {"mean": 4, "variance": 4 + (4 / 3) / (1 + 3)})


def test_a_gate_that_moves_a_whole_queue():
    """A batch waits for a set-up of mean 1, which starts when the gate is empty and somebody is there."""
    model = ev.Model("gated")
    n = model.variable("n", 0, INF)
    gated = model.variable("gated", 0, INF)
    model.event("arrive", {n: n + 1}, True, 0.2)
    model.event("serve", {n: n - 1, gated: gated - 1}, (gated > 0) & (n > 0), 1)
    model.event("open", {gated: n}, (gated == 0) & (n > 0), 1)
    assert_within_error(ev.solve(model.with_measures({"busy": gated > 0})), {"busy": 0.2})


def test_an_event_that_fires_only_beyond_the_cut_still_sees_something():
    model = tandem(1, 2, 2).model()
    model.event("look", {}, model["x"] > 30, 1)
    seen = ev.solve(model, rtol=1e-3).seen_by("look")
    assert_within_error(seen, {"x": 32, "y": 1}, rtol=1e-3)


@pytest.mark.parametrize(("digits", "on"), [(3, 1), (100, 0)])
def test_an_alarm_whose_condition_cannot_be_traced(digits, on):
    model = birth_death(lambda n: 1, lambda n: 1.5)
    alarm = model.variable("alarm", 0, 1)
    model.event("ring", {alarm: 1}, lambda state: len(str(state.n)) >= digits, 1)
    result = ev.solve(model.with_measures({"on": alarm}))
    assert_within_error(result, {"on": on})
    assert on or assumptions(result)
