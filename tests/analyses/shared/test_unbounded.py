import math
import random

import numpy as np
import pytest
import scipy.special
from helpers import KITTING, MODELS, cli, queue, shipped
from numpy.testing import assert_allclose

import evmarkov as ev

INF = math.inf


def birth_death(up, down, jump=1):
    m = ev.Model("birth and death")
    n = m.variable("n", 0, INF)
    m.event("arrive", {n: n + jump}, True, up(n))
    m.event("serve", {n: n - 1}, n > 0, down(n))
    m.measure("mean", n)
    m.measure("variance", ev.variance(n))
    return m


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


@pytest.mark.parametrize("load", [1, 1.5])
@pytest.mark.parametrize("analysis", [ev.solve, ev.simulate, lambda model: ev.solve(model, solver="gth")])
def test_an_unstable_queue_gives_both_drifts(load, analysis):
    with pytest.raises(ev.AccuracyError, match=f"no stationary distribution.* up at the rate {load} and down at 1"):
        analysis(queue(INF, load, 1))


@pytest.mark.long
def test_two_unbounded_buffers_never_settle():
    ran = cli("solve", KITTING, "--set", "K=2", "--set", "C=inf", "--set", "mu=1.5", "--measure", "throughput")
    assert (ran.status, ran.out) == (3, "")
    assert "unstable, so there is no stationary distribution: x1 - x2" in ran.err


def test_batches_and_several_servers():
    assert_allclose(
        ev.solve(birth_death(lambda n: 0.4, lambda n: 1, jump=2), solver="qbd")["mean"], 6, rtol=1e-12, atol=0
    )
    result = ev.solve(birth_death(lambda n: 2, lambda n: ev.minimum(n, 3)), solver="qbd")
    assert_allclose(result["mean"], 26 / 9, rtol=1e-12, atol=0)


def test_rates_that_depend_on_the_level():
    model = birth_death(lambda n: 5, lambda n: n)
    result = ev.solve(model)
    assert_allclose([result["mean"], result["variance"]], 5, rtol=1e-10, atol=0)
    assert "Truncated at n <=" in result.notes[0]
    with pytest.raises(ev.UsageError, match="qbd takes"):
        ev.solve(model, solver="qbd")
    assert_allclose(ev.solve(birth_death(lambda n: 3000, lambda n: n))["mean"], 3000, rtol=1e-9, atol=0)
    times = np.array([0.1, 1, 30])
    assert_allclose(ev.transient(model, times)["mean"], -5 * np.expm1(-times), rtol=1e-9, atol=0)


def test_a_queue_that_escapes_only_far_out_is_not_taken_for_stable():
    for model in (
        birth_death(lambda n: 1 + n / 5000, lambda n: 2),
        birth_death(lambda n: 1, lambda n: ev.where(n < 3000, 2, 0.5)),
    ):
        with pytest.raises(ev.AccuracyError, match=r"[Nn]o stationary distribution"):
            ev.solve(model)


def test_two_unbounded_queues_in_series():
    m = ev.Model("series")
    a, b = m.variables("n", 0, [INF, INF])
    m.event("arrive", {a: a + 1}, True, 1)
    m.event("pass", {a: a - 1, b: b + 1}, a > 0, 2)
    m.event("leave", {b: b - 1}, b > 0, 1.25)
    result = ev.solve(m)
    for name, exact in (("mean_n1", 1), ("mean_n2", 4), ("std_n2", math.sqrt(20))):
        assert abs(result[name] - exact) <= result.error(name) <= 1e-9 * exact


def test_a_variable_that_its_events_bound():
    m = ev.Model("bounded after all")
    n = m.variable("n", 0, INF)
    m.event("arrive", {n: n + 1}, n < 2, 1)
    m.event("serve", {n: n - 1}, n > 0, 2)
    assert_allclose(ev.solve(m).distribution, [4 / 7, 2 / 7, 1 / 7], rtol=1e-14, atol=0)
    assert ev.solve(queue(INF, 0, 0))["mean"] == ev.solve(queue(INF, 0, 1, initial=7))["mean"] == 0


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


@pytest.mark.parametrize("seed", range(20))
def test_qbd_against_a_long_truncation_and_simulation(seed):
    exact, long = ev.solve(modulated(seed, INF), solver="qbd"), ev.solve(modulated(seed, 1200))
    for name in exact:
        assert abs(exact[name] - long[name]) <= exact.error(name) + long.error(name)
    assert_allclose(exact.marginal("phase"), long.marginal("phase"), rtol=1e-11, atol=0)
    if seed < 4:
        run = ev.simulate(modulated(seed, INF), events=10**6, seed=seed)
        assert abs(run["mean"] - exact["mean"]) <= 2 * run.error("mean") < 0.1 * exact["mean"]


