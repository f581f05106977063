import os
import subprocess
import sys

import click
import pytest
from helpers import KITTING, MODELS, cli
from numpy.testing import assert_allclose

from evmarkov.cli.commands import evmarkov
from evmarkov.output.digits import supported

SMALL = [KITTING, "--set", "K=3", "--set", "C=5", "--set", "lam=0.8,1,1.2", "--set", "mu=3/2"]


def test_solve_as_a_table():
    ran = cli("solve", *SMALL)
    assert (ran.status, ran.err) == (0, "")
    assert ran.out.startswith("kitting: 216 states, gth")
    assert "mean1       1.48893912274 " in ran.out


def test_solve_as_json_with_chosen_measures():
    ran = cli("solve", *SMALL, "--json", "--measure", "mean1", "--measure", "idle=not (x1 > 0 and x2 and 1)")
    assert ran.status == 2
    formulas = ["--measure", "idle=not (x1 > 0 and min(x2, x3) >= 1)", "--measure", "stay=mean1 / throughput(assemble)"]
    document = cli("solve", *SMALL, "--json", "--measure", "mean1", *formulas).json
    assert list(document) == ["schema", "model", "states", "solver", "seconds", "measures"]
    assert (document["schema"], document["states"], list(document["seconds"])) == (1, 216, ["compile", "solve"])
    assert list(document["measures"]["mean1"]) == ["value", "error", "guarantee"]
    values = [measure["value"] for measure in document["measures"].values()]
    assert_allclose(values, [1.48893912274, 0.498535577931, 1.48893912274 / 0.752196633103], rtol=1e-10, atol=0)


def test_an_infinite_measure_is_null_with_a_reason():
    ran = cli("solve", MODELS / "bin_repair.py", "--set", "mu=0", "--json")
    assert ran.status == 0
    assert ran.json["measures"]["shelf_time1"] == {
        "value": None,
        "status": "infinite",
        "reason": "`throughput(repair)` is 0",
    }
    assert "absorbing state (x1=10, x2=20)" in ran.err


def test_series():
    ran = cli("series", KITTING, "--set", "K=2", "--set", "C=40", "--parameter", "mu", "--at", "0.1,1.5", "--json")
    assert ran.status == 3
    series, (near, far) = ran.json["series"], ran.json["points"]
    assert (series["center"], series["radius_method"], series["triangular"]) == (0, "coefficients", True)
    assert (series["coefficients"]["std1"], list(series["reasons"])) == (None, ["std1", "std2", "total_std"])
    assert_allclose(series["coefficients"]["mean1"], [40] + [-1] * 20, rtol=1e-12, atol=0)
    assert_allclose(near["measures"]["mean1"]["value"], 40 - 1 / 9, rtol=1e-12, atol=0)
    assert (far["at"], far["measures"]["mean1"]["value"], far["measures"]["mean1"]["status"]) == (
        {"mu": 1.5},
        None,
        "failed",
    )


def test_inspect():
    ran = cli("inspect", MODELS / "kitting_with_repairs.py", "--parameter", "mu")
    for text in ("161,051 states", "x1 -> x1 - 1, x2 -> x2 - 2", "Irreducible", "plan: ", "--repair-->"):
        assert text in ran.out
    assert cli("inspect", KITTING, "--json").json["structure"]["splittings"]["lam1"]["triangular"]


def test_lumping_is_on_unless_it_is_turned_off():
    solve = ["solve", KITTING, "--set", "K=3", "--set", "C=3", "--json"]
    assert cli(*solve).json["lumped_states"] == 20  # the multisets of three levels out of four
    assert "lumped_states" not in cli(*solve, "--no-symmetry").json


def test_no_flag_depends_on_the_version_of_click():
    """Versions differ on a flag whose default is true, or whose value is not."""
    options = [option for command in evmarkov.commands.values() for option in command.params]
    flags = [option for option in options if isinstance(option, click.Option) and option.is_flag]
    assert [flag.opts for flag in flags if flag.default is True or flag.flag_value is False] == []


WAITING = [KITTING, "--set", "K=2", "--set", "C=2", "--json"]


@pytest.mark.parametrize(
    ("command", "measures", "unused"),
    [
        (["passage", "--until", "x1 == 2"], [], None),
        (["passage", "--until", "x1 == 2"], ["mean1", "twice=2 * x1"], "'mean1', 'twice'"),
        (["passage", "--event", "assemble"], ["mean1"], "'mean1'"),
        (["passage", "--until", "full"], ["full=x1 == 2"], None),
        (["passage", "--until", ' m["is full"]'], ["is full=x1 == 2"], None),
        (["passage", "--until", "\u00b5"], ["\u00b5=x1 == 2"], None),
        (["passage", "--until", "fullest"], ["fullest=x1 == 2", "full=x1 >= 1"], "'full'"),
        (["inspect"], ["mean1"], "'mean1'"),
        (["response", "--arrival", "arrive1", "--departure", "assemble", "--queue", "x1"], ["mean1"], "'mean1'"),
    ],
)
def test_a_measure_that_is_not_used_gets_a_note(command, measures, unused):
    ran = cli(*command, *WAITING, *(part for measure in measures for part in ("--measure", measure)))
    notes = ran.json.get("notes", [])
    expected = [] if unused is None else [f"--measure gives no value for {unused}"]
    assert [note.partition(":")[0] for note in notes] == expected
    assert (ran.status, ran.err) == (0, "".join(f"Note: {note}\n" for note in notes))


