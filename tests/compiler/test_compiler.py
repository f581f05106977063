import math

import naive
import numpy as np
import pytest
import scipy.sparse
from helpers import as_model, graph, kitting, long, queue, random_spec, shipped
from numpy.testing import assert_allclose

import evmarkov as ev
from evmarkov.compiler.kernels import loops
from evmarkov.compiler.states import search


def sorted_generator(chain):
    order = np.lexsort(chain.states.T[::-1])
    return chain.states[order].tolist(), chain.generator().toarray()[np.ix_(order, order)]


def assert_matches(chain, spec):
    states, rates = naive.explore(spec)
    found, q = sorted_generator(chain)
    assert found == [list(state) for state in states]
    assert_allclose(q, naive.generator(len(states), rates), rtol=1e-13, atol=0)
    classes = sorted(sorted(map(tuple, chain.states[members].tolist())) for members in chain.closed_classes())
    assert classes == [[states[i] for i in members] for members in naive.closed_classes(len(states), rates)]


@pytest.mark.parametrize("functions", [False, long(True)])
def test_random_models_against_a_naive_builder(functions):
    for seed in range(150):
        spec = random_spec(seed)
        assert_matches(ev.compile(as_model(spec, functions=functions)), spec)


@pytest.mark.parametrize("seed", range(8))
def test_the_compiled_search_against_a_naive_builder(seed, monkeypatch):
    monkeypatch.setattr(search, "SMALL", 0)
    spec = random_spec(seed + 200, widest=6)
    assert_matches(ev.compile(as_model(spec)), spec)


@pytest.mark.parametrize("seed", [0, 1, *map(long, range(2, 8))])
def test_both_storages_are_the_same_operator(seed):
    spec = random_spec(seed, filled=True, widest=5)
    for storage in ("box", "sparse"):
        chain = ev.compile(as_model(spec), storage=storage)
        assert chain.storage == storage
        assert_matches(chain, spec)
        q = chain.generator().toarray()
        x, rhs = np.random.default_rng(seed).random((2, chain.size))
        assert_allclose(chain.diagonal(), q.diagonal(), rtol=1e-14, atol=0)
        for side, matrix in (("left", q.T), ("right", q)):
            assert_allclose(chain.multiply(x, side=side), matrix @ x, rtol=1e-12, atol=1e-12)
            swept = x.copy()
            chain.relax(swept, rhs, side=side, omega=0.9)
            expected = [
                x - np.linalg.solve(np.diag(q.diagonal()) / 0.9 + part, matrix @ x + rhs)
                for part in (np.tril(matrix, -1), np.triu(matrix, 1))
            ]
            assert any(np.allclose(swept, one, rtol=1e-10, atol=1e-10) for one in expected)


def test_storage_follows_size_and_shape():
    chosen = [ev.compile(m).storage for m in (kitting(), kitting(K=2), shipped("tandem", c=130))]
    assert chosen == ["box", "sparse", "sparse"]
    with pytest.raises(ev.UsageError, match="not every combination"):
        ev.compile(shipped("tandem"), storage="box")


@pytest.mark.parametrize("laps", [1, long(700)])
def test_a_bounding_box_beyond_64_bits(laps):
    m = ev.Model("token ring")
    places = m.variables("at", 0, [1] * 70, [1] + [0] * 69)
    lap = m.variable("lap", 0, 10**15)
    for k, here in enumerate(places):
        m.event(f"pass{k}", {here: 0, places[(k + 1) % 70]: 1, lap: (lap + (k == 69)) % laps}, here == 1, k + 1)
    m.measure("first", places[0])
    result = ev.solve(m)
    assert result.size == 70 * laps
    assert_allclose(result["first"], 1 / sum(1 / k for k in range(1, 71)), rtol=1e-11, atol=0)


