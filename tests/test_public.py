"""The public names: that they are there, documented, and cheap to import."""

import inspect
import pickle
import re
import subprocess
import sys

import pytest
from helpers import ROOT, queue

import evmarkov as ev
from evmarkov import public
from evmarkov.cli.commands import evmarkov


def test_importing_loads_no_compiler_and_no_extra():
    code = "import sys, evmarkov.cli.commands; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numba", "matplotlib", "pandas", "distributed", "stormpy"} & set(loaded)
    assert "html" not in loaded


@pytest.mark.parametrize(
    "code",
    [
        "import evmarkov as ev; assert set(NAMES) <= set(dir(ev))",
        "import evmarkov as ev; assert ev.__all__ == NAMES",
        "from evmarkov import *; assert set(NAMES) <= set(globals())",
        "from evmarkov import solvers, solve; assert solvers.Gth and solve.__name__ == 'solve'",
        "import evmarkov as ev; assert not hasattr(ev, 'slove')",
        "import evmarkov as ev; assert ev.errors.UsageError is ev.UsageError",
    ],
)
def test_the_public_names_are_there_however_they_are_first_asked_for(code):
    subprocess.run([sys.executable, "-c", f"NAMES = {ev.__all__}\n{code}"], check=True)


def test_a_solve_loads_no_other_analysis():
    code = "import sys, evmarkov.cli.commands, evmarkov as ev; ev.Model, ev.solve; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    analyses = {name.split(".")[2] for name in loaded if name.endswith(".analysis")}
    assert analyses == {"stationary", "export"}  # the commands list the formats of `export`


def test_threads_may_ask_for_different_names_at_once():
    code = "import concurrent.futures as f, evmarkov as ev; list(f.ThreadPoolExecutor(16).map(ev.__getattr__, NAMES))"
    subprocess.run([sys.executable, "-c", f"NAMES = {ev.__all__[::-1]}\n{code}"], check=True, timeout=120)


def test_each_name_is_the_one_in_the_list_of_public_names():
    assert [name for name in public.__all__ if getattr(ev, name) is not getattr(public, name)] == []


def test_a_pickle_opens_before_any_name_is_asked_for():
    model = queue(2, 1, 2)
    code = "import pickle, sys; model, result = pickle.load(sys.stdin.buffer); print(model.name, result['mean'])"
    pickled = pickle.dumps((model, ev.solve(model)))
    name, mean = subprocess.check_output([sys.executable, "-c", code], input=pickled).split()
    assert (name, float(mean)) == (b"queue", pytest.approx(4 / 7, rel=1e-14, abs=0))


def public_names():
    for prefix, module in (("", ev), ("solvers.", ev.solvers)):
        for name in module.__all__:
            yield prefix + name, (thing := getattr(module, name))
            members = vars(thing).items() if inspect.isclass(thing) else ()
            yield from ((f"{name}.{n}", m) for n, m in members if n[0] != "_" and not inspect.ismemberdescriptor(m))


def test_every_public_name_has_a_docstring():
    assert [name for name, thing in public_names() if not thing.__doc__] == []


def test_the_reference_lists_every_public_name():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "python.md").read_text("utf-8")))
    assert [name for name, _ in public_names() if name.rpartition(".")[2] not in words] == []


@pytest.mark.parametrize("name", evmarkov.commands)
def test_the_manual_lists_every_flag(name):
    words = set(re.findall(r"--[\w-]+", (ROOT / "docs" / "command-line.md").read_text("utf-8")))
    assert {flag for option in evmarkov.commands[name].params for flag in option.opts if flag[0] == "-"} <= words
