import math

import naive
import numpy as np
import psutil
import pytest
import scipy.sparse.linalg
from helpers import SOLVERS, as_model, graph, kitting, queue, random_spec, shipped
from numpy.testing import assert_allclose

import evmarkov as ev
from evmarkov.solvers import auto

KITTING_ROWS = [
    (3, 5, [0.8, 1, 1.2], 1.5, 1.48893912274, 1.54916671281, 0.0597542086213, 0.498535577931, 0.752196633103),
    (5, 10, 1, 0.5, 9.01163840338, 1.38168309432, 0.501031249354, 0.0020624987081, 0.498968750646),
    (5, 10, 1, 1.5, 5.48425671872, 3.22411192583, 0.118271759197, 0.412181172798, 0.881728240803),
    (5, 10, 1, 2.25, 5.12798802299, 3.36476884988, 0.108449696772, 0.603755420787, 0.891550303228),
    (5, 10, 1, 5, 4.90398707651, 3.4737817831, 0.103686620601, 0.82073732412, 0.896313379399),
    (5, 10, 1, 10, 4.8401218255, 3.50809598691, 0.102477722072, 0.910247772207, 0.897522277928),
    (5, 10, [0.8, 1, 1, 1, 1], 0.5, 8.40578958558, 1.92324813853, 0.377914162991, 0.00466266078487, 0.497668669608),
    (5, 15, 1, 1.5, 7.89860344808, 4.83078225361, 0.0779864777808, 0.385324318521, 0.922013522219),
    (5, 15, 1, 2.25, 7.45974324827, 5.02902324209, 0.0730177069844, 0.588007869771, 0.926982293016),
    (6, 10, [1, 1, 1, 2, 2, 2], 1.5, 4.64775432542, 3.30854288731, 0.0871128351649, 0.391408556777, 0.912887164835),
    (
        5,
        15,
        [0.8, 0.9, 1, 1.1, 1.2],
        1.5,
        2.04671658879,
        2.95946639682,
        0.00499203705871,
        0.469329086431,
        0.796006370353,
    ),
    (2, 300, 1, 1.5, 76.6165780094, 96.3621769345, 0.00167504187605, 0.334450027917, 0.998324958124),
    (3, 60, 1, 1.5, 22.7560079448, 20.1372362243, 0.0132130511689, 0.342142034113, 0.986786948831),
]


@pytest.mark.parametrize("row", KITTING_ROWS, ids=lambda row: str(row[:4]))
def test_kitting(row):
    result = ev.solve(kitting(K=row[0], C=row[1], lam=row[2], mu=row[3]))
    assert result.size == (row[1] + 1) ** row[0]
    found = [result[name] for name in ("mean1", "std1", "blocking1", "starved", "throughput")]
    assert_allclose(found, row[4:], rtol=1e-9, atol=0)
    assert all(result.error(name) <= 1e-12 + 1e-9 * result[name] for name in result)


@pytest.mark.parametrize(
    ("name", "settings", "states", "values"),
    [
        ("bin_repair", {}, 231, {"mean1": 3.61308004197, "mean2": 7.85125423374, "repairs": 0.953612360884}),
        ("tandem", {"c": 5}, 66, {"jobs": 5.679249959967679}),
        ("tandem", {"c": 31}, 2016, {"jobs": 31.81500388515128}),
        ("kanban", {"cards": 1}, 160, {"throughput": 0.0925846346333826}),
        ("kanban", {"cards": 2}, 4600, {"throughput": 0.173871706177848}),
        ("polling", {"n": 3}, 36, {"waiting1": 0.1308020365834841}),
        ("polling", {"n": 8}, 3072, {"waiting1": 0.14378276964032002}),
    ],
)
def test_published_models(name, settings, states, values):
    result = ev.solve(shipped(name, **settings))
    assert result.size == states
    assert_allclose([result[measure] for measure in values], list(values.values()), rtol=1e-10, atol=0)


