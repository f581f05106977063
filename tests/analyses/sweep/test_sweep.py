import math
import threading

import naive
import numpy as np
import pytest
from helpers import as_model, kitting, queue, random_spec, shipped
from numpy.testing import assert_allclose

import evmarkov as ev


def finite_queue_mean(top, load):
    weights = np.power.outer(load / (1 + load), np.arange(top + 1)) * np.power.outer(
        1 / (1 + load), np.arange(top, -1, -1)
    )
    return weights @ np.arange(top + 1) / weights.sum(axis=-1)


def test_the_whole_kitting_curve_from_few_solves():
    values = np.linspace(0, 10, 201)
    sweep = ev.sweep(kitting(), {"mu": values})
    assert sweep.solves <= 35
    assert not sweep.failed
    known = [0, 10, 30, 45, 100, 200]
    assert_allclose(
        sweep["mean1"][known],
        [10, 9.01163840338, 5.48425671872, 5.12798802299, 4.90398707651, 4.8401218255],
        rtol=1e-9,
        atol=0,
    )
    assert_allclose(
        sweep["std1"][known],
        [0, 1.38168309432, 3.22411192583, 3.36476884988, 3.4737817831, 3.50809598691],
        rtol=1e-9,
        atol=0,
    )
    assert_allclose(sweep["throughput"], 1 - sweep["blocking1"], rtol=1e-9, atol=1e-12)


def test_a_sharp_step_is_found():
    loads = np.linspace(0.02, 4, 400)
    sweep = ev.sweep(queue(300, 1, 1), {"lam": loads})
    assert sweep.solves < 100
    assert_allclose(sweep["mean"], finite_queue_mean(300, loads), rtol=1e-9, atol=0)


@pytest.mark.long
@pytest.mark.parametrize("rtol", [1e-9, 1e-4])
def test_swept_values_on_random_models_are_honest(rtol):
    values, interpolated = np.linspace(0, 6, 49), 0
    for seed in range(30):
        model = as_model(random_spec(seed, filled=seed % 3 > 0, widest=7, decades=3))
        sweep, chain = ev.sweep(model, {"p": values}, rtol=rtol), ev.compile(model)
        solved = [ev.solve(chain.with_parameters(p=value)) for value in values[::2]]
        interpolated += len(values) - sweep.solves
        for name in sweep:
            exact, slack = np.array([[result[name], result.error(name)] for result in solved]).T
            allowed = np.minimum(1e-12 + rtol * abs(exact), 10 * sweep.error(name)[::2] + slack)
            assert np.all(abs(sweep[name][::2] - exact) <= allowed), (seed, name)
    assert interpolated > 900


def test_a_kink_and_a_jump():
    m = ev.Model("kink")
    n, p = m.variable("n", 0, 1), m.parameter("p", 1)
    m.event("on", {n: 1}, n == 0, abs(p - 1))
    m.event("off", {n: 0}, n == 1, (p - 1) ** 2)
    values = np.linspace(0, 2, 41)
    assert_allclose(
        ev.sweep(m, {"p": values})["mean_n"], np.where(values == 1, 0, 1 / (1 + abs(values - 1))), rtol=1e-9, atol=0
    )


def test_a_grid_over_structure_and_parameters_keeps_earlier_settings():
    model = kitting(K=2, mu=9).with_parameters(lam=2).with_measures(["mean1"])
    values = np.linspace(0.5, 3, 11)
    sweep = ev.sweep(model, {"C": [2, [3, 1]], "mu": values, "K": np.array([2.0])})
    assert sweep["mean1"].shape == (2, 11, 1)
    for row, capacity in zip(sweep["mean1"], [2, [3, 1]]):
        assert_allclose(
            row[:, 0], [ev.solve(kitting(K=2, C=capacity, lam=2, mu=mu))["mean1"] for mu in values], rtol=1e-9, atol=0
        )


