import json
import sys

import numpy as np
import pandas
import pytest
import scipy.io
from helpers import KITTING, ROOT, cli, kitting, queue
from numpy.testing import assert_allclose

import evmarkov as ev
from evmarkov.output import plots

SMALL = [KITTING, "--set", "K=2", "--set", "C=1", "--set", "lam=1,2"]
COMMANDS = {
    "solve": ["solve", *SMALL, "--sensitivity"],
    "series": ["series", *SMALL, "--parameter", "mu"],
    "series at": ["series", *SMALL, "--parameter", "mu", "--at", "0:0.2:5", "--orders", "1,2"],
    "sweep": ["sweep", KITTING, "--set", "K=2", "--over", "mu=0:2:9", "--over", "C=2,[1,2]"],
    "transient": ["transient", *SMALL, "--times", "0:2:5", "--from", "x1=1", "--cumulative", "--measure", "mean1"],
    "passage": ["passage", *SMALL, "--until", "x1 == 1 and x2 == 1"],
    "passage at": ["passage", *SMALL, "--event", "assemble", "--count", "2", "--times", "1,2", "--quantiles", "0.5"],
    "response": ["response", *SMALL, "--arrival", "arrive1", "--departure", "assemble", "--queue", "x1"],
    "simulate": ["simulate", *SMALL, "--events", "1e5", "--seed", "1"],
}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_writes_every_format(command, tmp_path):
    for suffix in ("json", "npz", "csv"):
        ran = cli(*COMMANDS[command], "--json", "--out", tmp_path / f"out.{suffix}")
        assert ran.status == 0
        if suffix != "csv":
            assert ev.load_result(tmp_path / f"out.{suffix}").document == ran.json
    assert len(pandas.read_csv(tmp_path / "out.csv")) > 1
    assert cli(*COMMANDS[command], "--plot", tmp_path / "out.png").status == 0
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.csv", "out.json", "out.npz", "out.png"]


def test_saved_values(tmp_path):
    sweep = ev.sweep(queue(1, 1, 1), {"lam": [1, 3, -1], "mu": [1, 2]})
    expected = [[1 / 2, 1 / 3], [3 / 4, 3 / 5], [np.nan, np.nan]]
    for suffix in ("json", "npz", "csv"):
        sweep.save(tmp_path / f"s.{suffix}")
    with np.load(tmp_path / "s.npz") as arrays:
        assert_allclose(arrays["mean"], expected, rtol=1e-14, atol=0)
    assert_allclose(ev.load_result(tmp_path / "s.json")["mean"], expected, rtol=1e-14, atol=0)
    for frame in (pandas.read_csv(tmp_path / "s.csv"), pandas.DataFrame(sweep.to_dict())):
        assert list(frame) == ["lam", "mu", "mean", "mean_error"]
        assert_allclose(frame["mean"], np.ravel(expected), rtol=1e-14, atol=0)
    ev.solve(kitting(K=2, C=1, lam=[1, 2], mu=3)).save(tmp_path / "r.npz")
    assert_allclose(
        ev.load_result(tmp_path / "r.npz").arrays["distribution"], [2 / 9, 4 / 9, 1 / 9, 2 / 9], rtol=1e-14, atol=0
    )


@pytest.mark.parametrize(
    ("option", "name", "message"),
    [
        ("--out", "missing/r.json", "Make the folder"),
        ("--out", "r.xlsx", ".json, .csv, .npz"),
        ("--out", "d.csv", "not a plain file"),
        ("--plot", "p.bmp", ".png"),
    ],
)
def test_an_unwritable_path_is_refused_before_the_work(option, name, message, tmp_path):
    (tmp_path / "d.csv").mkdir()
    ran = cli("solve", KITTING, "--set", "mu=-1", option, tmp_path / name)
    assert ran.status == 2
    assert message in ran.err


def test_every_measure_has_an_array_of_its_own(tmp_path):
    keys = {
        "in/out": "in_out_",
        "in_out": "in_out",
        "in\\out": "in_out__",
        "up/down": "up_down",
        "in_out.npy": "in_out.npy_",
    }
    model = queue(1, 1, 1)
    for factor, name in enumerate(keys, 1):
        model.measure(name, 2 * factor * model["n"])
    ev.solve(model).save(tmp_path / "r.npz")
    with np.load(tmp_path / "r.npz") as arrays:
        assert len(set(arrays.files)) == len(arrays.files)
        assert_allclose([arrays[key] for key in keys.values()], [1, 2, 3, 4, 5], rtol=1e-14, atol=0)