def test_the_distribution_and_what_follows_from_it():
    model = kitting(K=2, C=1, lam=[1, 2], mu=3)
    result = ev.solve(model)
    assert result.states.tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]
    assert_allclose(result.distribution, [2 / 9, 4 / 9, 1 / 9, 2 / 9], rtol=1e-14, atol=0)
    assert_allclose(result.marginal("x2"), [1 / 3, 2 / 3], rtol=1e-14, atol=0)
    assert_allclose(result.mean(model["x1"] * model["x2"]), 2 / 9, rtol=1e-14, atol=0)
    assert_allclose(result.mean(lambda s: s.x1 or s.x2), 7 / 9, rtol=1e-14, atol=0)


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_on_random_models(solver):
    for seed in range(40):
        spec = random_spec(seed)
        result, exact = ev.solve(as_model(spec), solver=solver), naive.means(spec)
        assert_allclose([result[name] for name in exact], list(map(float, exact.values())), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_every_solver_on_box_storage(seed):
    spec = random_spec(seed, filled=True, widest=5)
    chain, exact = ev.compile(as_model(spec), storage="box"), naive.means(spec)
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


def test_tiny_probabilities_are_right():
    assert_allclose(ev.solve(queue(40, 1, 10)).distribution[40], 9e-41, rtol=1e-12, atol=0)


@pytest.mark.parametrize("solver", ["auto", "direct"])
@pytest.mark.parametrize("top", [400, 4000])
def test_no_overflow_at_either_end(solver, top):
    assert_allclose(ev.solve(queue(top, 10, 1), solver=solver).distribution[-1], 0.9, rtol=1e-12, atol=0)
    assert_allclose(ev.solve(queue(top, 1, 10), solver=solver).distribution[0], 0.9, rtol=1e-12, atol=0)


@pytest.mark.parametrize("top", [900, 3000])
def test_two_wells_with_a_valley_below_the_smallest_float(top):
    m = ev.Model("wells")
    n = m.variable("n", 0, top)
    m.event("up", {n: n + 1}, n < top, ev.where(2 * n < top, 1, 10))
    m.event("down", {n: n - 1}, n > 0, ev.where(2 * n > top, 1, 10))
    assert_allclose(ev.solve(m).distribution[[0, -1]], 0.45, rtol=1e-11, atol=0)


def test_a_long_queue_takes_little_memory():
    with ev.resources(max_memory=psutil.Process().memory_info().rss + 7e8):
        assert_allclose(ev.solve(queue(199_999, 1, 2))["mean"], 1, rtol=1e-12, atol=0)


def test_a_steep_grid_is_eliminated_without_underflow():
    m = ev.Model("two queues")
    for x, (up, down) in zip(m.variables("x", 0, [200, 200]), ((1, 1e4), (1e4, 1))):
        m.event(f"up {x}", {x: x + 1}, x < 200, up)
        m.event(f"down {x}", {x: x - 1}, x > 0, down)
    result = ev.solve(m, solver="gth")
    assert_allclose(result.marginal("x1")[:60], 0.9999 * 1e-4 ** np.arange(60), rtol=1e-12, atol=0)
    assert_allclose(result["std_x2"], 1e-2 / 0.9999, rtol=1e-12, atol=0)


def test_a_bare_matrix_in_any_order():
    q = ev.compile(kitting(K=2, C=70, mu=1.5)).generator()
    order = np.random.default_rng(0).permutation(q.shape[0])
    shuffled = ev.solve(ev.Chain.from_generator(q[order][:, order]))
    assert_allclose(shuffled.distribution, ev.solve(kitting(K=2, C=70, mu=1.5)).distribution[order], rtol=1e-11, atol=0)


def test_several_closed_classes_are_reported_and_the_start_matters():
    model = graph("0>1 1, 0>2 3, 2>3 2, 3>2 1")
    assert "2 closed classes" in ev.solve(model).notes[0]
    assert_allclose(ev.solve(model, initial={"s": 3})["p3"], 2 / 3, rtol=1e-14, atol=0)
    mixed = [(0.5, {"s": 1}), (0.5, {"s": 0})]
    for subject, initial in ((model, mixed), (ev.compile(model), mixed), (model, [0.5, 0.5, 0, 0])):
        assert_allclose(ev.solve(subject, initial=initial)["p1"], 5 / 8, rtol=1e-14, atol=0)


def test_a_zero_rate_is_no_edge():
    result = ev.solve(queue(1, 2, 0))
    assert result.distribution.tolist() == [0, 1]
    assert "the absorbing state (n=1)" in result.notes[0]


def test_one_state_and_no_event():
    m = ev.Model("still")
    m.variable("y", 2, 5, 3)
    result = ev.solve(m)
    assert (result["mean_y"], result["std_y"], result.size) == (3, 0, 1)
    assert "the absorbing state (y=3)" in result.notes[0]


def test_a_ratio_over_zero_fails_nothing_else():
    model = shipped("bin_repair", mu=0)
    model.measure("share", ev.throughput("repair") / ev.throughput("replenish1"))
    result = ev.solve(model)
    assert (result["mean1"], result["shelf_time1"]) == (10, math.inf)
    assert [result.measures[name].status for name in ("shelf_time1", "share")] == ["infinite", "undefined"]


def test_a_small_variance_of_a_large_number():
    m = ev.Model("offset")
    x = m.variable("x", 10**9, 10**9 + 1)
    m.event("up", {x: x + 1}, x < x.high, 1e-12)
    m.event("down", {x: x - 1}, x > x.low, 1)
    assert_allclose(ev.solve(m)["std_x"], 1e-6, rtol=1e-10, atol=0)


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


def test_auto_moves_on_from_a_stall_and_says_so(monkeypatch):
    monkeypatch.setattr(auto, "BiCGStab", lambda: ev.solvers.BiCGStab(max_sweeps=10))
    result = ev.solve(shipped("kanban", cards=2))
    assert result.solver != "bicgstab"
    assert "bicgstab stalled" in result.notes[0]
    assert_allclose(result["throughput"], 0.173871706177848, rtol=1e-9, atol=0)


def test_an_impossible_tolerance_raises_with_the_best_result():
    with pytest.raises(ev.AccuracyError, match="Loosen rtol") as caught:
        ev.solve(queue(2, 1, 2), rtol=1e-30, atol=0)
    assert_allclose(caught.value.result["mean"], 4 / 7, rtol=1e-14, atol=0)
