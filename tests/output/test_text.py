"""Text stays text, and input is taken as people save and type it."""

import csv
import random
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import KITTING, MODELS, cli, kitting, queue
from numpy.testing import assert_allclose

import evmarkov as ev
from evmarkov.language.parsing import parse_expression, parse_value, parse_values

NAMES = [
    "two words",
    'it\'s "so"',
    "größe",
    "\u00b5",
    "lambda",
    "module",
    "=cmd",
    "[red]",
    "<b>",
    "$x$",
    "a/b",
    "np",
    "_x",
    "{0}",
]


def named_model():
    m = ev.Model("<i>$model$")
    for k, name in enumerate(NAMES):
        x = m.variable(name, 0, 1 if k < 2 else 0)
        m.event(name, {x: x.high - x}, True, m.parameter(f"{name} rate", k + 1))
        m.measure(name, x)
    return m


def test_any_name_stays_plain_text(tmp_path):
    model = named_model()
    chain = ev.compile(model, storage="box")
    result = ev.solve(chain)
    assert_allclose([result[name] for name in NAMES[:3]], [0.5, 0.5, 0], rtol=1e-14, atol=0)
    assert not any(name in chain.compiled.operator_source.get("relax", "left").source for name in NAMES[:-3])
    assert all(name in repr(result) and name in repr(ev.inspect(model)) for name in NAMES)
    for html in (result._repr_html_(), model._repr_html_()):
        assert set(NAMES) <= {cell.text for cell in ElementTree.fromstring(html.replace("<br>", "")).iter("td")}
    for suffix in ("csv", "npz", "json"):
        result.save(tmp_path / f"r.{suffix}")
    with (tmp_path / "r.csv").open(encoding="utf-8") as file:
        assert [row["measure"] for row in csv.DictReader(file)] == [name.replace("=", "'=") for name in NAMES]
    assert list(ev.load_result(tmp_path / "r.npz")) == list(ev.load_result(tmp_path / "r.json")) == NAMES
    labels = [axes.xaxis.label for axes in result.plot(tmp_path / "r.png").axes]
    assert [(label.get_text(), label.get_parse_math()) for label in labels] == [(name, False) for name in NAMES]
    ev.export(model, tmp_path / "m.prism", format="prism")
    code = [line.partition("//")[0] for line in (tmp_path / "m.prism").read_text().splitlines()]
    assert not any(name in line for line in code for name in ("two words", "=cmd", "<b>", "$x$", "[red]"))
    assert str(parse_expression('m["two words"] + größe + \u00b5', model)) == "two words + größe + \u00b5"


@pytest.mark.parametrize("name", ["", " ", "two\nlines", "\x1b[31m", 3, None])
def test_a_name_that_cannot_be_shown_is_refused(name):
    with pytest.raises(ev.ModelError, match="printable text"):
        ev.Model().variable(name, 0, 1)


@pytest.mark.parametrize("option", ["--set", "--measure", "--until", "--from", "--given"])
def test_options_are_never_run(option, tmp_path):
    commands = {
        "--until": ["passage"],
        "--from": ["transient", "--times", "1"],
        "--given": ["response", "--arrival", "arrive1", "--departure", "assemble", "--queue", "x1"],
    }
    name = {"--set": "mu=", "--measure": "a=", "--until": ""}.get(option, "x1=")
    for text in (
        f"open({str(tmp_path / 'made')!r}, 'w')",
        "x1.__class__",
        "(lambda: 1)()",
        "[x for x in (1,)]",
        "9**9**9**9",
    ):
        ran = cli(*commands.get(option, ["solve"]), KITTING, "--set", "K=1", option, name + text)
        assert (ran.status, ran.out) in ((2, ""), (3, ""))
    assert not list(tmp_path.iterdir())


def test_the_parsers_survive_fuzzing():
    words = """n mu mean serve throughput where lookup sum min all floor variance m ev .
    ( ( ( ) ) ) [ ] , , : + - * / // % **
    & | ~ < > == != = and or not if else in 0 1 2 .5 1e999 1e-400 99999999999999999999 True None inf 'n' "" \\ \0 é 1j
    ..."""
    draw, model, parsed = random.Random(0), queue(3, 1, 2), 0
    for _ in range(30_000):
        text = " ".join(draw.choices(words.split(), k=draw.randint(0, 7)))
        for parse in (parse_value, parse_values, lambda text: parse_expression(text, model)):
            try:
                parse(text)
                parsed += 1
            except ev.EvmarkovError:
                pass
    assert parsed > 1000
    for text in ("(" * 5000 + "n" + ")" * 5000, "-" * 100_000 + "n", "9" * 5000, "n" + "**n" * 3000):
        with pytest.raises(ev.UsageError):
            parse_expression(text, model)


