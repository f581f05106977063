import math

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from helpers import MODELS, as_model, cli, kitting, queue, random_spec, shipped
from numpy.testing import assert_allclose

import evmarkov as ev

GENERATOR = [[-3, 2, 1, 0], [0, -1, 0, 1], [0, 0, -2, 2], [3, 0, 0, -3]]


def test_matrices_come_with_their_states(tmp_path):
    for form in ("npz", "mtx"):
        settings = ["--set", "K=2", "--set", "C=1", "--set", "lam=1,2", "--set", "mu=3"]
        assert (
            cli("export", MODELS / "kitting.py", *settings, "--format", form, "--out", tmp_path / f"q.{form}").status
            == 0
        )
    assert scipy.sparse.load_npz(tmp_path / "q.npz").toarray().tolist() == GENERATOR
    assert scipy.io.mmread(tmp_path / "q.mtx", spmatrix=False).toarray().tolist() == GENERATOR
    with np.load(tmp_path / "q.npz") as arrays:
        assert (arrays["states"].tolist(), arrays["variables"].tolist()) == (
            [[0, 0], [0, 1], [1, 0], [1, 1]],
            ["x1", "x2"],
        )
    assert '% states: ["x1", "x2"]\n% 0 0\n% 0 1\n% 1 0\n% 1 1\n' in (tmp_path / "q.mtx").read_text()


def awkward():
    m = ev.Model('odd "names"')
    x, y = m.variable("module", -2, 3), m.variable("größe x", 0, 2)
    rate = m.parameter("rate", 1.5)
    m.event("up", {x: ev.minimum(x + 2, 3), y: x % 3}, x < 3, rate ** abs(x) + ev.exp(-y) + ev.log(y + 2))
    m.event("down", ev.choice([(0.25, {x: x - 1}), (0.75, {y: y // 2})]), x > -2, ev.lookup([1, 2.5, 3], y) + (x > y))
    m.measure("mixed", x * y + ev.floor(x / 2))
    m.measure("flow", ev.throughput("down"))
    return m


def slotted():
    m = ev.Model("slots", time="discrete")
    n = m.variable("n", 0, 4)
    m.event("serve", {n: n - 1}, n > 0, ev.service(ev.slots({1: 0.5, 3: 0.5})))
    m.event("arrive", {n: n + 1}, n < 4, 0.3)
    m.measure("mean", n)
    m.measure("flow", ev.throughput("serve"))
    return m


@pytest.mark.parametrize(
    "model",
    [
        kitting(K=2, C=3),
        shipped("tandem"),
        shipped("bursty_kitting", C=3),
        awkward(),
        slotted(),
        *(as_model(random_spec(k, filled=True)) for k in range(5)),
    ],
    ids=lambda model: model.name,
)
def test_storm_agrees_on_the_prism_export(model, tmp_path):
    stormpy = pytest.importorskip("stormpy")
    ev.export(model, tmp_path / "m.prism", format="prism")
    program, ours = stormpy.parse_prism_program(tmp_path / "m.prism", prism_compatibility=True), ev.transient(model, 3)
    built = stormpy.build_model(program)
    assert built.nr_states == ours.size
    names = [name for name, measure in model.measures.items() if measure.op in ("mean", "throughput")]
    assert sorted(built.reward_models) == sorted(names)
    environment = stormpy.Environment()
    environment.solver().force_soundness = False  # in 2.0, the default gets some of these rewards wrong
    for name in names:
        (question,) = stormpy.parse_properties(f'R{{"{name}"}}=? [I=3]', program)
        theirs = stormpy.model_checking(built, question, environment=environment).get_value(built.initial_states[0])
        assert_allclose(theirs, ours[name], rtol=1e-5, atol=1e-6)


def test_the_prism_text(tmp_path):
    ev.export(awkward(), tmp_path / "m.prism", format="prism")
    text = (tmp_path / "m.prism").read_text()
    for line in (
        '// _module stands for "module"',
        "const double _rate = 1.5;",
        "_module : [-2..3] init -2;",
        'rewards "flow"',
    ):
        assert line in text
    with pytest.raises(ev.ModelError, match="32-bit bounds"):
        ev.export(queue(math.inf, 1, 2), tmp_path / "n.prism", format="prism")
    assert [path.name for path in tmp_path.iterdir()] == ["m.prism"]
