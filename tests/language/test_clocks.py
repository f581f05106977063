import itertools
import math
from fractions import Fraction

import naive
import numpy as np
import pytest
import scipy.stats
from helpers import kitting, queue, shipped
from numpy.testing import assert_allclose

import evmarkov as ev


def single_server(arrive, serve, top=math.inf, time="continuous"):
    m = ev.Model("queue", time=time)
    n = m.variable("n", 0, top)
    m.event("serve", {n: n - 1}, n > 0, serve)
    m.event("arrive", {n: n + 1}, n < top, arrive)
    m.measure("mean", n)
    m.measure("flow", ev.throughput("serve"))
    return m


@pytest.mark.parametrize(
    ("distribution", "scv"),
    [
        (ev.erlang(3, 1), 1 / 3),
        (ev.erlang(1, 1), 1),
        (ev.hyperexponential([0.2, 0.8], [1 / 3, 2]), 3),
        (ev.phase_type([0.5, 0.5], np.array([[-2, 2], [0, -4 / 3]])), 0.75),
        *((ev.two_moment(1, scv), scv) for scv in (0.05, 0.3, 0.5, 0.9, 1, 7)),
    ],
    ids=repr,
)
def test_pollaczek_khinchine(distribution, scv):
    result = ev.solve(single_server(0.8, ev.service(distribution)))
    assert_allclose([result["mean"], result["flow"]], [0.8 + 1.6 * (1 + scv), 0.8], rtol=1e-11, atol=0)


def test_erlang_arrivals():
    result, root = ev.solve(single_server(ev.arrivals(ev.erlang(2, 1.25)), 1)), (4.2 - math.sqrt(7.4)) / 2
    assert_allclose(result["mean"], 0.8 / (1 - root), rtol=1e-12, atol=0)
    assert_allclose(result.seen_by("arrive").marginal("n")[:9], (1 - root) * root ** np.arange(9), rtol=1e-11, atol=0)
    as_process = ev.markov_arrivals([[-1.6, 1.6], [0, -1.6]], [[0, 0], [1.6, 0]])
    assert_allclose(ev.solve(single_server(ev.arrivals(as_process), 1))["mean"], result["mean"], rtol=1e-12, atol=0)


def test_a_lost_arrival_still_restarts_its_clock():
    result = ev.solve(single_server(ev.arrivals(ev.erlang(2, 1)), 3, top=1))
    assert_allclose(result["flow"], 1 - (2 / 5) ** 2, rtol=1e-13, atol=0)  # Palm's loss formula


def breakdowns(distribution, interrupted):
    m = ev.Model("breakdowns")
    n, up = m.variable("n", 0, 5), m.variable("up", 0, 1, 1)
    m.event("arrive", {n: n + 1}, n < 5, 0.5)
    m.event("serve", {n: n - 1}, (n > 0) & (up == 1), ev.service(distribution, interrupted=interrupted))
    m.event("fail", {up: 0}, up == 1, 0.2)
    m.event("mend", {up: 1}, up == 0, 1)
    return m


@pytest.mark.parametrize(("interrupted", "mean"), [("restart", 1.334285957), ("resume", 1.22780194108)])
def test_interrupted_service(interrupted, mean):
    assert_allclose(ev.solve(breakdowns(ev.erlang(2, 1), interrupted))["mean_n"], mean, rtol=1e-9, atol=0)


def test_a_restart_draws_the_first_phase_again():
    def first_service(interrupted):
        model = breakdowns(ev.hyperexponential([0.5, 0.5], [0.2, 5]), interrupted)
        return ev.passage(model, event="serve", initial={"n": 1}).mean

    finishes = 0.5 * 0.2 / 0.4 + 0.5 * 5 / 5.2  # before the next failure
    assert_allclose(
        [first_service("restart"), first_service("resume")],
        [6 * (1 - finishes) / finishes, 2.6 * 1.2],
        rtol=1e-12,
        atol=0,
    )


