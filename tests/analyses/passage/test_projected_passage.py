"""The distribution of a passage time in unbounded models, which needs none of its moments."""

import json
import math
import pickle

import numpy as np
import pytest
import scipy.special
import scipy.stats
from helpers import cli
from numpy.testing import assert_allclose

import evmarkov as ev
from evmarkov.analyses.passage import analysis

BRANCHING = """
import math, evmarkov as ev
model = ev.Model("branching")
lam = model.parameter("lam", 1)
n = model.variable("n", 0, math.inf, initial=1)
model.event("birth", {n: n + 1}, n > 0, lam * n)
model.event("death", {n: n - 1}, n > 0, 1.0 * n)
"""


def branching(birth_rate):
    names = {}
    exec(BRANCHING.replace('"lam", 1', f'"lam", {birth_rate}'), names)
    return names["model"], names["n"]


def queue(arrival_rate, service_rate, start):
    model = ev.Model("queue")
    n = model.variable("n", 0, math.inf, initial=start)
    model.event("arrive", {n: n + 1}, True, arrival_rate)
    model.event("serve", {n: n - 1}, n > 0, service_rate)
    return model, n


@pytest.fixture
def without_moments(monkeypatch):
    def refuse(question, stopwatch, budget):
        raise ev.LimitError("The equations need too much memory.")

    monkeypatch.setattr(analysis, "passage_moments", refuse)


def test_a_critical_population_without_moments(without_moments, tmp_path):
    model, n = branching(1)
    result = ev.passage(model, until=n == 0, times=[0, 1, 5], quantiles=[0.5, 0.9])
    times = np.array([0, 1, 5])
    assert_allclose(result["cdf"], times / (1 + times), rtol=1e-11, atol=0)
    assert_allclose(result["pdf"], 1 / (1 + times) ** 2, rtol=1e-11, atol=0)
    assert_allclose([result["quantile_0.5"], result["quantile_0.9"]], [1, 9], rtol=1e-9, atol=0)
    for name in ("probability", "mean", "variance"):
        assert (result.measures[name].status, "too much memory" in result.measures[name].reason) == ("failed", True)

    assert_allclose(pickle.loads(pickle.dumps(result)).cdf(3), 0.75, rtol=1e-11, atol=0)
    result.save(tmp_path / "time.json")
    assert ev.load_result(tmp_path / "time.json").measures["mean"].status == "failed"
    with pytest.raises(ev.LimitError, match="Laplace"):
        result.laplace(1)
    with pytest.raises(ev.LimitError, match="too much memory"):
        ev.passage(model, until=n == 0)


@pytest.mark.parametrize(("flags", "status"), [(["--times", "1"], 0), (["--quantiles", "0.5"], 0), ([], 3)])
def test_the_exit_status_without_moments(without_moments, tmp_path, flags, status):
    (tmp_path / "model.py").write_text(BRANCHING)
    ran = cli("passage", tmp_path / "model.py", "--until", "n == 0", "--json", *flags)
    assert ran.status == status
    if status == 0:
        assert json.loads(ran.out)["measures"]["mean"]["status"] == "failed"


def test_a_population_that_may_escape():
    model, n = branching(2)
    result = ev.passage(model, until=n == 0, times=[1, 30], quantiles=[0.25, 0.6])
    growth = np.exp([1, 30])
    assert_allclose(result["cdf"], (growth - 1) / (2 * growth - 1), rtol=1e-9, atol=0)
    assert_allclose(result["quantile_0.25"], math.log(1.5), rtol=1e-9, atol=0)
    assert result["quantile_0.6"] == math.inf


@pytest.mark.parametrize("arrival_rate", [0.5, 1, 2])
def test_the_density_of_a_busy_period(without_moments, arrival_rate):
    model, n = queue(arrival_rate, 1, start=1)
    times = np.array([0.1, 2, 40])
    root = math.sqrt(arrival_rate)
    exact = scipy.special.ive(1, 2 * root * times) * np.exp(-((1 - root) ** 2) * times) / (root * times)
    assert_allclose(ev.passage(model, until=n == 0, times=times, atol=0)["pdf"], exact, rtol=1e-9, atol=0)


def test_a_tiny_cdf_without_atol(without_moments):
    model, n = queue(0, 1, start=80)
    result = ev.passage(model, until=n == 0, times=[1], quantiles=[1e-30], atol=0)
    assert_allclose(result["cdf"], scipy.stats.gamma.cdf([1], 80), rtol=1e-11, atol=0)
    assert_allclose(result["quantile_1e-30"], scipy.stats.gamma.ppf(1e-30, 80), rtol=1e-9, atol=0)


def test_slots(without_moments):
    model = ev.Model("coin", time="discrete")
    n = model.variable("n", 0, math.inf)
    model.event("heads", {n: n + 1}, True, 0.25)
    result = ev.passage(model, until=n == 10, times=[9, 10, 70], quantiles=[0.9])
    slots = scipy.stats.nbinom(10, 0.25, loc=10)
    assert_allclose(result["pdf"], slots.pmf([9, 10, 70]), rtol=1e-11, atol=0)
    assert_allclose(result["cdf"], slots.cdf([9, 10, 70]), rtol=1e-11, atol=0)
    assert result["quantile_0.9"] == slots.ppf(0.9)