def test_a_huge_box_is_counted_but_refused_at_once():
    chain = ev.compile(kitting(C=1000, lam=[1, 2, 3, 4, 5]))
    assert chain.size == 1001**5
    with pytest.raises(ev.LimitError, match=r"1,005,010,010,005,001 states needs about .* `series`"):
        ev.solve(chain)
    with pytest.raises(ev.LimitError):
        chain.generator()


def test_split():
    chain = ev.compile(kitting(K=2, C=[2, 3], lam=[1, 2], mu=3))
    for name, value in (("mu", 3), ("lam2", 2)):
        q0, q1 = chain.split(name)
        assert isinstance(q0, scipy.sparse.csr_array)
        assert_allclose((q0 + value * q1).toarray(), chain.generator().toarray(), rtol=1e-15, atol=0)
        assert_allclose(q0.toarray(), chain.with_parameters(**{name: 0}).generator().toarray(), rtol=1e-15, atol=0)
    m = queue(3, 1, 2)
    m.event("burst", {m["n"]: 0}, True, m["mu"] ** 2)
    with pytest.raises(ev.ModelError, match=r"'burst'.*mu \*\* 2"):
        ev.compile(m).split("mu")


def scrambled():
    """Acyclic without p, but in no order of its one variable."""
    m = graph("0>2 1, 2>1 1, 1>3 1")
    m.event("back", {m["s"]: 0}, True, m.parameter("p", 1))
    return m


@pytest.mark.parametrize(
    ("model", "parameter"),
    [
        (kitting(K=3, C=3), "mu"),
        (kitting(K=3, C=3), "lam1"),
        (kitting(K=3, C=3), "lam3"),
        (shipped("tandem"), "lam"),
        (scrambled(), "p"),
    ],
)
def test_triangular_orders(model, parameter):
    chain = ev.compile(model)
    order = chain.triangular_order(parameter)
    assert sorted(order) == list(range(chain.size))
    assert not np.tril(chain.split(parameter)[0].toarray()[np.ix_(order, order)], -1).any()


def test_an_order_is_found_whenever_there_is_one():
    for seed in range(100):
        spec = random_spec(seed)
        states, rates = naive.explore(spec, 0)
        reach = naive.descendants(len(states), rates)
        order = ev.compile(as_model(spec)).triangular_order("p")
        assert (order is not None) == ((reach & reach.T).sum() == len(states))


@pytest.mark.parametrize("top", [3, 100_000])
def test_leaving_the_range_names_the_event_the_state_and_the_value(top):
    m = ev.Model("overflow")
    n = m.variable("n", 0, top)
    m.event("arrive", {n: n + 1}, True, 1)
    message = rf"test_compiler.py:\d+: event 'arrive' takes n to {top + 1} from the state \(n={top}\).*\n.* n < {top}"
    with pytest.raises(ev.ModelError, match=message):
        ev.compile(m)


BAD_RATES = [
    lambda n: 1.5 - n,
    lambda n: ev.where(n == 2, math.nan, 1),
    lambda n: ev.where(n == 2, math.inf, 1),
    lambda n: 1 / abs(n - 2),
    lambda n: ev.lookup([1, 1], n),
    lambda n: ev.sqrt(1.5 - n),
    lambda n: ev.exp(400 * n),
    lambda n: lambda s: [1, 1][s.n],
    lambda n: lambda s: np.log(np.float64(2.5 - s.n)),
]