def test_parsed_formulas_mean_what_python_does():
    draw, model = random.Random(1), queue(3, 1, 1)
    result = ev.solve(model)

    def formula(depth):
        if depth == 0:
            return draw.choice(["n", "2", "3", "1.5"])
        forms = [
            "({} + {})",
            "({} - {})",
            "({} * {})",
            "({} // 2)",
            "({} % 3)",
            "max({}, {})",
            "(0 < {} <= {})",
            "({} if n > 1 or not n != 0 else {})",
        ]
        return draw.choice(forms).format(formula(depth - 1), formula(depth - 1))

    for text in (formula(3) for _ in range(100)):
        expected = np.mean([float(eval(text, {"n": n})) for n in range(4)])
        assert_allclose(result.mean(parse_expression(text, model)), expected, rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_files_as_people_save_them(encoding, ending, tmp_path):
    folder = tmp_path / "mes modèles"
    folder.mkdir()
    for name in ("kitting.py", "kitting_with_repairs.py"):
        text = "# coding: cp1252\n" * (encoding == "cp1252") + "# à côté\n" + (MODELS / name).read_text()
        (folder / name).write_bytes(text.replace("\n", ending).encode(encoding))
    found = cli(
        "solve",
        folder / "kitting_with_repairs.py",
        "--set",
        "K=2",
        "--set",
        "C=1",
        "--set",
        "lam=1,2",
        "--set",
        "mu=3",
        "--json",
    )
    assert_allclose(found.json["measures"]["mean1"]["value"], 1 / 3, rtol=1e-14, atol=0)


def test_a_legacy_encoding_is_not_guessed(tmp_path):
    (tmp_path / "m.py").write_bytes("x = 1\ny = 2\n# à côté\n".encode("cp1252"))
    assert "m.py:3: this is not UTF-8 text" in cli("solve", tmp_path / "m.py").err


def test_values_as_people_type_them():
    settings = ["K=2.0", "C=[5, 10]", "mu = 1e-3", "lam2=1/3"]
    structure = cli("inspect", KITTING, *(part for s in settings for part in ("--set", s)), "--json").json["structure"]
    assert [v["high"] for v in structure["variables"].values()] == [5, 10]
    assert structure["parameters"] == {"lam1": 1, "lam2": 1 / 3, "mu": 1e-3}
    assert parse_values("[5,10],[6,9]") == [[5, 10], [6, 9]]
    assert parse_values("0:0.3:4") == [0, 0.1, 0.2, 0.3]
    assert "write a point" in cli("solve", KITTING, "--rtol", "0,001").err


def test_numpy_numbers_work_wherever_pythons_do():
    model = kitting(K=np.int8(2), C=np.array([1.0, 1.0]), lam=np.arange(1, 3), mu=np.array(3.0))
    x1 = model["x1"]
    model.event("nothing", {x1: np.int64(0) + x1}, np.True_, np.float32(2) * ev.lookup(np.ones(2), x1))
    assert_allclose(ev.solve(model, rtol=np.float64(1e-9))["mean1"], 1 / 3, rtol=1e-14, atol=0)
    assert ev.transient(model, np.arange(1), initial={"x1": np.int16(1)})["mean1"].tolist() == [1]
    assert ev.series(model, "mu", order=np.int64(2), center=np.float32(3))(np.array([3]))["mean1"].shape == (1,)
    assert_allclose(
        ev.passage(model, event="arrive1", count=np.uint8(1), quantiles=np.array([0.5])).mean, 1, rtol=1e-14, atol=0
    )
    assert ev.simulate(model, events=np.float64(1e3), seed=np.int32(1)).seed == 1


def test_what_a_model_prints_does_not_spoil_json(tmp_path):
    (tmp_path / "m.py").write_text(
        "import evmarkov as ev\nprint('hello')\nmodel = ev.Model()\nmodel.variable('x', 0, 1)\n"
    )
    ran = cli("solve", tmp_path / "m.py", "--json")
    assert (ran.json["states"], "hello" in ran.err) == (1, True)
