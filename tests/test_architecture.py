"""The shape of the package: imports run one way, and private names stay in their modules.

Every import counts, also one inside a function or under TYPE_CHECKING. Each check is first shown a planted fault.
"""

import ast
import functools
import graphlib

import pytest
from helpers import ROOT

# A part may import only from those before it. docs/architecture.md says what each is for.
ANALYSES = ["stationary", "simulation", "sweep", "series", "transient", "passage", "response", "inspection", "export"]
PARTS = [
    "errors",
    "runtime",
    "output",
    "language",
    "compiler",
    "formats",
    "solvers",
    "analyses.shared",
    *(f"analyses.{name}" for name in ANALYSES),
    "public",
    "cli",
]

# Documented names of the standard library that only look private.
STANDARD = {"_replace", "_asdict", "_fields", "_getframe", "_exit"}

# Private names of other projects, for which those offer nothing public. Each module works on if its name is gone.
FOREIGN = {
    "evmarkov.runtime.workers": {"_max_workers"},  # concurrent.futures
    "evmarkov.compiler.kernels.locator": {"_cache"},  # numba
}


def package_sources():
    sources = {}
    for file in (ROOT / "evmarkov").rglob("*.py"):
        module = ".".join(file.relative_to(ROOT).with_suffix("").parts)
        sources[module.removesuffix(".__init__")] = file.read_text("utf-8")
    return sources


SOURCES = package_sources()


def imported_names(source):
    """The dotted name of everything that a source imports, anywhere in it."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import(names=names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module=module, names=names, level=level):
                assert level == 0, f"line {node.lineno}: write the import in full, so that it can be checked"
                yield from (f"{module}.{alias.name}" for alias in names)
            case ast.Call(func=ast.Attribute(attr="import_module") | ast.Name(id="import_module" | "__import__")):
                if isinstance(node.args[0], ast.Constant):
                    yield node.args[0].value


@functools.cache
def imported_modules(source):
    """Those of the package that a source imports."""
    modules = set()
    for name in imported_names(source):
        if name.partition(".")[0] == "evmarkov":
            while name not in SOURCES:
                name = name.rpartition(".")[0]
            modules.add(name)
    return modules


def import_cycle(sources):
    graph = {module: imported_modules(source) for module, source in sources.items()}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def rank(module):
    """The place of a module's part in `PARTS`. The package itself hands on the public names."""
    name = {"evmarkov": "public", "evmarkov.__main__": "cli"}.get(module, module.removeprefix("evmarkov."))
    places = [place for place, part in enumerate(PARTS) if f"{name}.".startswith(f"{part}.")]
    assert places, f"{module} is in no part. Give its folder a place in PARTS."
    return places[0]


def upward_imports(module, source):
    return [other for other in imported_modules(source) if rank(other) > rank(module)]


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in STANDARD


def is_self(node):
    """A class may use what it inherits."""
    return ast.unparse(node) in ("self", "cls", "super()")


def own_attributes(tree):
    """The attributes that the classes of a module declare."""
    for kind in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        for statement in kind.body:
            match statement:
                case ast.FunctionDef(name=name) | ast.AnnAssign(target=ast.Name(id=name)):
                    yield name
                case ast.Assign(targets=[ast.Name(id=name)]):
                    yield name
        for node in ast.walk(kind):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_self(node.value):
                yield node.attr


def others_private_names(source):
    tree = ast.parse(source)
    own = set(own_attributes(tree))
    found = [part for name in imported_names(source) for part in name.split(".")]
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(value=owner, attr=name):
                pass
            case ast.Call(func=ast.Name(id="getattr" | "setattr"), args=[owner, ast.Constant(value=str(name)), *_]):
                pass
            case _:
                continue
        if not is_self(owner) and name not in own:
            found.append(name)
    return {name for name in found if is_private(name)}


def test_no_import_cycle():
    assert import_cycle(SOURCES) is None


@pytest.mark.parametrize(
    "planted",
    [
        "import evmarkov.language.model",
        "def f():\n    from evmarkov.language import model",
        "if TYPE_CHECKING:\n    from evmarkov.language.model import Model",
        "importlib.import_module('evmarkov.language.model')",
    ],
)
def test_a_cycle_is_seen(planted):
    module = "evmarkov.language.events"
    assert module in import_cycle(SOURCES | {module: f"{SOURCES[module]}\n{planted}"})


def test_imports_run_one_way():
    upward = {module: upward_imports(module, source) for module, source in SOURCES.items()}
    assert {module: others for module, others in upward.items() if others} == {}


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("evmarkov.solvers.new", "import evmarkov"),
        ("evmarkov.solvers.new", "from evmarkov import solve"),
        ("evmarkov.solvers.new", "def f():\n    from evmarkov import cli"),
        ("evmarkov.output.new", "from evmarkov.language.model import Model"),
        ("evmarkov.analyses.shared.new", "from evmarkov.analyses.stationary.analysis import solve"),
    ],
)
def test_an_upward_import_is_seen(module, source):
    assert upward_imports(module, source)


def test_the_language_needs_neither_numba_nor_scipy():
    sources = [source for module, source in SOURCES.items() if module.startswith("evmarkov.language")]
    libraries = {name.partition(".")[0] for source in sources for name in imported_names(source)}
    assert "numpy" in libraries
    assert not libraries & {"numba", "scipy"}


def test_no_module_uses_the_private_names_of_another():
    used = {module: others_private_names(source) for module, source in SOURCES.items()}
    assert {module: names for module, names in used.items() if names} == FOREIGN


@pytest.mark.parametrize(
    "source",
    [
        "from evmarkov.compiler.driver import _hidden",
        "import evmarkov._hidden",
        "driver._hidden()",
        "chain._hidden = 1",
        "class A:\n    def f(self):\n        return self.chain._hidden",
        "def _hidden(chain):\n    return chain._hidden",
        "getattr(chain, '_hidden', None)",
    ],
)
def test_a_private_name_is_seen(source):
    assert others_private_names(source) == {"_hidden"}


def test_the_tests_mirror_the_package():
    folders = {part.replace(".", "/") for part in PARTS if (ROOT / "evmarkov" / part.replace(".", "/")).is_dir()}
    assert [folder for folder in sorted(folders) if not list((ROOT / "tests" / folder).rglob("test_*.py"))] == []
