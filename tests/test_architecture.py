"""The shape of the package: its layers, and its public names."""

import ast
import inspect
import pickle
import re
import subprocess
import sys

import pytest
from helpers import ROOT, queue

import evmarkov as ev
from evmarkov.cli.commands import evmarkov

LAYERS = ["errors", "language", "compiler", "solvers", "analyses", "output", "public", "cli"]


def imports(node, function=None):
    """Each imported module, with the function that imports it, if any."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        yield from ((prefix + alias.name, function) for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child, node if isinstance(node, ast.FunctionDef) else function)


def is_convenience(function):
    """A method that imports its worker and calls it, and does nothing else."""
    return function is not None and len(function.body) - bool(ast.get_docstring(function)) == 2


def upward_imports(layer, source):
    for module, function in imports(ast.parse(source)):
        top, target, *_ = [*module.split("."), "cli"]  # the package itself stands above all but the command line
        above = top == "evmarkov" and (target not in LAYERS or LAYERS.index(target) > LAYERS.index(layer))
        if (above and not is_convenience(function)) or (layer == "language" and top in ("numba", "scipy")):
            yield module


@pytest.mark.parametrize("layer", [layer for layer in LAYERS if layer not in ("errors", "public")])  # the folders
def test_imports_run_one_way(layer):
    files = list((ROOT / "evmarkov" / layer).rglob("*.py"))
    assert files
    assert [(file.name, module) for file in files for module in upward_imports(layer, file.read_text("utf-8"))] == []


@pytest.mark.parametrize(
    "source",
    [
        "import evmarkov",
        "from evmarkov import solve",
        "from evmarkov.output.text import as_text",
        "def f():\n from evmarkov import cli\n a = 1\n return a",
    ],
)
def test_an_upward_import_is_seen(source):
    assert list(upward_imports("solvers", source))


def test_importing_loads_no_compiler_and_no_extra():
    code = "import sys, evmarkov.cli.commands; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numba", "matplotlib", "pandas", "distributed", "stormpy"} & set(loaded)


@pytest.mark.parametrize(
    "code",
    [
        "import evmarkov as ev; assert set(NAMES) <= set(dir(ev))",
        "import evmarkov as ev; assert ev.__all__ == NAMES",
        "from evmarkov import *; assert set(NAMES) <= set(globals())",
        "from evmarkov import solvers, solve; assert solvers.Gth and solve.__name__ == 'solve'",
        "import evmarkov as ev; assert not hasattr(ev, 'slove')",
    ],
)
def test_the_public_names_are_there_however_they_are_first_asked_for(code):
    subprocess.run([sys.executable, "-c", f"NAMES = {ev.__all__}\n{code}"], check=True)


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