@pytest.mark.parametrize(("form", "noted"), [("prism", False), ("mtx", True), ("npz", True)])
def test_an_export_without_measures_says_so(form, noted, tmp_path):
    ran = cli("export", *SMALL, "--measure", "mean1", "--format", form, "--out", tmp_path / "model")
    assert (ran.status, "--measure gives no value for 'mean1'" in ran.err) == (0, noted)


def test_example():
    assert [line.split()[0] for line in cli("example").out.splitlines()] == sorted(p.stem for p in MODELS.glob("*.py"))
    assert cli("example", "kitting").out == (MODELS / "kitting.py").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["solve", "nowhere.py"], 2, "There is no file"),
        (["solve", "nowhere/kitting.py"], 2, "evmarkov example kitting > kitting.py"),
        (["solve", KITTING, "--set", "MU=1"], 2, "Did you mean 'mu'? Choose from: K, C, lam1"),
        (["solve", KITTING, "--set", "mu=0,5"], 2, "decimal comma write a point: mu=0.5"),
        (["solve", KITTING, "--set", "mu"], 2, "NAME=VALUE"),
        (["solve", KITTING, "--set", "mu=-1"], 2, "kitting.py:24: event 'assemble': its rate `mu` is -1 in the state"),
        (["solve", KITTING, "--set", "lam=1,2"], 2, "5 members but got 2"),
        (["solve", KITTING, "--set", "C=3,4"], 2, "a list of K"),
        (["solve", KITTING, "--set", "K=2.5"], 2, "whole number"),
        (["solve", KITTING, "--measure", "mean"], 2, "Choose from: mean1"),
        (["solve", KITTING, "--solver", "lu"], 2, "Choose from: auto, gth"),
        (["solve", KITTING, "--rtol", "-1"], 2, "not negative"),
        (["solve", KITTING, "--fast"], 2, "No such option"),
        (["solve", *SMALL, "--rtol", "0", "--atol", "0"], 3, "Loosen rtol"),
        (["solve", KITTING, "--set", "C=1000", "--set", "lam=1,2,3,4,5"], 3, "1,005,010,010,005,001 states"),
        (["example", "kiting"], 2, "Did you mean 'kitting'"),
    ],
)
def test_a_fault_gives_one_message(arguments, status, message):
    ran = cli(*arguments)
    assert (ran.status, ran.out) == (status, "")
    assert message in ran.err


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import evmarkov as ev\n\ndef build():\n    return 1 / 0\n", "m.py:4: ZeroDivisionError: division by zero"),
        ("def build(:\n", "m.py:1: SyntaxError"),
        ("def build():\n    pass\n", "End it with `return m`"),
        ("x = 1\n", "there is no model"),
        ("def build(K): ...\n", "needs a value for K"),
        (
            "import evmarkov as ev\nx = ev.Model('m').variable('x', 0, 3)\nx > 0 and x < 2\n",
            "m.py:3: `x > 0` has no single",
        ),
    ],
)
def test_a_fault_in_the_file_shows_the_users_line_only(tmp_path, source, message):
    (tmp_path / "m.py").write_text(source)
    ran = cli("solve", tmp_path / "m.py")
    assert ran.status == 2
    assert message in ran.err
    assert "Traceback" not in ran.err
    assert "loading.py" not in ran.err


@pytest.mark.parametrize(
    "arguments",
    [["--help"], ["inspect", KITTING], ["inspect", MODELS / "kanban.py"], ["solve", MODELS / "bin_repair.py"]],
    ids=["help", "inspect a box", "inspect a search", "solve"],
)
def test_small_work_never_loads_the_compiler(arguments):
    script = "import sys; from evmarkov.cli.main import run; sys.exit(run() or 'numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, check=False).returncode == 0


def test_only_supported_digits_are_printed():
    cases = [(9.011638403, 3e-5, "9.0116"), (123456.7, 40, "1.235e+05"), (1e-20, 1e-12, "0"), (0.25, 0, "0.25")]
    assert [supported(value, error) for value, error, _ in cases] == [text for _, _, text in cases]


@pytest.mark.skipif(sys.platform != "linux", reason="needs a pseudo-terminal that ends as on Linux")
def test_long_work_shows_progress_on_a_terminal(tmp_path):
    ours, theirs = os.openpty()
    environment = {**os.environ, "EVMARKOV_CACHE": str(tmp_path), "TERM": "xterm"}
    command = [sys.executable, "-m", "evmarkov", "solve", KITTING, "--set", "lam=1,2,3,4,5", "--json"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=environment) as process,
        open(ours, "rb", 0) as screen,
    ):
        os.close(theirs)
        shown = b""
        with pytest.raises(OSError, match="Input/output"):  # how a pseudo-terminal ends
            while True:
                shown += screen.read(4096)
        assert process.stdout.read().startswith(b"{")
    assert b"compiling kernels" in shown
