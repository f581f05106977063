import math

import numpy as np
import pytest
from helpers import KITTING, cli, kitting
from numpy.testing import assert_allclose

import evmarkov as ev


def assert_same(first, second, rtol=1e-10):
    assert_allclose([first[name] for name in first], [second[name] for name in first], rtol=rtol, atol=1e-13)


@pytest.mark.parametrize(
    ("size", "capacity", "mean", "throughput"),
    [(10, 10, 6.32561284465, 0.844097441366), (20, 5, 3.59383241912, 0.660846262738)],
)
def test_many_buffers(size, capacity, mean, throughput):
    result = ev.solve(kitting(K=size, C=capacity, mu=1.5))
    assert (result.size, result.lumped_size) == ((capacity + 1) ** size, math.comb(size + capacity, size))
    assert_allclose([result["mean1"], result["throughput"]], [mean, throughput], rtol=1e-9, atol=0)
    assert_allclose(result.marginal("x3") @ np.arange(capacity + 1), mean, rtol=1e-9, atol=0)
    with pytest.raises(ev.LimitError, match="Use `marginal`"):
        _ = result.states


def test_groups_and_everything_read_from_a_result():
    model = kitting(K=5, C=[2, 3, 2, 3, 2], lam=[1, 1, 1, 1, 2], mu=1.5)
    x1, x2, x3 = (model[f"x{k}"] for k in (1, 2, 3))
    model.measure("odd", ev.variance(x1 * x2 - x3) + ev.throughput("arrive2") + ev.mean(x1 > x3))
    lumped, full = ev.solve(model), ev.solve(model, symmetry=False)
    assert (lumped.size, lumped.lumped_size, full.lumped_size) == (432, 6 * 10 * 3, None)
    assert lumped.states.tolist() == full.states.tolist()
    for a, b in ((lumped, full), (lumped.seen_by("arrive1"), full.seen_by("arrive1"))):
        assert_same(a, b)
        assert_allclose(a.distribution, b.distribution, rtol=1e-11, atol=0)
        assert_allclose(
            [*a.marginal("x1"), *a.marginal("x3"), a.mean(x1 * x3)],
            [*b.marginal("x1"), *b.marginal("x3"), b.mean(x1 * x3)],
            rtol=1e-11,
            atol=0,
        )


def test_series_and_sweeps_lump_only_what_their_parameter_allows():
    model = kitting(K=3, C=3, mu=1.5).with_measures(["mean1", "mean2", "std3"])
    for parameter, classes in (("mu", 20), ("lam1", 40)):
        series = [ev.series(model, parameter, center=1, order=6, symmetry=flag) for flag in (True, False)]
        sweeps = [ev.sweep(model, {parameter: np.linspace(1, 2, 12)}, symmetry=flag) for flag in (True, False)]
        assert series[0].lumped_size == sweeps[0].lumped_size == classes
        assert_same(*series, rtol=1e-9)
        assert_same(*sweeps, rtol=2e-9)


def test_a_series_on_more_states_than_a_window_could_hold():
    series = ev.series(kitting(K=10, C=6).with_measures(["mean1"]), "mu", order=40)
    assert series.lumped_size == 8008
    assert_allclose(series(0.3)["mean1"], ev.solve(kitting(K=10, C=6, mu=0.3))["mean1"], rtol=1e-9, atol=0)


def test_a_start_that_breaks_the_symmetry():
    model = kitting(K=3, C=4)
    lumped, full = (ev.transient(model, [1], initial={"x1": 3}, symmetry=flag) for flag in (True, False))
    assert lumped.lumped_size == 5 * 15
    assert_same(lumped, full)


def test_an_event_or_a_fault_that_breaks_it():
    model = kitting(K=3, C=3)
    model.event(
        "move", {model["x1"]: model["x1"] - 1, model["x2"]: model["x2"] + 1}, (model["x1"] > 0) & (model["x2"] < 3), 1
    )
    assert ev.solve(model).lumped_size is None
    model = kitting(K=2, C=3)
    model.measure("bad", 1 / (model["x1"] - model["x2"] - 1))
    with pytest.raises(ev.ModelError, match="divides by zero"):
        ev.solve(model)


def test_join_the_shortest_queue():
    m = ev.Model("shortest queue")
    queues = m.variables("n", 0, [4] * 3)
    least = ev.minimum(queues)
    for k, n in enumerate(queues):
        m.event(f"join{k}", {n: n + 1}, (n == least) & (n < 4), 2 / sum(other == least for other in queues))
        m.event(f"serve{k}", lambda s, name=n.name: {name: s[name] - 1}, n > 0, 1)
    assert ev.solve(m).lumped_size == 35
    assert_same(ev.solve(m), ev.solve(m, symmetry=False))


def test_on_the_command_line():
    lumped, full = (cli("solve", KITTING, "--set", "K=3", "--json", *flag).json for flag in ([], ["--no-symmetry"]))
    assert (lumped["states"], lumped["lumped_states"], full["states"], "lumped_states" in full) == (
        1331,
        286,
        1331,
        False,
    )