def test_time_in_an_unbounded_queue():
    model = queue(INF, 1, 2)
    busy = ev.passage(model, until="n == 0", initial={"n": 1})
    assert_allclose([busy.probability, busy.mean, busy.variance], [1, 1, 3], rtol=1e-9, atol=0)
    assert_allclose(
        busy.pdf(2), math.sqrt(2) / 2 * math.exp(-6) * scipy.special.iv(1, 4 * math.sqrt(2)), rtol=1e-9, atol=0
    )
    stay = ev.response(model, arrival="arrive", departure="serve", queue="n")
    assert_allclose(
        [stay.mean, stay.variance, stay.cdf(2), stay.quantile(0.5)],
        [1, 1, -math.expm1(-2), math.log(2)],
        rtol=1e-9,
        atol=0,
    )
    assert_allclose(ev.solve(model, sensitivity=True).derivative("mean", "mu"), -1, rtol=1e-8, atol=0)


def test_time_in_an_overloaded_queue():
    model = queue(INF, 2, 1)
    busy = ev.passage(model, until="n == 0", initial={"n": 3})
    assert_allclose([busy.probability, busy.mean, busy["conditional_mean"]], [1 / 8, INF, 3], rtol=1e-9, atol=0)
    assert_allclose(ev.transient(queue(INF, 2, 0), [1, 500])["mean"], [2, 1000], rtol=1e-9, atol=0)
    stay = ev.response(model, arrival="arrive", departure="serve", queue="n", given={"n": 40})
    assert_allclose(stay.mean, 41, rtol=1e-12, atol=0)


@pytest.mark.parametrize("until", ["n == 100", "n * n >= 10000", "n / 2 >= 50", lambda s: len(str(s.n)) > 2])
def test_a_target_beyond_the_first_truncations(until):
    found = ev.passage(queue(INF, 2, 1), until=until)
    assert_allclose([found.probability, found.mean], [1, 99], rtol=1e-9, atol=0)


def test_a_far_target_of_a_stable_queue():
    steps = [sum(0.9 ** -(j + 1) for j in range(k + 1)) for k in range(40)]
    assert_allclose(ev.passage(queue(INF, 0.9, 1), until="n == 40").mean, sum(steps), rtol=1e-9, atol=0)


def test_paths_that_leave_and_come_back_have_not_escaped():
    m = ev.Model("M/M/infinity")
    n = m.variable("n", 0, INF, initial=1)
    m.event("arrive", {n: n + 1}, True, 120)
    m.event("leave", {n: n - 1}, n > 0, n)
    busy = ev.passage(m, until=n == 0)
    assert_allclose([busy.probability, busy.mean], [1, math.expm1(120) / 120], rtol=1e-9, atol=0)


def test_a_branching_process_escapes():
    m = ev.Model("births and deaths")
    n = m.variable("n", 0, INF, initial=2)
    m.event("birth", {n: n + 1}, True, 3 * n)
    m.event("death", {n: n - 1}, n > 0, n)
    found = ev.passage(m, until=n == 0)
    assert_allclose([found.probability, found.mean], [1 / 9, INF], rtol=1e-9, atol=0)


def test_a_busy_period_at_load_one_ends_and_has_no_mean():
    busy = ev.passage(queue(INF, 1, 1), until="n == 0", initial={"n": 1})
    assert (busy.probability, busy.mean, busy.variance) == (1, INF, INF)


def test_a_later_mean_gets_a_truncation_of_its_own():
    model = queue(INF, 1, 2)
    result = ev.solve(model, solver="gth")
    found = [result.mean("1.8 ** n"), result.seen_by("arrive").mean("1.8 ** n")]
    assert_allclose(found, 0.5 / (1 - 0.9), rtol=1e-9, atol=0)
    assert result.mean("3.0 ** n") == INF
    with pytest.raises(ev.ModelError, match="entry 3 of a table"):
        ev.solve(model).mean("lookup([1, 2, 3], n)")


def test_a_target_that_may_go_out_of_reach():
    """The queue goes on for ever once the alarm is off."""
    model = queue(INF, 1, 2)
    alarm = model.variable("alarm", 0, 2, initial=1)
    model.event("ring", {alarm: 2}, alarm == 1, 1)
    model.event("off", {alarm: 0}, alarm == 1, 3)
    found = ev.passage(model, until=alarm == 2)
    assert_allclose([found.probability, found.mean, found["conditional_mean"]], [1 / 4, INF, 1 / 4], rtol=1e-9, atol=0)
    assert ev.passage(queue(INF, 1, 2), until="n < 0").probability == 0
    assert ev.passage(queue(INF, 1, 0, initial=1), until="n == 0").probability == 0


def test_a_departure_that_waits_for_a_high_level():
    m = ev.Model("gate")
    n = m.variable("n", 0, INF)
    m.event("arrive", {n: n + 1}, True, 1)
    m.event("serve", {n: n - 1}, n * n >= 10000, 1e3)
    stay = ev.response(m, arrival="arrive", departure="serve", queue="n", given={"n": 0})
    assert_allclose([stay.probability, stay.mean], [1, 99.001], rtol=1e-9, atol=0)
