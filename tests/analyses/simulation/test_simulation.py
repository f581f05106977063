import math

import numpy as np
import pytest
from helpers import KITTING, cli, graph, kitting, queue, shipped
from numpy.testing import assert_allclose

import evmarkov as ev


@pytest.mark.usefixtures("without_solve")
@pytest.mark.long
def test_intervals_cover_the_exact_values_as_often_as_they_claim():
    model = shipped("bin_repair", N1=4, N2=6)
    model.measure("std1", ev.std(model["x1"]))
    exact = ev.solve(model)
    runs = [ev.simulate(model, events=100_000, seed=seed) for seed in range(300)]
    for name in exact:
        assert 0.91 <= np.mean([abs(run[name] - exact[name]) <= run.error(name) for run in runs]) <= 0.985
    assert sum(bool(run.notes) for run in runs) <= 6
    assert runs[0].measures["mean1"].guarantee == "confidence"


def test_a_seed_gives_the_same_numbers_on_any_number_of_jobs():
    arguments = ["simulate", KITTING, "--set", "K=2", "--events", "3e5", "--seed", "7", "--json"]
    runs = [cli(*arguments, *more).json for more in ([], ["--threads", "1"], ["--jobs", "2"])]
    assert runs[0]["measures"] == runs[1]["measures"] == runs[2]["measures"]
    assert (runs[0]["states"], runs[0]["seed"]) == (None, 7)
    assert cli(*arguments, "--seed", "8").json["measures"] != runs[0]["measures"]


@pytest.mark.long
def test_a_model_with_more_states_than_could_be_listed():
    result = ev.simulate(kitting(K=50, C=100).with_measures(["mean1", "throughput"]), events=5 * 10**6, seed=1)
    assert abs(result["mean1"] - 99) <= 2 * result.error("mean1") < 0.1  # an M/M/1 queue of empty places
    assert abs(result["throughput"] - 0.5) <= 1e-6


def test_a_target_precision():
    result = ev.simulate(queue(20, 1, 1.2), rtol=2e-3, seed=1)
    assert result.error("mean") <= 2e-3 * result["mean"]
    assert result.events > 10**6
    assert abs(result["mean"] - ev.solve(queue(20, 1, 1.2))["mean"]) <= 2 * result.error("mean")
    with pytest.raises(ev.AccuracyError, match="would not mend") as caught:
        ev.simulate(queue(20, 1, 1.2), rtol=1e-9, seed=1)
    assert caught.value.result.events < 10**8


def test_slow_mixing_and_unseen_events_are_pointed_out():
    assert "still correlated" in ev.simulate(queue(3000, 1, 1), events=10**6, seed=1).notes[0]
    model = queue(60, 1, 2)
    model.measure("full", model["n"] == 60)
    result = ev.simulate(model, events=10**5, seed=1)
    assert "full never varied" in result.notes[0]
    assert result["full"] == 0 < result.error("full")


def test_absorbing_states_end_a_path():
    result = ev.simulate(graph("0>1 1, 0>2 3, 2>0 1, 2>3 1"), events=10**6, seed=1)
    assert abs(result["p1"] - 0.4) <= 2 * result.error("p1") < 0.01
    assert (result["p0"], "ended in an absorbing state" in result.notes[0]) == (0, True)
    assert ev.simulate(queue(3, 1, 0), events=1000, seed=1)["mean"] == 3


def test_a_fault_on_the_path_is_reported():
    m = ev.Model("overflow")
    n = m.variable("n", 0, 3)
    m.event("arrive", {n: n + 1}, True, 1)
    with pytest.raises(ev.ModelError, match=r"'arrive' takes n to 4 from the state \(n=3\)"):
        ev.simulate(m, events=1000)


def test_an_untraceable_model_takes_the_same_path():
    def model(rate):
        m = ev.Model("queue")
        n = m.variable("n", 0, 5)
        m.parameter("mu", 2)
        m.event("arrive", {n: n + 1}, n < 5, 1)
        m.event("serve", {n: n - 1}, n > 0, rate)
        return m

    runs = [ev.simulate(model(rate), events=20_000, seed=3) for rate in (lambda s: s.mu, lambda s: math.hypot(s.mu, 0))]
    assert_allclose(runs[0]["mean_n"], runs[1]["mean_n"], rtol=1e-12, atol=0)


@pytest.mark.usefixtures("without_solve")
@pytest.mark.parametrize("period", [9, 13, 50])
def test_streams_do_not_all_measure_the_same_part_of_a_cycle(period):
    m = ev.Model("cycle")
    x = m.variable("x", 0, period - 1)
    m.event("turn", {x: (x + 1) % period}, True, 1)
    runs = [ev.simulate(m, events=10_000, seed=seed) for seed in range(40)]
    assert np.mean([abs(run["mean_x"] - (period - 1) / 2) <= run.error("mean_x") for run in runs]) >= 0.9


def test_a_small_chain_shows_up_a_run_that_has_missed_its_long_run():
    m = ev.Model("thrashing")
    n = m.variable("n", 0, 100)
    m.event("arrive", {n: n + 1}, n < 100, 1)
    m.event("serve", {n: n - 1}, n > 0, ev.where(n < 25, 2, 0.5))
    weights = np.cumprod([1] + [0.5] * 24 + [2] * 76)
    result = ev.simulate(m, events=10**5, seed=1)
    assert 90 < abs(result["mean_n"] - weights @ np.arange(101) / weights.sum()) <= result.error("mean_n")
    assert "has not shown the long run of mean_n" in result.notes[-1]
    with pytest.raises(ev.AccuracyError):
        ev.simulate(m, events=10**5, rtol=0.1, seed=1)


@pytest.mark.usefixtures("without_solve")
def test_a_rare_event_that_is_never_seen_makes_no_measure_infinite():
    m = queue(30, 1, 2)
    m.measure("time", 1 / ev.mean(m["n"] == 30))
    assert ev.simulate(m, events=10**4, seed=1).measures["time"].status == "failed"


@pytest.mark.usefixtures("without_solve")
def test_correlated_batches_meet_no_tolerance():
    with pytest.raises(ev.AccuracyError, match="still correlated"):
        ev.simulate(queue(3000, 1, 1), events=10**5, rtol=0.9, seed=1)


@pytest.mark.parametrize("seed", range(3))
def test_a_level_that_an_unbounded_queue_never_reached_is_allowed_for(seed):
    model = queue(math.inf, 1, 2)
    n = model["n"]
    model = model.with_measures({"over": n > 20, "excess": ev.maximum(n - 20, 0)})
    run = ev.simulate(model, events=10**5, seed=seed)
    for name, exact in {"over": 2.0**-21, "excess": 2.0**-20}.items():
        assert abs(run[name] - exact) <= run.error(name) < 1e-4
    assert "over, excess never varied" in run.notes[-1]