def test_bursty_kitting():
    result = ev.solve(shipped("bursty_kitting"))
    assert (result.size, result.states.shape) == (40_804, (101 * 101, 2))
    assert_allclose([result["mean1"], result["throughput"]], [32.6145099666, 0.947523634571], rtol=1e-10, atol=0)


def test_phases_are_hidden_unless_asked_for():
    model = single_server(0.5, ev.service(ev.erlang(2, 1)), top=1)
    result, shown = ev.solve(model), ev.solve(model, phases=True)
    assert (result.variables, list(result), shown.variables) == (("n",), ["mean", "flow"], ("n", "serve.phase"))
    assert_allclose(
        [*result.distribution, *shown.distribution], [2 / 3, 1 / 3, 2 / 3, 1 / 6, 1 / 6], rtol=1e-14, atol=0
    )
    assert_allclose([shown["serve.phase=1"], result.marginal("serve.phase")[1]], 1 / 6, rtol=1e-14, atol=0)


def test_parameters_in_distributions_work_in_every_analysis():
    m = ev.Model("loss system")
    n = m.variable("n", 0, 1, 1)
    share, mean = m.parameter("share", 0.25), m.parameter("mean", 2)
    m.event("arrive", {n: 1}, n == 0, 1)
    m.event("serve", {n: 0}, n == 1, ev.service(ev.hyperexponential([share, 1 - share], [1 / mean, 1])))
    m.measure("idle", n == 0)
    shares = np.linspace(0, 1, 11)
    assert_allclose(ev.sweep(m, {"share": shares})["idle"], 1 / (2 + shares), rtol=1e-9, atol=0)
    assert_allclose(
        ev.series(m, "share", order=3).coefficients("idle"), [1 / 2, -1 / 4, 1 / 8, -1 / 16], rtol=1e-12, atol=0
    )
    assert_allclose(ev.solve(m, sensitivity=True).derivative("idle", "mean"), -0.25 / 2.25**2, rtol=1e-12, atol=0)
    chain = ev.compile(m).with_parameters(share=0.5)
    assert_allclose(ev.passage(chain, until=n == 0).cdf(1), 1 - (math.exp(-0.5) + math.exp(-1)) / 2, rtol=1e-12, atol=0)
    run = ev.simulate(m, events=10**6, seed=1)
    assert abs(run["idle"] - 1 / 2.25) <= 2 * run.error("idle")
    with pytest.raises(ev.ModelError, match=r"entry 0 of probabilities is 1\.5"):
        ev.solve(m.with_parameters(share=1.5))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ev.phase_type([0.5, 0.4], [[-1, 0], [0, -1]]), "the sum of alpha is 0.9"),
        (lambda: ev.phase_type([1, 0], [[-1, -2], [0, -1]]), r"S\[0\]\[1\] is -2"),
        (lambda: ev.phase_type([1, 0], [[-1, 2], [0, -1]]), "row 0 of S is 1"),
        (lambda: ev.phase_type([1, 0], [[-1, 1], [1, -1]]), "from phase 0 the time never ends"),
        (lambda: ev.phase_type([1, 0], [[-1]]), "square matrix with 2 rows"),
        (lambda: ev.markov_arrivals([[-1, 0], [0, -1]], [[1, 0], [0, 2]]), r"row 1 of D0 \+ D1 is 1"),
        (lambda: ev.markov_arrivals([[0, 1], [0, -1]], [[-1, 0], [0, 1]]), r"D1\[0\]\[0\] is -1"),
        (lambda: ev.mmpp([1, math.nan], [[-1, 1], [1, -1]]), r"rates\[1\] is nan"),
        (lambda: ev.erlang(2.5, 1), "whole number"),
        (lambda: ev.erlang(2, 0), "the mean is 0"),
        (lambda: ev.two_moment(1, 0), "scv is 0"),
        (lambda: ev.slots({0: 1}), "whole number in 1"),
        (lambda: ev.service(ev.mmpp([1], [[0]])), "Use ev.arrivals"),
        (lambda: single_server(1, ev.erlang(2, 1)), r"Write ev.service\(erlang"),
        (lambda: single_server(1, ev.service(ev.slots({2: 1}))), "does not apply in continuous time"),
        (lambda: single_server(0.1, ev.service(ev.erlang(2, 1)), time="discrete"), "Use ev.slots"),
        (lambda: ev.solve(single_server(1.5, 0.5, 3, "discrete")), "a rate is a probability"),
    ],
)
def test_invalid_input_is_named(make, message):
    with pytest.raises(ev.ModelError, match=message):
        make()