@pytest.mark.parametrize("rate", BAD_RATES)
def test_a_bad_rate_is_a_fault_only_where_it_matters(rate):
    def model(top, condition):
        m = ev.Model("rates")
        n = m.variable("n", 0, 2)
        m.event("up", {n: n + 1}, n < top, 1)
        m.event("odd", {n: 0}, condition(n), rate(n))
        return m

    with pytest.raises(ev.ModelError, match=r"event 'odd'.*state \(n=2\)"):
        ev.compile(model(2, lambda n: n > 0))
    assert ev.compile(model(2, lambda n: n == 1)).size == 3
    assert ev.compile(model(1, lambda n: n > 0)).size == 2


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda m, n: m.event("e", ev.choice([(0.5, {n: 0}), (0.4, {})]), True, 1), "sum of the probabilities is 0.9"),
        (lambda m, n: m.event("e", ev.choice([(1.5, {n: 0}), (-0.5, {})]), True, 1), "probability `1.5`"),
        (lambda m, n: m.event("e", {n: n / 2}, True, 1), "whole numbers"),
        (lambda m, n: m.event("e", {n: 3 // n}, True, 1), "divides by zero"),
        (lambda m, n: m.event("e", {n: 0}, 3 % n == 0, 1), "its condition has no value"),
        (lambda m, n: m.event("e", lambda s: {"n": 0} if s.n else None, True, 1), "returns None"),
        (lambda m, n: m.event("e", {n: 0}, lambda s: undeclared, 1), "NameError at .*test_compiler.py"),  # noqa: F821
        (lambda m, n: m.event("e", {n: 0}, True, m["mu"] - 3), "is -1 in the state .* with mu=2"),
        (lambda m, n: m.measure("bad", 1 / n), r"measure 'bad' has no value in the state \(n=0\)"),
    ],
)
def test_other_faults(declare, message):
    m = queue(3, 1, 2)
    declare(m, m["n"])
    with pytest.raises(ev.ModelError, match=message):
        ev.compile(m)


def test_a_rate_that_is_identically_zero_is_no_edge():
    m = ev.Model("infinite server")
    n = m.variable("n", 0, 9)
    mu = m.parameter("mu", 0)
    m.event("arrive", {n: n + 1}, True, 3 * mu - mu * n)
    m.event("serve", {n: n - 1}, True, n * mu)
    assert ev.compile(m).states.ravel().tolist() == [0, 1, 2, 3]


def test_from_generator():
    result = ev.solve(ev.Chain.from_generator([[-1, 1, 0], [0, -2, 2], [4, 0, -4]]))
    assert_allclose(result.distribution, [4 / 7, 2 / 7, 1 / 7], rtol=1e-15, atol=0)
    for matrix, message in (
        ([[-1, 2], [1, -1]], "Row 0"),
        ([[1, -1], [0, 0]], r"Entry \(0, 1\)"),
        ([[0, 0]], "square"),
    ):
        with pytest.raises(ev.EvmarkovError, match=message):
            ev.Chain.from_generator(matrix)


@pytest.mark.parametrize("seed", [0, long(1), long(2)])
def test_long_rows_against_triangular_solves(seed, monkeypatch):
    """Rows of every length modulo 4, with steps of 1, 2 and 5 along them, and rates that vary along them or not."""
    monkeypatch.setattr(loops, "_LARGE", 0)
    m = ev.Model()
    x, y, z = m.variables("x", 0, [2, 6, 12 + seed])
    for k, v in enumerate((x, y, z)):
        m.event(f"up{k}", {v: v + 1}, v < v.high, 1 + k + x)
    m.event("down", {x: x - 1, y: y - 1, z: z - 1}, (x > 0) & (y > 0) & (z > 0), 2.5)
    m.event("drain", {z: z - 1}, z > 0, [0.5, y, ev.where(z > 9, z, 1)][seed])
    m.event("batch", {z: z + [5, 2, 5][seed]}, z < 4, 0.3)
    chain = ev.compile(m, storage="box")
    q, (start, rhs) = chain.generator().toarray(), np.random.default_rng(seed).random((2, chain.size))
    for side, a, triangle in (("left", -q.T, np.tril), ("right", -q, np.triu)):
        assert_allclose(chain.multiply(start, side=side), -a @ start, rtol=0, atol=1e-13)
        swept, solved = start.copy(), triangle(a) + np.diag(a.diagonal()) * (1 / 0.9 - 1)
        chain.relax(swept, rhs, side=side, omega=0.9)
        assert_allclose(swept, start + np.linalg.solve(solved, rhs - a @ start), rtol=1e-11, atol=1e-12)
