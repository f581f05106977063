"""The ways to an answer, forced on small models. This is the only file here that knows evmarkov's private names.

A path is a context manager that yields a list. The list is not empty afterwards if the path was really taken.
"""

import contextlib
import functools
import importlib
import pkgutil
import sys
from pathlib import Path
from unittest import mock

import evmarkov as ev
from evmarkov.compiler.kernels.cache import Kernel

from .plain_kernels import as_plain_python

_RIVAL_SECONDS = 0.02  # what a whole chain is said to cost, which lets a small window take some thousand steps


@functools.cache
def _holders(name, within):
    """The modules that hold a name, whether they define it or import it."""
    for found in pkgutil.walk_packages(ev.__path__, "evmarkov."):
        if found.name.startswith(f"evmarkov.{within}"):
            importlib.import_module(found.name)
    modules = [module for key, module in sys.modules.items() if key.startswith(f"evmarkov.{within}")]
    holders = [module for module in modules if name in vars(module)]
    assert holders, f"No module in evmarkov.{within} has {name} any more, so a path cannot be forced."
    return holders


class _Forcing(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        self.taken = []

    def set(self, within, name, value):
        for module in _holders(name, within):
            self.enter_context(mock.patch.object(module, name, value))

    def watch(self, within, name, counts=bool, instead=None):
        """The path is taken if this function gives a value that `counts`."""
        original = getattr(_holders(name, within)[0], name)

        def watched(*args, **keywords):
            value = original(*args, **keywords)
            if counts(value):
                self.taken.append(name)
            return value if instead is None else instead

        self.set(within, name, watched)

    def watch_kernel(self, counts):
        """The path is taken if a kernel runs that `counts`."""
        original = Kernel.specialised

        def specialised(kernel, *args):
            if counts(kernel):
                self.taken.append(kernel.name)
            return original(kernel, *args)

        self.enter_context(mock.patch.object(Kernel, "specialised", specialised))


@functools.cache
def _ready_titles():
    """The first line of each file of kernels that are written by hand."""
    files = Path(ev.__file__).parent.rglob("*_kernels.py")
    return [file.read_text(encoding="utf-8").splitlines()[0] for file in files]


def _is_generated(kernel):
    return not any(title in kernel.source for title in _ready_titles())


def _numpy(force):
    force.taken.append("numpy")


def _search(force, *, generated):
    force.set("compiler.states.search", "SMALL", 0)
    force.set("compiler.states.search", "_hint", lambda table: None)  # or the cache would remember the model as large
    force.set("compiler.driver", "as_box", lambda *args: None)
    if not generated:
        # A table without moves has nothing to compile, and so never gets a tape.
        force.set("compiler.states.successors", "compiles_quickly", lambda *roots: not roots)
    force.watch_kernel(lambda kernel: kernel.name == "successors" and _is_generated(kernel) == generated)


def _box(force):
    force.set("compiler.driver", "_pays", lambda space: True)
    force.watch_kernel(_is_generated)


def _sparse(force):
    for within in ("compiler.sparse_operator", "compiler.chain", "compiler.vectors", "solvers"):
        force.set(within, "SMALL", 0)
    force.watch_kernel(lambda kernel: "def spread_marks(" in kernel.source)


def _unlumped(force):
    force.watch("compiler.states.symmetry", "_pays", instead=False)


def _frontal(force):
    force.set("solvers.elimination.gth", "MAX_DENSE_STATES", 0)
    force.watch("solvers.elimination.gth", "FrontalFactors")


def _without_elimination(force):
    """Take away what only a small chain can afford: elimination, as a solver and as the reference."""

    def plan(self, chain):
        force.taken.append("plan")
        return [ev.solvers.BiCGStab(max_sweeps=2000), ev.solvers.Gmres(max_sweeps=2000)], ""

    force.enter_context(mock.patch.object(ev.solvers.Auto, "plan", plan))


def _projected(force, *, kernel=False, fixed=False):
    """Take a chain to be too large to follow whole. One that is unbounded gets no bounds from its events."""
    force.set("analyses.transient.analysis", "_fits", lambda chain: chain.is_fixed_matrix)
    force.set("analyses.transient.projection.extent", "bounded_by_events", lambda table: None)
    force.set("analyses.passage.distribution", "rival_seconds", lambda *args: _RIVAL_SECONDS)
    force.set("analyses.transient.projection.window", "_MANY_LEFT", 0)
    force.set("analyses.transient.projection.window", "_has_kernels", lambda: kernel)
    if kernel:
        force.set("analyses.transient.projection.core", "_OVERHEAD_OF_SORTING", 0)
        force.set("analyses.transient.projection.core", "_COST_OF_SORTING", 1)
        force.watch("analyses.transient.projection.stepping", "core_of")
    elif fixed:
        force.set("analyses.transient.projection.refinement", "MAX_STEPS", -1)
        force.set("analyses.transient.projection.refinement", "_FIRST_SIZE", 2)
        force.watch("analyses.transient.projection.fixed_set", "_chain_of")
    else:
        force.watch("analyses.transient.projection.window", "Steps")


def _unchecked(force):
    """A small chain's series is always checked against a solve, and a large box's only if it may have a trap."""
    force.set("analyses.series", "_ALWAYS_CHECKED_STATES", 0)
    force.taken.append("unchecked")


def _without_solve(force):
    """A solve would cover up for the loop, and only a small chain gets one."""
    force.enter_context(
        mock.patch("evmarkov.analyses.simulation.analysis.solved_values", lambda *args: None, create=True)
    )


def _loop(force, *, generated):
    _without_solve(force)
    if generated:
        force.set("analyses.simulation", "fits_tape", lambda *roots: False)
    else:
        force.set("analyses.simulation", "_LARGEST_GENERATED", 0)
    force.watch_kernel(lambda kernel: kernel.name == "walk" and _is_generated(kernel) == generated)


def _interpreted_loop(force):
    """The loop that is meant for untraced functions takes the place of the tape."""
    _without_solve(force)
    (stepping,) = _holders("_interpreted", "analyses.simulation")
    original = stepping.stepper

    def stepper(table, functions, values, *args, **keywords):
        def interpreted(tape, *parts):
            force.taken.append("interpreted")
            return stepping._interpreted(table, *parts, values)

        with mock.patch.object(stepping, "_taped", interpreted):
            return original(table, functions, values, *args, **keywords)

    force.set("analyses.simulation", "_LARGEST_GENERATED", 0)
    force.set("analyses", "stepper", stepper)


PATHS = {
    "numpy": _numpy,
    "generated search": functools.partial(_search, generated=True),
    "tape search": functools.partial(_search, generated=False),
    "box": _box,
    "sparse kernels": _sparse,
    "unlumped": _unlumped,
    "frontal elimination": _frontal,
    "without elimination": _without_elimination,
    "window": _projected,
    "window with a core": functools.partial(_projected, kernel=True),
    "fixed sets": functools.partial(_projected, fixed=True),
    "series unchecked": _unchecked,
    "generated loop": functools.partial(_loop, generated=True),
    "tape loop": functools.partial(_loop, generated=False),
    "interpreted loop": _interpreted_loop,
}

GENERATING = ("generated search", "box", "generated loop")


@contextlib.contextmanager
def forced(path, *, machine_code=True):
    """Force a path. Without `machine_code`, generated kernels run as plain Python, which spares compiling them."""
    with _Forcing() as force:
        if not machine_code:
            compiled = Kernel.specialised

            def specialised(kernel, *args):
                return as_plain_python(kernel.source, kernel.name) if _is_generated(kernel) else compiled(kernel, *args)

            force.enter_context(mock.patch.object(Kernel, "specialised", specialised))
        PATHS[path](force)
        yield force.taken