def test_discrete_time_with_a_fixed_service():
    model = single_server(0.25, ev.service(ev.slots({3: 1.0})), time="discrete")
    result = ev.solve(model)
    assert_allclose([result["mean"], result["flow"]], [1.5, 0.25], rtol=1e-12, atol=0)
    run = ev.simulate(model, events=10**6, seed=1)
    assert abs(run["mean"] - 1.5) <= 2 * run.error("mean") < 0.05
    assert abs(run["flow"] - 0.25) <= 2 * run.error("flow") < 0.005


def test_any_distribution_in_slots():
    lengths = {1: 0.2, 2: 0.0, 4: 0.5, 7: 0.3}
    found = ev.passage(single_server(ev.arrivals(ev.slots(lengths)), 0.5, 2, "discrete"), event="arrive")
    assert_allclose(found.pdf(range(9)), [lengths.get(k, 0) for k in range(9)], rtol=1e-13, atol=1e-15)
    assert_allclose([found.mean, found.variance], [4.3, 22.9 - 4.3**2], rtol=1e-13, atol=0)
    assert found.quantile([0.1, 0.2, 0.21, 0.7, 0.71]).tolist() == [1, 1, 4, 4, 7]


def test_simultaneous_events_against_enumeration():
    events = [
        (lambda x: {0: x[0] - 1, 1: x[1] + 1}, lambda x: (x[0] > 0) & (x[1] < 2), lambda x: (1 + x[1]) / 4),
        (lambda x: {0: x[0] + 1}, lambda x: x[0] < 3, lambda x: 0.5),
        (lambda x: {1: 0}, lambda x: x[1] >= x[0], lambda x: 0.125),
    ]
    m = ev.Model("line", time="discrete")
    variables = m.variables("x", 0, [3, 2])
    for k, (update, condition, chance) in enumerate(events):
        m.event(
            f"e{k}", {variables[i]: v for i, v in update(variables).items()}, condition(variables), chance(variables)
        )
    states = list(itertools.product(range(4), range(3)))
    steps = []
    for update, condition, chance in events:
        steps.append(np.zeros((12, 12)))
        for i, x in enumerate(states):
            p = chance(x) if condition(x) else 0
            steps[-1][i, i] += 1 - p
            steps[-1][i, states.index(tuple(update(x).get(k, v) for k, v in enumerate(x))) if p else i] += p
    slot = np.linalg.multi_dot(steps)
    exact = naive.limit(12, {(i, j): Fraction(slot[i, j]) for i, j in zip(*np.nonzero(slot)) if i != j}, 0)
    first = np.array([x[0] for x in states])
    assert_allclose(ev.solve(m)["mean_x1"], float(exact @ first), rtol=1e-13, atol=0)
    path = [np.linalg.matrix_power(slot, t)[0] @ first for t in range(8)]
    assert_allclose(ev.transient(m, [*range(8), 10**9])["mean_x1"], [*path, float(exact @ first)], rtol=1e-12, atol=0)
    assert_allclose(ev.transient(m, [0, 1, 8], cumulative=True)["mean_x1"], [0, 0, sum(path)], rtol=1e-12, atol=0)