def test_the_list_of_states_does_not_pass_through_scipy(tmp_path, monkeypatch):
    """`mmwrite` takes quadratic time in the length of its comment."""
    comments, write = [], scipy.io.mmwrite

    def mmwrite(*arguments, comment, **options):
        comments.append(comment)
        write(*arguments, comment=comment, **options)

    monkeypatch.setattr(scipy.io, "mmwrite", mmwrite)
    model = queue(999, 1, 2)
    ev.export(model, tmp_path / "q.mtx", format="mtx")
    assert comments == [' states: ["n"]']
    lines = (tmp_path / "q.mtx").read_text(encoding="ascii").splitlines()
    assert lines[1:1003] == ['% states: ["n"]', *(f"% {n}" for n in range(1000)), "1000 1000 2998"]
    assert [path.name for path in tmp_path.iterdir()] == ["q.mtx"]


def test_a_plot_without_matplotlib_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    ran = cli("solve", KITTING, "--plot", tmp_path / "p.png")
    assert (ran.status, ran.out) == (2, "")
    assert "pip install matplotlib" in ran.err


def test_pictures_hold_the_numbers(tmp_path):
    model = queue(2, 1, 2)
    (axes,) = ev.solve(model).plot(tmp_path / "p.svg").axes
    assert_allclose([bar.get_height() for bar in axes.patches], [4 / 7, 2 / 7, 1 / 7], rtol=1e-14, atol=0)
    (axes,) = ev.sweep(model, {"lam": [2, 1]}).plot(tmp_path / "p.pdf").axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("lam", "mean")
    assert_allclose(axes.lines[0].get_xydata(), [[1, 4 / 7], [2, 1]], rtol=1e-14, atol=0)
    (axes,) = ev.series(model, "mu").plot(tmp_path / "p.png", orders=[1]).axes
    (x, true), (_, line) = axes.lines[0].get_data(), axes.lines[1].get_data()
    assert_allclose([true, line], [(2 + x) / (1 + x + x * x), 2 - x], rtol=1e-5, atol=1e-12)


def test_simulated_points_lie_on_the_curve(tmp_path, monkeypatch):
    figures, draw = [], plots.plot
    monkeypatch.setattr(plots, "plot", lambda *arguments, **options: figures.append(draw(*arguments, **options)))
    flags = ["--set", "K=1", "--set", "C=1", "--over", "mu=1:3:41", "--measure", "mean1", "--simulate", "1e5"]
    assert cli("sweep", KITTING, *flags, "--plot", tmp_path / "p.png").status == 0
    ((marks,),) = [axes.containers for axes in figures[0].axes]
    mu, simulated = (np.array(column, float) for column in marks[0].get_data())
    assert 3 <= len(mu) < 41
    assert_allclose(simulated, 1 / (1 + mu), rtol=0.02, atol=0)


@pytest.mark.parametrize("suffix", ["json", "npz"])
def test_results_of_schema_1_open(suffix):
    """A queue with room for 2 and mu = 2. Never write these files again: users have others like them."""
    solved, swept, series = (
        ev.load_result(ROOT / "tests" / "saved" / f"schema1_{name}.{suffix}") for name in ("solve", "sweep", "series")
    )
    assert_allclose(solved["mean"], 4 / 7, rtol=1e-14, atol=0)
    assert (solved.model, solved.size, solved.measures["odd"].status) == ("queue", 3, "infinite")
    assert_allclose(solved.document["sensitivities"]["mean"]["lam"]["value"], 26 / 49, rtol=1e-14, atol=0)
    assert_allclose(swept["mean"], [[1, 4 / 7], [10 / 7, 1], [np.nan, np.nan]], rtol=1e-14, atol=0)
    assert swept.points[-1].measures["mean"].status == "failed"
    assert series.document["series"]["coefficients"]["mean"] == [0, 1 / 2, 1 / 4, -1 / 4]
    if suffix == "npz":
        assert_allclose(solved.arrays["distribution"], [4 / 7, 2 / 7, 1 / 7], rtol=1e-14, atol=0)


def test_loading_never_unpickles(tmp_path):
    np.savez(tmp_path / "r.npz", document=np.array([{"schema": 1}], object))
    (tmp_path / "later.json").write_text(json.dumps({"schema": 99}))
    for name, message in (("r.npz", "allow_pickle"), ("later.json", "later evmarkov"), ("none.json", "not a result")):
        with pytest.raises(ev.UsageError, match=message):
            ev.load_result(tmp_path / name)
