"""Solvers that users write."""

import copy
import gc
import pickle
import types
import weakref

import attrs
import numpy as np
import pytest
import scipy.sparse.linalg
from helpers import kitting, queue, shipped
from numpy.testing import assert_allclose

import evmarkov as ev


class Mine:
    name = "mine"

    def __init__(self, answer):
        self.solve = answer

    def refusal(self, chain):
        return "too many states" if chain.size > 3000 else None


def by_lu(problem):
    return scipy.sparse.linalg.spsolve(*problem.pinned())


@pytest.mark.parametrize("settings", [{"K": 2, "C": 3}, {"K": 4, "C": 6, "lam": [1, 2, 3, 4]}])
def test_a_plug_in_is_used_but_not_believed(settings):
    model = kitting(**settings)
    result = ev.solve(model, solver=Mine(by_lu))
    assert result.solver == "mine"
    assert_allclose(result["mean1"], ev.solve(model)["mean1"], rtol=1e-9, atol=0)
    slightly_off = Mine(lambda problem: by_lu(problem) * np.linspace(1, 1 + 1e-6, problem.chain.size))
    with pytest.raises(ev.AccuracyError, match="misses the tolerance") as caught:
        ev.solve(model, solver=slightly_off)
    assert abs(caught.value.result["mean1"] - result["mean1"]) <= caught.value.result.error("mean1")
    for answer in (lambda p: p.start(), lambda p: p.start() * np.nan, lambda p: np.ones(2), lambda p: 0 * p.start()):
        with pytest.raises(ev.AccuracyError):
            ev.solve(model, solver=Mine(answer))


def test_a_refusal_is_passed_on():
    with pytest.raises(ev.LimitError, match="mine cannot take this chain of 3,072 states: too many states"):
        ev.solve(shipped("polling", n=8), solver=Mine(by_lu))


def test_a_solver_can_be_registered_by_another_package(tmp_path, monkeypatch):
    (tmp_path / "mine-1.dist-info").mkdir()
    (tmp_path / "mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    (tmp_path / "mine-1.dist-info/entry_points.txt").write_text("[evmarkov.solvers]\nlu = evmarkov.solvers:Direct\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert ev.solve(queue(2, 1, 2), solver="lu").solver == "direct"
    with pytest.raises(ev.UsageError, match=r"Did you mean 'gmres'.*lu"):
        ev.solve(queue(2, 1, 2), solver="GMRES")


def test_a_plug_in_is_given_the_users_own_chain():
    chain = ev.compile(queue(2, 1, 2))
    for given in (chain, copy.copy(chain), copy.deepcopy(chain), pickle.loads(pickle.dumps(chain)), chain):
        seen = []
        ev.solve(given, solver=Mine(lambda problem, seen=seen: seen.append(problem.chain) or by_lu(problem)))
        assert seen == [given]


@pytest.mark.parametrize("inner", [ev.solvers.Auto(), ev.solvers.Direct(), ev.solvers.Multilevel()], ids=repr)
def test_the_cache_is_the_plug_ins_alone(inner):
    def delegating(problem):
        x = inner.solve(problem)
        assert problem.cache in ({}, {"methods": "mine"})
        problem.cache["methods"] = "mine"
        return x

    assert_allclose(ev.solve(queue(2, 1, 2), solver=Mine(delegating))["mean"], 4 / 7, rtol=1e-9, atol=0)


@pytest.mark.parametrize("plain", [True, False])
def test_problems_with_one_cache_share_a_factorisation(plain, monkeypatch):
    calls, splu = [], scipy.sparse.linalg.splu
    monkeypatch.setattr(scipy.sparse.linalg, "splu", lambda *args, **options: calls.append(1) or splu(*args, **options))
    chain = ev.compile(queue(5, 1, 2))
    cache = {} if plain else ev.solvers.Problem(chain=chain).cache
    for _ in range(3):
        x = ev.solvers.Direct().solve(ev.solvers.Problem(chain=chain, cache=cache, likely=0))
        assert_allclose(x / x[0], 0.5 ** np.arange(6), rtol=1e-12, atol=0)
    assert (len(calls), cache) == (1, {})


def test_a_cache_that_is_handed_on_does_not_mix_up_chains():
    problem = ev.solvers.Problem(chain=ev.compile(queue(1, 1, 2)))
    other = attrs.evolve(problem, chain=ev.compile(queue(1, 3, 1)))
    ratios = [x[1] / x[0] for x in map(ev.solvers.Gth().solve, (problem, other, problem))]
    assert_allclose(ratios, [0.5, 3, 0.5], rtol=1e-14, atol=0)


def test_what_the_solvers_remember_is_freed_with_the_chain():
    chain, cache = ev.compile(queue(200, 1, 2)), {}
    ev.solvers.Multilevel().solve(ev.solvers.Problem(chain=chain, cache=cache))
    compiled = weakref.ref(chain.compiled)
    del chain
    gc.collect()
    assert compiled() is None


def test_a_problem_is_no_more_than_its_documented_fields():
    fields = attrs.asdict(ev.solvers.Problem(chain=ev.compile(queue(1, 1, 2))), recurse=False)
    assert list(fields) == ["chain", "rhs", "side", "absorbing", "guess", "reduction", "enough", "likely", "cache"]
    x = ev.solvers.Gth().solve(types.SimpleNamespace(**fields))
    assert_allclose(x / x.sum(), [2 / 3, 1 / 3], rtol=1e-14, atol=0)
