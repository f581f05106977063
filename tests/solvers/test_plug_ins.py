"""Solvers that users write."""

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
