"""What newcomers write, and what tracing could take for something else."""

import math
import pickle
import random

import numpy as np
import pytest
from helpers import cli, queue
from numpy.testing import assert_allclose

import evmarkov as ev

GENERATOR = np.random.default_rng(0)


def line(top=200):
    m = ev.Model("line")
    n = m.variable("n", 0, top)
    m.event("arrive", {n: n + 1}, n < top, 1)
    return m, n


@pytest.mark.parametrize(
    ("function", "rate"),
    [
        (lambda s: {"n": max(0, s.n - random.randint(1, 3))}, 2),
        (lambda s: {"n": 0} if random.random() < 0.01 else {}, 2),
        (lambda s: {"n": 0} if GENERATOR.uniform() < 0.01 else {}, 2),
        ({"n": 0}, lambda s, draw=random.expovariate: draw(2)),
        ({"n": 0}, lambda s, calls=iter(range(10**6)): 1 + next(calls)),  # noqa: B008
    ],
)
def test_a_function_that_draws_is_refused(function, rate):
    m, n = line()
    with pytest.raises(ev.ModelError, match="may not draw random numbers"):
        m.event("serve", function, n > 0, rate)


def matching(s):
    match s.n:
        case int(k) if k == 37:
            return 0.01
    return 1


def catching(s):
    try:
        return 1 + 0 / (s.n - 37)
    except ZeroDivisionError:
        return 0.01


@pytest.mark.parametrize(
    "rate",
    [
        matching,
        catching,
        lambda s: 0.01 if isinstance(s.n, int) and s.n == 37 else 1,
        lambda s: 0.01 if type(s.n) is int and s.n == 37 else 1,
        lambda s: 0.01 if (s.n == 37) is True else 1,
        lambda s: {(37, 1): 0.01}.get((s.n, 1), 1),
        lambda s: 0.01 if s.n == 37 else 1 + 0 * random.Random(1).random(),
    ],
)
def test_a_branch_for_one_state_is_not_lost(rate):
    m, n = line()
    m.event("serve", {n: n - 1}, n > 0, rate)
    weights = np.where(np.arange(201) < 37, 1, 100)
    assert_allclose(ev.solve(m)["mean_n"], weights @ np.arange(201) / weights.sum(), rtol=1e-12, atol=0)


def test_a_type_test_on_something_else_is_still_traced():
    m, n = line()
    speeds = [2]
    m.event("serve", {n: n - 1}, n > 0, lambda s: speeds[0] if isinstance(speeds, list) else speeds)
    assert "event serve" not in ev.inspect(m).findings


@pytest.mark.parametrize(
    ("parts", "cure"),
    [
        (lambda n: ({n: n - 1}, 2, n > 0), "The order is"),
        (lambda n: ([(0.5, {n: n - 1}), (0.5, {})], n > 0, 2), "ev.choice"),
        (lambda n: ({n: n - 1}, n > 0, n * ev.service(ev.erlang(2, 1))), "each server"),
        (lambda n: ({n: n - 1}, n > 0, ev.service(0.5)), "fixed time"),
        (lambda n: ({n: n - 1}, n > 0, math.inf), "at once"),
    ],
)
def test_the_cure_is_named(parts, cure):
    m, n = line()
    with pytest.raises(ev.ModelError, match=cure):
        m.event("serve", *parts(n))
        ev.solve(m)


def test_words_as_settings(tmp_path):
    (file := tmp_path / "switch.py").write_text(
        "import evmarkov as ev\n"
        "def build(fast=False, policy='a'):\n"
        "    m = ev.Model()\n"
        "    m.variable('n', 0, 9, initial=1 * fast + 2 * (policy == 'b'))\n"
        "    return m\n"
    )
    ran = cli("sweep", file, "--over", "policy=a,b", "--over", "fast=no,on", "--json")
    assert [point["measures"]["mean_n"]["value"] for point in ran.json["points"]] == [0, 1, 2, 3]
    for flags, cure in [
        (["solve", file, "--set", "fast=slow"], "true or false"),
        (["solve", file, "--measure", "n>3"], '"p=n>3"'),
        (["sweep", file, "--over", "fast=0:1:1"], "not a step"),
    ]:
        ran = cli(*flags)
        assert (ran.status, cure in ran.err) == (2, True)


def test_a_condition_by_the_name_of_its_measure():
    model = queue(2, 1, 2)
    model.measure("full", model["n"] == 2)
    assert_allclose(ev.passage(model, until="full").mean, 4, rtol=1e-14, atol=0)


def test_an_embedded_chain_has_no_parameters():
    model = queue(4, 1, 2)
    for chain in (ev.compile(model).embed(model["n"] > 0), ev.compile(model).jump_chain()):
        with pytest.raises(ev.UsageError, match="fixed matrix"):
            ev.sweep(chain, {"mu": [1]})
        with pytest.raises(ev.UsageError, match="fixed matrix"):
            ev.solve(chain, sensitivity=True)
        assert not ev.inspect(chain).splittings


def test_a_result_crosses_to_another_process():
    result = pickle.loads(pickle.dumps(ev.solve(queue(math.inf, 1, 2), solver="gth")))
    assert_allclose(result.mean("n * n"), 3, rtol=1e-9, atol=0)


def test_a_transient_from_the_long_run_stays_there():
    m, n = line(3)
    m.event("serve", {n: n - 1}, n > 0, ev.service(ev.erlang(3, 0.5)))
    with pytest.raises(ev.UsageError, match="phases=True"):
        ev.transient(m, [1], initial=ev.solve(m).distribution)
    solved = ev.solve(m, phases=True)
    assert_allclose(ev.transient(m, [1], initial=solved.distribution)["mean_n"], solved["mean_n"], rtol=1e-9, atol=0)
