import math
import re

import pytest
from helpers import as_model, kitting, queue, random_spec, shipped
from numpy.testing import assert_allclose

import evmarkov as ev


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
    assert sorted({name.removesuffix("_plus").removesuffix("_minus") for name in built.reward_models}) == sorted(names)
    environment = stormpy.Environment()
    environment.solver().force_soundness = False  # in 2.0, the default gets some of these rewards wrong

    def reward(name):
        (question,) = stormpy.parse_properties(f'R{{"{name}"}}=? [I=3]', program)
        return stormpy.model_checking(built, question, environment=environment).get_value(built.initial_states[0])

    for name in names:
        theirs = reward(name) if name in built.reward_models else reward(f"{name}_plus") - reward(f"{name}_minus")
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


def prism_text(model, tmp_path):
    ev.export(model, tmp_path / "m.prism", format="prism")
    return (tmp_path / "m.prism").read_text()


def beyond_prism():
    m = ev.Model("beyond PRISM")
    x, fixed = m.variable("minmax", 0, 3), m.variable("atLeastOneOf", 0, 0)
    m.event("up", {x: x + 1}, (x < 3) & ((x + 70_000) * (x + 90_000) % 7 != 3), 3_000_000_000)
    m.event("down", {x: (x * 2**33 + 5) // 2**34}, x > fixed, 2_000_000_000 * x)
    m.event("off", {x: 0}, True, m.parameter("Pmaxmin", 0))
    m.measure("signed", x - 1)
    m.measure("never negative", x * x - x)
    return m


def test_what_prism_rejects_is_written_otherwise(tmp_path):
    text = prism_text(beyond_prism(), tmp_path)
    code = "\n".join(line.partition("//")[0] for line in text.splitlines())
    assert not {"minmax", "atLeastOneOf", "Pmaxmin"} & set(re.findall(r"\w+", code))
    assert max(map(int, re.findall(r"(?<![\w.])\d+(?![\w.])", code))) < 2**31
    assert "_atLeastOneOf : [0..1] init 0;" in code
    assert "[] (_Pmaxmin > 0) -> _Pmaxmin" in code
    assert "((1.0 * (_minmax + 70000)) * (_minmax + 90000))" in code
    assert "((1.0 * 2000000000) * _minmax)" in code
    assert re.findall(r'rewards "(\w+)"', code) == ["signed_plus", "signed_minus", "_never_negative"]


def test_storm_builds_the_same_generator_from_that(tmp_path):
    stormpy = pytest.importorskip("stormpy")
    prism_text(beyond_prism(), tmp_path)
    built = stormpy.build_model(stormpy.parse_prism_program(tmp_path / "m.prism", prism_compatibility=True))
    assert sorted(built.exit_rates) == sorted(-ev.compile(beyond_prism()).diagonal())


def test_a_model_at_fault_is_not_exported(tmp_path):
    m = ev.Model()
    n = m.variable("n", 0, 3)
    m.event("arrive", {n: n + 1}, True, 1)
    with pytest.raises(ev.ModelError, match="takes n to 4"):
        prism_text(m, tmp_path)
