"""Models that are too large for generated code."""

import naive
import numpy as np
import pytest
from helpers import as_model, graph, random_spec
from numpy.testing import assert_allclose

import evmarkov as ev
from evmarkov.analyses.simulation import stepping
from evmarkov.compiler.kernels.tape import fits_tape
from evmarkov.compiler.states import search, successors


@pytest.fixture
def taped(monkeypatch, without_solve):
    monkeypatch.setattr(stepping, "_LARGEST_GENERATED", 0)
    monkeypatch.setattr(successors, "compiles_quickly", lambda *_: False)
    monkeypatch.setattr(search, "SMALL", 0)


def test_whole_numbers_that_a_float_would_round_stay_off_the_tape():
    x = ev.Model().variable("x", 0, 2**30)
    assert fits_tape(x * 1000 % 7)
    assert not fits_tape(x * x % 7)


def test_search_and_simulation_of_random_models(taped):
    inside = []
    for seed in range(30):
        spec = random_spec(seed, filled=seed % 2 == 0)
        model, (states, rates) = as_model(spec), naive.explore(spec)
        chain = ev.compile(model, storage="sparse")
        order = [states.index(tuple(state)) for state in chain.states.tolist()]
        assert sorted(order) == list(range(len(states)))
        expected = naive.generator(len(states), rates)[np.ix_(order, order)]
        assert_allclose(chain.generator().toarray(), expected, rtol=1e-13, atol=0)
        if seed % 2 == 0:
            limit = naive.limit(len(states), rates, states.index(spec.start))
            run = ev.simulate(model, events=200_000, seed=seed)
            for name, f in spec.measures.items():
                miss = abs(run[name] - float(sum(p * f(state) for p, state in zip(limit, states))))
                assert miss <= 2.5 * run.error(name)
                inside.append(miss <= run.error(name))
    assert np.mean(inside) > 0.8


def test_paths_end_and_faults_are_found(taped):
    run = ev.simulate(graph("0>1 1, 0>2 3"), events=10**5, seed=1)
    assert abs(run["p2"] - 0.75) <= 2 * run.error("p2") < 0.02
    m = ev.Model()
    n = m.variable("n", 0, 3)
    m.event("arrive", {n: n + 1}, True, 1)
    with pytest.raises(ev.ModelError, match=r"'arrive' takes n to 4 from the state \(n=3\)"):
        ev.simulate(m, events=1000)


def test_a_short_stay_beside_a_long_one_keeps_its_digits(taped):
    run = ev.simulate(graph("0>1 1e6, 1>0 1e-6"), events=10_000, seed=0)
    assert_allclose(run["p0"], 1 / (1 + 1e12), rtol=1e-11, atol=0)


@pytest.mark.long
def test_two_thousand_events_on_as_many_variables():
    m = ev.Model("token ring")
    at = m.variables("at", 0, [1] * 2000, [1] + [0] * 1999)
    for k in range(2000):
        m.event(f"pass{k}", {at[k]: 0, at[(k + 1) % 2000]: 1}, at[k] == 1, 1 + k % 2)
    m.measure("slow", sum(at[::2]))
    assert_allclose(ev.solve(m)["slow"], 2 / 3, rtol=1e-12, atol=0)
    assert_allclose(ev.simulate(m, events=10**6, seed=1)["slow"], 2 / 3, rtol=1e-4, atol=0)
