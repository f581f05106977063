import math
import pickle

import numpy as np
import pytest
from helpers import kitting, queue, shipped
from numpy.testing import assert_allclose

import evmarkov as ev


def ring(size=7):
    """A model whose variable is uniform in the long run, so that a mean is a plain average."""
    m = ev.Model("ring")
    x = m.variable("x", -3, size - 4)
    m.parameter("a", 1.5)
    m.event("up", {x: x + 1}, x < x.high, 1)
    m.event("down", {x: x - 1}, x > x.low, 1)
    return m, x


FORMULAS = [
    (lambda x, a: 3 - 2 * x + x * x / 4, None),
    (lambda x, a: x // 2 + x % 3 + (-x) // 3 + 7 % (x + 4), None),
    (lambda x, a: abs(x) ** 3 + 2 ** (x + 3) + a**x + (x + 4) ** -1, None),
    (lambda x, a: (x > 0) + (x >= 2) * 5 - (x == -1) + (x != 2) / 2, None),
    (lambda x, a: ((x > -2) & (x < 2)) | ~(x <= 2), lambda x, a: -2 < x < 2 or x > 2),
    (lambda x, a: ev.where(x != 0, a / x, 9), lambda x, a: a / x if x else 9),
    (lambda x, a: ev.minimum(x, 1, a) + ev.maximum([x, -1]), lambda x, a: min(x, 1, a) + max(x, -1)),
    (lambda x, a: ev.floor(x / a) + ev.exp(x / 3), lambda x, a: math.floor(x / a) + math.exp(x / 3)),
    (lambda x, a: ev.log(x + 4) + ev.sqrt(x + 3), lambda x, a: math.log(x + 4) + math.sqrt(x + 3)),
    (lambda x, a: ev.lookup([5, 1, 2.5, 7], abs(x)), lambda x, a: [5, 1, 2.5, 7][abs(x)]),
    (lambda x, a: ev.lookup([a, 2, x], x % 3), lambda x, a: [a, 2, x][x % 3]),
    (lambda x, a: ev.any(x == k for k in (1, 3)) + ev.all([x > -3, x < 0]), lambda x, a: (x in {1, 3}) + (-3 < x < 0)),
    (lambda x, a: (x + 4) ** 30 * (x + 4) * 100_000, None),
]


def test_every_operation_means_what_it_does_in_python():
    m, x = ring()
    expected = {}
    for k, (formula, plain) in enumerate(FORMULAS):
        plain = plain or formula
        m.measure(f"expression{k}", formula(x, m["a"]))
        m.measure(f"function{k}", lambda s, plain=plain: plain(s.x, s["a"]))
        expected[f"expression{k}"] = expected[f"function{k}"] = np.mean([float(plain(v, 1.5)) for v in range(-3, 4)])
    for storage in ("sparse", "box"):
        result = ev.solve(ev.compile(m, storage=storage))
        assert_allclose([result[name] for name in expected], list(expected.values()), rtol=1e-13, atol=1e-14)


@pytest.mark.parametrize(
    ("mistake", "cure"),
    [
        (lambda x: x > 0 and x < 2, r"\(a\) & \(b\)"),
        (lambda x: 0 < x < 2, r"\(0 < x\) & \(x < 5\)"),
        (lambda x: max(x, 1), "ev.maximum"),
        (lambda x: x > 0 & (x > 1), "brackets"),
        (lambda x: ~x, "not a condition"),
        (lambda x: [1, 2][x], "ev.lookup"),
        (lambda x: math.exp(x), "ev.exp"),
        (lambda x: x == "busy", "Use a number"),
        (lambda x: ev.mean(x - ev.mean(x)), "do not nest"),
        (lambda x: (x**60) % 7, "not exact"),
    ],
)
def test_a_mistake_shows_the_rewrite(mistake, cure):
    with pytest.raises(ev.ModelError, match=cure):
        mistake(ring()[1])


def test_an_expression_prints_as_it_was_written():
    m, x = ring()
    a = m["a"]
    for text in ["x - (a + 1) * 2", "(x > 0) & ((x < 2) | (a == 1))", "a / (x * 2)", "(-x) ** 2", "x - (x - a)"]:
        assert str(eval(text, {"x": x, "a": a})) == text


def test_traced_events_equal_written_ones():
    m = ev.Model("bin repair")
    m.parameters("lam", [1, 2])
    m.parameter("mu", 1.5)
    m.variables("x", 0, [10, 20])
    for k, size in ((1, 10), (2, 20)):  # made in a loop, without the default-argument trick
        m.event(
            f"replenish{k}", lambda s: {f"x{k}": s[f"x{k}"] + 1}, lambda s: s[f"x{k}"] < size, lambda s: s[f"lam{k}"]
        )
    m.event(
        "repair",
        function=lambda s: {"x1": s.x1 - 1, "x2": s.x2 - 2},
        condition=lambda s: s.x1 and s.x2 > 1,
        rate=m["mu"],
    )
    assert (ev.compile(m).generator() != ev.compile(shipped("bin_repair")).generator()).nnz == 0
    assert not any(topic.startswith("event") for topic in ev.inspect(m).findings)


@pytest.mark.parametrize(
    ("rate", "traced"),
    [
        (lambda s: s.mu * min(s.n, 2), True),
        (lambda s: {1: 1.0}.get(s.n, 2.0) * s.mu, True),
        (lambda s: s.mu * (1 if s.n in {1} else 2), True),
        (lambda s: [None, 1, 2, 2, 2][s.n] * s.mu, False),
        (lambda s: sum(s.mu for _ in range(s.n)[:2]), True),
        (lambda s: s.mu * (min(s.n, 2) if isinstance(s.n, int) else 5), False),
        (lambda s: float(np.clip(s.n * s.mu, 0, 2 * s.mu)), False),
        (lambda s: math.hypot(s.mu, 0) * min(s.n, 2), False),
    ],
)
def test_any_python_function_gives_the_same_chain(rate, traced):
    m = ev.Model("two servers")
    n = m.variable("n", 0, 4)
    m.parameter("mu", 1.5)
    m.event("arrive", {n: n + 1}, n < 4, 1)
    m.event("serve", {n: n - 1}, n > 0, rate)
    weights = np.cumprod([1, 1 / 1.5, 1 / 3, 1 / 3, 1 / 3])
    assert_allclose(ev.solve(m).distribution, weights / weights.sum(), rtol=1e-13, atol=0)
    assert ("event serve" not in ev.inspect(m).findings) == traced


def test_untraceable_functions_keep_the_names_they_were_declared_with():
    m = ev.Model("loop")
    m.variables("x", 0, [1, 1])
    m.parameter("q", 0.25)
    speeds = []
    for k in (1, 2):
        speeds[:] = [k]
        m.event(
            f"flip{k}",
            lambda s: ev.choice([(s.q, {f"x{k}": int(np.logical_not(s[f"x{k}"]))}), (1 - s.q, {})]),
            lambda s: np.isfinite(s.x1),
            lambda s: np.exp(0 * s.x1) * (speeds[0] if s[f"x{k}"] else 1),
        )
    result = ev.solve(m)
    assert_allclose([result["mean_x1"], result["mean_x2"]], [1 / 2, 1 / 3], rtol=1e-13, atol=0)
    assert ev.compile(m).generator()[0, 1] == 0.25


def test_choice_branches_and_self_loops_count_in_throughput():
    m = ev.Model("feedback")
    n = m.variable("n", 0, 2)
    q = m.parameter("q", 0.25)
    m.event("arrive", lambda s: {"n": s.n + 1} if s.n < 2 else {}, True, 1.5)
    serve = m.event("serve", ev.choice([(q, {}), (1 - q, {n: n - 1})]), n > 0, 4)
    m.measure("offered", ev.throughput("arrive"))
    m.measure("services", ev.throughput(serve))
    m.measure("scv", ev.variance(n) / ev.mean(lambda s: s.n) ** 2)
    result = ev.solve(m)
    assert_allclose(result.distribution, [4 / 7, 2 / 7, 1 / 7], rtol=1e-14, atol=0)
    assert_allclose([result[k] for k in result], [1.5, 12 / 7, (6 / 7 - 16 / 49) / (16 / 49)], rtol=1e-13, atol=0)


def test_updates_read_the_old_state():
    m = ev.Model("swap")
    a, b = m.variables("x", 0, [1, 1], [1, 0])
    m.event("swap", {a: b, b: a}, True, 1)
    assert ev.compile(m).states.tolist() == [[0, 1], [1, 0]]


def test_a_condition_on_a_parameter_leaves_the_states_alone():
    m = ev.Model("threshold")
    n = m.variable("n", 0, 5)
    m.event("arrive", {n: n + 1}, (n < 5) & (n < m.parameter("limit", 2)), 1)
    m.event("serve", {n: n - 1}, n > 0, 2)
    assert_allclose(ev.solve(m).distribution, [4 / 7, 2 / 7, 1 / 7, 0, 0, 0], rtol=1e-14, atol=0)


def test_copies_are_independent():
    model = kitting(K=2, C=2)
    changed = model.with_parameters(lam2=3, lam=2, mu=np.float32(4))
    changed.measure("extra", changed["x1"])
    assert dict(changed.parameter_values) == {"lam1": 2, "lam2": 3, "mu": 4}
    assert dict(model.parameter_values) == {"lam1": 1, "lam2": 1, "mu": 0.5}
    assert "extra" not in model.measures
    assert ev.solve(pickle.loads(pickle.dumps(model)))["mean1"] == ev.solve(model)["mean1"]


def test_a_loaded_model_takes_more_events():
    model = kitting(K=3, C=4)
    x1, x2 = model["x1"], model["x2"]
    model.event("repair", {x1: x1 - 1, x2: x2 - 2}, (x1 > 0) & (x2 > 1), 0.1)
    result = ev.solve(shipped("kitting_with_repairs", K=3, C=4))
    assert_allclose(ev.solve(model)["mean2"], result["mean2"], rtol=1e-13, atol=0)
    assert_allclose(1 - result["blocking2"], result["throughput"] + 2 * result["repairs"], rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (
            lambda m, n: m.variable("y", 2, 5, 9),
            r"test_language.py:\d+: variable 'y': it starts at 9, outside its range 2..5",
        ),
        (lambda m, n: m.variable("n", 0, 1), "name is taken"),
        (lambda m, n: m.variable("y", 0, 2.5), "whole number"),
        (lambda m, n: m.variable("y", 0, m["mu"]), "argument of build"),
        (lambda m, n: m.variables("y", 0, 3), "no list says how many"),
        (lambda m, n: m.parameter("nu", math.nan), "finite number"),
        (lambda m, n: m.event("e", n < 3, {n: 1}, 1), "name, function, condition, rate"),
        (lambda m, n: m.event("e", {"m": 1}, True, 1), "no variable 'm'.*Choose from: n"),
        (lambda m, n: m.event("e", {n: 1}, n, 1), "not a condition"),
        (lambda m, n: m.event("e", {n: m["mu"]}, True, 1), "depends on a parameter"),
        (lambda m, n: m.event("e", {n: 1}, lambda s: s.N > 0, 1), "event 'e'.*Did you mean 'n'"),
        (lambda m, n: m.event("e", lambda s: {s.n: 1}, True, 1), "keys of an update are names"),
        (lambda m, n: m.event("e", {n: 1}, True, ev.mean(n)), "is a measure"),
        (lambda m, n: m.measure("bad", n + ev.mean(n)), "bare variables"),
        (lambda m, n: m.measure("bad", ev.throughput("leave")), "no event 'leave'.*arrive, serve"),
        (lambda m, n: m.measure("bad", m["serve"]), "ev.throughput"),
    ],
)
def test_a_bad_declaration_is_refused_and_changes_nothing(declare, message):
    m = queue(3, 1, 2)
    with pytest.raises(ev.ModelError, match=message):
        declare(m, m["n"])
    assert (len(m.state_variables), list(m.events), list(m.measures)) == (1, ["arrive", "serve"], ["mean"])


def test_files_of_one_name_in_two_folders_do_not_mix(tmp_path):
    for size in (2, 3):
        folder = tmp_path / str(size)
        folder.mkdir()
        (folder / "sizes.py").write_text(f"N = {size}")
        (folder / "m.py").write_text(
            "import evmarkov as ev, sizes\nmodel = ev.Model('m')\nmodel.variable('path', 0, sizes.N)"
        )
        assert ev.load(folder / "m.py")["path"].high == size


def test_every_keyword_of_load_is_the_models(tmp_path):
    (tmp_path / "m.py").write_text(
        "import evmarkov as ev\ndef build(path=1):\n    m = ev.Model('m')\n    m.variable('x', 0, path)\n"
        "    m.parameter('self', 1)\n    return m"
    )
    model = ev.load(tmp_path / "m.py", path=4, self=2)
    assert (model["x"].high, model.parameter_values["self"]) == (4, 2)