def test_a_periodic_chain():
    m = ev.Model("wheel", time="discrete")
    x = m.variable("x", 0, 2)
    m.event("turn", {x: (x + 1) % 3}, True, 1)
    m = m.with_measures({"x": x})
    for solver in ("auto", "power", "gauss-seidel"):
        assert_allclose(ev.solve(m, solver=solver).distribution, 1 / 3, rtol=1e-9, atol=0)
    assert ev.transient(m, [0, 1, 5, 10**12 + 1])["x"].tolist() == [0, 1, 2, 2]
    assert_allclose(ev.transient(m, [3 * 10**6], cumulative=True)["x"], 3e6, rtol=1e-12, atol=0)
    found = ev.passage(m, until=x == 2)
    assert (found.mean, found.variance, found.cdf([1, 2]).tolist()) == (2, 0, [0, 1])
    assert abs(ev.simulate(m, events=10**5, seed=1)["x"] - 1) < 1e-3
    for call in (
        lambda: found.laplace(1),
        lambda: ev.transient(m, 0.5),
        lambda: ev.solve(m).seen_by("turn"),
        lambda: ev.response(m, arrival="turn", departure="turn", queue="x"),
    ):
        with pytest.raises(ev.UsageError, match=r"discrete.time"):
            call()


def test_a_geometric_time():
    found = ev.passage(single_server(0.2, 0.5, 1, "discrete"), event="arrive")
    exact = scipy.stats.geom(0.2)
    assert_allclose(
        [found.mean, found.variance, found.cdf(4), found.pdf(4)],
        [5, 20, exact.cdf(4), exact.pmf(4)],
        rtol=1e-13,
        atol=0,
    )


@pytest.mark.parametrize("settings", [{"K": 3, "C": 4, "lam": [0.8, 1, 1.2]}, {"K": 2, "C": 60, "mu": 1.5}])
def test_the_embedded_chain_has_the_conditional_distribution(settings):
    model = kitting(**settings)
    whole = ev.solve(model)
    for condition, kept in (
        (model["x1"] > 0, whole.states[:, 0] > 0),
        (lambda s: s.x1 == s.x2, whole.states[:, 0] == whole.states[:, 1]),
    ):
        embedded = ev.solve(ev.compile(model).embed(condition))
        assert embedded.states.tolist() == whole.states[kept].tolist()
        assert_allclose(
            embedded.distribution, whole.distribution[kept] / whole.distribution[kept].sum(), rtol=1e-10, atol=0
        )


def test_embedding_rates_jumps_and_refusals():
    model = queue(2, 1, 2, initial=1)
    chain = ev.compile(model)
    embedded = chain.embed(model["n"] != 1)
    assert_allclose(embedded.generator().toarray(), [[-1 / 3, 1 / 3], [4 / 3, -4 / 3]], rtol=1e-14, atol=0)
    assert_allclose(ev.transient(embedded, 0)["mean"], 2 / 3, rtol=1e-14, atol=0)
    assert_allclose(ev.solve(chain.jump_chain()).distribution, [1 / 3, 1 / 2, 1 / 6], rtol=1e-14, atol=0)
    assert_allclose(ev.transient(chain.jump_chain(), [1, 2])["mean"], [2 / 3, 1], rtol=1e-14, atol=0)
    with pytest.raises(ev.UsageError, match="no reachable state"):
        chain.embed(model["n"] > 5)
    with pytest.raises(ev.UsageError, match="never returns"):
        chain.with_parameters(mu=0).embed(model["n"] < 2)
    with pytest.raises(ev.UsageError, match="fixed matrix"):
        embedded.split("mu")


def test_what_an_event_sees():
    result = ev.solve(queue(2, 1, 2))
    arriving, leaving = result.seen_by("arrive"), result.seen_by("serve")
    assert_allclose(
        [arriving.distribution, np.asarray(leaving)], [[2 / 3, 1 / 3, 0], [0, 2 / 3, 1 / 3]], rtol=1e-14, atol=0
    )
    assert_allclose([arriving["mean"], leaving.mean(lambda s: s.n == 2)], 1 / 3, rtol=1e-14, atol=0)