def test_measures_that_exist_only_at_some_points():
    sweep = ev.sweep(kitting(C=2), {"K": [1, 2], "lam": [1, 2]})
    assert np.isnan(sweep["mean2"]).tolist() == [[True, True], [False, False]]
    assert not sweep.failed


def test_an_extended_model_is_not_rebuilt_without_its_extension():
    model = kitting(K=2, C=2)
    model.event("scrap", {model["x1"]: 0}, True, 1)
    with pytest.raises(ev.UsageError, match="extended after loading"):
        ev.sweep(model, {"C": [2, 3]})


def test_a_failed_point_leaves_the_others_standing():
    values = np.linspace(-1, 2, 13)
    sweep = ev.sweep(shipped("bin_repair"), {"mu": values})
    assert sweep.failed
    assert np.isnan(sweep["mean1"]).tolist() == (values < 0).tolist()
    assert "rate `mu` is -1" in sweep.points[0].measures["mean1"].reason
    assert sweep["shelf_time1"][4] == math.inf
    assert_allclose(sweep["mean1"][10], 3.61308004197, rtol=1e-9, atol=0)
    assert np.isnan(ev.sweep(kitting(C=2), {"K": [0, 1]})["mean1"]).tolist() == [True, False]
    with pytest.raises(ev.ModelError, match="rate"):
        ev.sweep(shipped("bin_repair"), {"mu": [-1, -2]})


def test_an_interrupt_keeps_the_finished_points():
    count = threading.Semaphore(3)

    def interrupt(task, fraction):
        if task.startswith("sweeping") and not count.acquire(blocking=False):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught, ev.resources(progress=interrupt):
        ev.sweep(queue(3, 1, 1), {"lam": [1, 2, 3, 4, 5]})
    assert_allclose(
        caught.value.result["mean"], [*finite_queue_mean(3, np.array([1, 2, 3])), np.nan, np.nan], rtol=1e-12, atol=0
    )


def test_sensitivities_against_closed_forms():
    m = queue(1, 2, 3)
    m.measure("flow", ev.throughput("serve"))
    m.measure("std", ev.std(m["n"]))
    m.measure("time", ev.mean(m["n"]) / ev.throughput("serve"))
    result = ev.solve(m, sensitivity=True)
    root = math.sqrt(6)
    expected = {
        "mean": (3 / 25, -2 / 25),
        "flow": (9 / 25, 4 / 25),
        "std": (root / 100, -root / 150),
        "time": (0, -1 / 9),
    }
    for name, slopes in expected.items():
        assert_allclose([result.derivative(name, p) for p in ("lam", "mu")], slopes, rtol=1e-12, atol=1e-15)


def test_sensitivities_against_fractions_and_on_a_large_chain():
    for seed in range(10):
        spec = random_spec(seed, filled=True, widest=2)
        result = ev.solve(as_model(spec), sensitivity=True)
        for name, (_, slope) in naive.series(spec, spec.parameter, 1).items():
            assert abs(result.derivative(name, "p") - slope) <= result.sensitivities[name]["p"].error <= 1e-9
    result = ev.solve(kitting(K=4, C=8, mu=1.5), sensitivity=True)
    values = kitting(K=4, mu=1.5).parameter_values
    for name, degree in (("mean1", 0), ("throughput", 1)):  # scaling all rates only changes the unit of time
        scaled = sum(value * result.derivative(name, parameter) for parameter, value in values.items())
        assert_allclose(scaled, degree * result[name], rtol=1e-8, atol=1e-8)
    assert result.derivative("mean1", "lam1") > 0 > result.derivative("mean1", "lam2")


def test_a_line_is_cut_where_memory_is_short(monkeypatch):
    monkeypatch.setattr("evmarkov.analyses.sweep.fit.available_memory", lambda: (0, "a test"))
    loads = np.linspace(0.1, 2, 30)
    sweep = ev.sweep(queue(10, 1, 1), {"lam": loads})
    assert sweep.solves == 30
    assert_allclose(sweep["mean"], finite_queue_mean(10, loads), rtol=1e-12, atol=0)
