"""One unbounded variable whose levels repeat: `qbd`, and the cuts that other solvers take."""

import math
import random

import numpy as np
import pytest
from analyses.shared.unbounded.exact_models import (
    INF,
    Walk,
    assert_within_error,
    birth_death,
    birth_death_law,
    moment,
    variance,
)
from helpers import MODELS, cli, long, queue, shipped
from numpy.testing import assert_allclose

import evmarkov as ev


def test_heavy_traffic_needs_no_truncation():
    model = queue(INF, 0.9999, 1)
    n = model["n"]
    result = ev.solve(model)
    assert (result.solver, result.size) == ("qbd", None)
    assert_allclose([result["mean"], result.R[0, 0]], [9999, 0.9999], rtol=1e-10, atol=0)
    found = [result.mean(e) for e in (ev.variance(n), n > 200_000, ev.throughput("serve"), n % 2, ev.exp(-n / 1000))]
    expected = [0.9999e8, 0.9999**200_001, 0.9999, 0.9999 / 1.9999, 1e-4 / (1 - 0.9999 * math.exp(-1e-3))]
    assert_allclose(found, expected, rtol=1e-9, atol=0)
    assert_allclose(result.marginal("n")[[0, 50_000]], [1e-4, 1e-4 * 0.9999**50_000], rtol=1e-9, atol=0)
    with pytest.raises(ev.LimitError, match="infinitely many"):
        _ = result.distribution
    with pytest.raises(ev.AccuracyError):
        result.mean(ev.exp(n / 1000))


def several_servers():
    """M/M/3 with an offered load of 2."""
    law = birth_death_law(lambda n: 2, lambda n: min(n, 3), 400)
    return birth_death(lambda n: 2, lambda n: ev.minimum(n, 3)), {"mean": 26 / 9, "variance": variance(law)}


def pairs():
    """The generating function is (1 - 2a) / (1 - a z - a z^2), for pairs that arrive at the rate a = 0.4."""
    return birth_death(lambda n: 0.4, lambda n: 1, jump=2), {"mean": 6, "variance": 46}


def bulk_service():
    """Up to two leave at once. The law is geometric, with the root 1/2 of r + r^2 = 3/4 as its ratio."""
    model = ev.Model("bulk service")
    n = model.variable("n", 0, INF)
    model.event("arrive", {n: n + 1}, True, 0.75)
    model.event("serve", {n: ev.maximum(n - 2, 0)}, n > 0, 1)
    return model.with_measures({"mean": n, "variance": ev.variance(n)}), {"mean": 1, "variance": 2}


def two_stages():
    """M/E2/1 at the load 3/4, by the formula of Pollaczek and Khinchine."""
    moves = [((1, 0), 0.75), ((0, 1), lambda x, y: 2 * (x > 0)), ((-1, -1), 2)]
    return Walk((INF, 1), moves).model(), {"x": 0.75 + 0.75**2 * 1.5 / (2 * 0.25), "y": 0.375}


@pytest.mark.parametrize("solver", ["qbd", "gth"])
@pytest.mark.parametrize("case", [several_servers, pairs, bulk_service, two_stages])
def test_closed_forms_with_and_without_a_cut(case, solver):
    model, exact = case()
    result = ev.solve(model, solver=solver)
    assert_within_error(result, exact, rtol=1e-12 if solver == "qbd" else 1e-9)
    assert any("Truncated at" in note for note in result.notes) == (solver == "gth")


def test_the_decoupling_inventory():
    result = ev.solve(shipped("decoupling_inventory"))
    found = [result[name] for name in ("backlog", "stock", "lead_time")]
    assert_allclose(found, [6.30354779676, 14.7680832816, 7.41593858443], rtol=1e-10, atol=0)
    sweep = ev.sweep(shipped("decoupling_inventory"), {"lam_o": [20 / 21 - 1e-3, 20 / 21 + 1e-9]})
    assert np.isnan(sweep["stock"]).tolist() == [False, True]
    ran = cli("solve", MODELS / "decoupling_inventory.py", "--set", "lam_o=0.96")
    assert (ran.status, "0.96 and down at 0.9523809524" in ran.err) == (3, True)
    assert "stable" in cli("inspect", MODELS / "decoupling_inventory.py").out


@pytest.mark.parametrize(
    "model",
    [
        shipped("decoupling_inventory", threshold=5, setup=True, lam_o=0.6),
        shipped("decoupling_inventory", threshold=0, lam_o=0.5),
        shipped("energy_harvesting"),
    ],
    ids=["set-up", "threshold", "harvesting"],
)
def test_shipped_models_against_a_truncation(model):
    exact, truncated = ev.solve(model, solver="qbd"), ev.solve(model, solver="gth")
    assert_allclose([exact[name] for name in exact], [truncated[name] for name in exact], rtol=1e-9, atol=0)


def modulated(seed, top):
    """A queue with batches, several servers and an environment that it disturbs. Stable by a margin in every phase."""
    draw = random.Random(seed)
    m = ev.Model("modulated")
    size, servers, batch = draw.randint(1, 4), draw.randint(1, 4), draw.randint(1, 3)
    n, phase = m.variable("n", 0, top), m.variable("phase", 0, size - 1)

    def rates(low, high):
        return ev.lookup([draw.uniform(low, high) for _ in range(size)], phase)

    m.event(
        "arrive", {n: n + batch, phase: (phase + draw.randint(0, 1)) % size}, n + batch <= top, rates(0.1, 0.85) / batch
    )
    m.event("serve", {n: n - 1}, n > 0, rates(1, 2) * ev.minimum(n, servers) / servers)
    m.event("clear", {n: ev.maximum(n - 2, 0), phase: 0}, phase == size - 1, draw.uniform(0, 0.2))
    m.event("switch", {phase: (phase + 1) % size}, True, rates(0.1, 1))
    measures = {
        "mean": n,
        "variance": ev.variance(n),
        "tail": n > 12,
        "mixed": abs(n - 5) * phase,
        "flow": ev.throughput("serve"),
    }
    return m.with_measures(measures)


@pytest.mark.parametrize("seed", [*range(5), *map(long, range(5, 20))])
def test_qbd_against_a_finite_queue(seed):
    exact = ev.solve(modulated(seed, INF), solver="qbd")
    finite = ev.solve(modulated(seed, 1200))
    for name in exact:
        assert abs(exact[name] - finite[name]) <= exact.error(name) + finite.error(name)
    assert_allclose(exact.marginal("phase"), finite.marginal("phase"), rtol=1e-11, atol=0)


@pytest.mark.parametrize("seed", [0, *map(long, range(1, 4))])
def test_qbd_against_simulation(seed):
    exact = ev.solve(modulated(seed, INF), solver="qbd")
    run = ev.simulate(modulated(seed, INF), events=10**6, seed=seed)
    assert abs(run["mean"] - exact["mean"]) <= 2 * run.error("mean") < 0.1 * exact["mean"]


@pytest.mark.parametrize("power", [3, 7, 11])
def test_a_high_moment_where_the_levels_repeat_only_far_up(power):
    """The differences of its rounded values there have no digits left."""

    def down(n):
        return 1 - 0.5 * ((n >= 100) & (n < 130))

    model = birth_death(lambda n: 0.875, down)
    result = ev.solve(model.with_measures({"f": (0.1 * model["n"]) ** power}), solver="qbd")
    assert_within_error(result, {"f": moment(birth_death_law(lambda n: 0.875, down, 1500), power) / 10**power})
