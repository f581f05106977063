import math

import numpy as np
import pytest
from helpers import graph, kitting, long, queue, shipped
from numpy.testing import assert_allclose

import evmarkov as ev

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
    long(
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
        )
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


def test_an_impossible_tolerance_raises_with_the_best_result():
    with pytest.raises(ev.AccuracyError, match="Loosen rtol") as caught:
        ev.solve(queue(2, 1, 2), rtol=1e-30, atol=0)
    assert_allclose(caught.value.result["mean"], 4 / 7, rtol=1e-14, atol=0)
