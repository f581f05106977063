"""Every solver on every kind of problem, and the choice among them."""

import naive
import numpy as np
import pytest
import scipy.sparse.linalg
from helpers import SOLVERS, as_model, graph, kitting, long, queue, random_spec, shipped
from numpy.testing import assert_allclose

import evmarkov as ev
from evmarkov.solvers import auto


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_on_random_models(solver):
    for seed in range(40):
        spec = random_spec(seed)
        result = ev.solve(as_model(spec), solver=solver)
        exact = naive.means(spec)
        assert_allclose([result[name] for name in exact], list(map(float, exact.values())), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("seed", [0, long(1), long(2)])
def test_every_solver_on_box_storage(seed):
    spec = random_spec(seed, filled=True, widest=5)
    chain = ev.compile(as_model(spec), storage="box")
    exact = naive.means(spec)
    for solver in SOLVERS:
        result = ev.solve(chain, solver=solver)
        assert_allclose([result[name] for name in exact], list(map(float, exact.values())), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "solver", [*SOLVERS, ev.solvers.Power(jump=True), ev.solvers.GaussSeidel(omega=1.05), ev.solvers.Gmres(restart=5)]
)
def test_every_solver_beyond_the_reach_of_dense_elimination(solver):
    model = kitting(K=4, C=[6, 7, 5, 6], lam=[0.8, 1, 1.2, 1.1], mu=1.5)
    q = ev.compile(model).generator()
    exact = np.append(1, scipy.sparse.linalg.spsolve(q[1:, 1:].T.tocsc(), -q[[0], 1:].toarray()[0]))
    result = ev.solve(model, solver=solver)
    mean = exact @ result.states[:, 0] / exact.sum()
    assert abs(result["mean1"] - mean) <= result.error("mean1") + 1e-12 <= 2e-9 * mean


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("moves", "expected"),
    [
        ("0>1 1, 1>2 2, 2>0 4", [4 / 7, 2 / 7, 1 / 7]),
        ("2>1 1, 1>0 2, 0>2 4", [1 / 7, 2 / 7, 4 / 7]),
        ("0>1 1, 0>2 3, 2>3 2, 3>2 1", [0, 1 / 4, 1 / 4, 1 / 2]),
        ("0>1 1, 1>2 1, 1>0 1, 1>0 1, 2>1 1, 2>1 1", [4 / 7, 2 / 7, 1 / 7]),
    ],
)
def test_cycles_classes_and_parallel_events(solver, moves, expected):
    assert_allclose(ev.solve(graph(moves), solver=solver).distribution, expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("moves", "expected"),
    [
        ("0>1 1, 1>0 1, 1>2 3e-17, 2>1 1e-17", [1 / 5, 1 / 5, 3 / 5]),
        ("0>1 1, 1>0 1, 2>3 1, 3>2 1, 1>2 1e-9, 2>1 3e-9", [3 / 8, 3 / 8, 1 / 8, 1 / 8]),
    ],
)
def test_nearly_decomposable_chains_are_right_or_refused(solver, moves, expected):
    try:
        result = ev.solve(graph(moves), solver=solver)
    except ev.AccuracyError:
        assert solver not in ("auto", "gth")
    else:
        assert_allclose(result.distribution, expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize("slow", [1e-7, 1e-13, 1e-18])
@pytest.mark.parametrize("solver", ["auto", "bicgstab", "gauss-seidel"])
def test_a_slow_mode_cannot_hide_in_a_large_chain(solver, slow):
    model = kitting(K=4, C=6, lam=[1, 1.1, 1.2, 1.3])
    mode = model.variable("mode", 0, 1)
    model.event("on", {mode: 1}, mode == 0, slow)
    model.event("off", {mode: 0}, mode == 1, 3 * slow)
    try:
        result = ev.solve(model.with_measures({"on": mode}), solver=solver)
    except ev.AccuracyError:
        assert solver != "auto"
    else:
        assert_allclose(result["on"], 1 / 4, rtol=1e-9, atol=0)


@pytest.mark.parametrize("solver", ["auto", "direct"])
@pytest.mark.parametrize("top", [400, 4000])
def test_no_overflow_at_either_end(solver, top):
    assert_allclose(ev.solve(queue(top, 10, 1), solver=solver).distribution[-1], 0.9, rtol=1e-12, atol=0)
    assert_allclose(ev.solve(queue(top, 1, 10), solver=solver).distribution[0], 0.9, rtol=1e-12, atol=0)


def test_auto_moves_on_from_a_stall_and_says_so(monkeypatch):
    monkeypatch.setattr(auto, "BiCGStab", lambda: ev.solvers.BiCGStab(max_sweeps=10))
    result = ev.solve(shipped("kanban", cards=2))
    assert result.solver != "bicgstab"
    assert "bicgstab stalled" in result.notes[0]
    assert_allclose(result["throughput"], 0.173871706177848, rtol=1e-9, atol=0)
