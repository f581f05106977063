"""Kernels under numba's settings, and under a numba whose internals have changed."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, long

from evmarkov.compiler.kernels.cache import Kernel
from evmarkov.compiler.kernels.interpreted import interpreted

# Every kind of box kernel on a small model, beside dense linear algebra on its generator.
BOX_KERNELS = """
import numpy as np, evmarkov as ev
from numpy.testing import assert_allclose

m = ev.Model("m")
a, b = m.variable("a", 0, 2), m.variable("b", 0, 10)
m.event("a", {a: a + 1}, a < 2, 1.5)
m.event("b", {b: b + 1}, b < 10, 2.0)
m.event("back", {b: b - 1}, b > 0, 1.0)
m.event("leave", {a: a - 1}, a > 0, 1 / a + 7 % a + ev.log(a) + ev.exp(-a) * a**-0.5)
chain = ev.compile(m, storage="box")
q = chain.generator().toarray()
x = np.random.default_rng(0).random(chain.size)
for side, matrix, order in (("left", q.T, range(chain.size)), ("right", q, range(chain.size)[::-1])):
    frozen = x.copy()
    frozen.flags.writeable = False
    assert_allclose(chain.multiply(frozen, side=side), matrix @ x, rtol=1e-13, atol=1e-14)
    swept, expected = x.copy(), x.copy()
    chain.relax(swept, side=side)
    for k in order:
        expected[k] -= matrix[k] @ expected / matrix[k, k]
    assert_allclose(swept, expected, rtol=1e-13, atol=0)
"""


def run(script, folder, **environment):
    """Run it in a new process, with the kernel cache in `folder`, and return what it printed."""
    path = folder / "script.py"
    path.write_text(script)
    search_path = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    environment = {**os.environ, "EVMARKOV_CACHE": str(folder / "ours"), "PYTHONPATH": search_path, **environment}
    ran = subprocess.run(
        [sys.executable, "-W", "error", path], env=environment, capture_output=True, text=True, check=False
    )
    assert (ran.returncode, ran.stderr) == (0, "")
    return ran.stdout


def machine_code(folder):
    """The functions that have machine code there."""
    return sorted(path.name.partition("-")[0].rpartition(".")[2] for path in folder.rglob("*.nbc"))


def kernels_with_intrinsics(folder):
    return ["@intrinsic" in path.read_text(encoding="utf-8") for path in folder.rglob("kernel.py")]


BOTH_CACHES = """
import numba
from evmarkov.compiler.kernels.cache import Kernel

ours = Kernel("def ours(x):\\n    return x + 1\\n", "ours").specialised(1)

@numba.njit(cache=True)
def theirs(x):
    return x + 2

print(ours(1), theirs(1), sum(ours.stats.cache_hits.values()))
"""


@pytest.mark.parametrize("locators", ["", "UserProvidedCacheLocator"])
def test_numbas_cache_settings_move_only_the_users_functions(locators, tmp_path):
    settings = {"NUMBA_CACHE_DIR": str(tmp_path / "theirs"), "NUMBA_CACHE_LOCATOR_CLASSES": locators}
    assert [run(BOTH_CACHES, tmp_path, **settings) for _ in range(2)] == ["2 3 0\n", "2 3 1\n"]
    assert (machine_code(tmp_path / "ours"), machine_code(tmp_path / "theirs")) == (["ours"], ["theirs"])
    assert len(list((tmp_path / "theirs").iterdir())) == 1  # not even an empty folder


@pytest.mark.parametrize(("redirected", "kept"), [(False, ["ours"]), (True, [])])
def test_the_cache_when_numbas_internals_change(redirected, kept, tmp_path):
    change = "import numba.core.caching\ndel numba.core.caching.CompileResultCacheImpl\n"
    theirs = str(tmp_path / "theirs") if redirected else ""
    assert run(change + BOTH_CACHES, tmp_path, NUMBA_CACHE_DIR=theirs) == "2 3 0\n"
    assert machine_code(tmp_path / "ours") == kept
    assert "ours" not in machine_code(tmp_path / "theirs")


def test_box_kernels_are_vectorised(tmp_path):
    """Else the fallback would hide a fault in the intrinsic, and only cost time."""
    run(BOX_KERNELS, tmp_path)
    assert kernels_with_intrinsics(tmp_path) == [True] * 4


@pytest.mark.parametrize(
    "change",
    ["del numba.extending.intrinsic", long("numba.core.cgutils = None")],
    ids=["at import", "while compiling"],
)
def test_box_kernels_when_numbas_internals_change(change, tmp_path):
    prelude = f"import numba.extending\nnumba.njit(lambda: 0)()  # numba loads its own parts first\n{change}\n"
    run(prelude + BOX_KERNELS, tmp_path)
    assert kernels_with_intrinsics(tmp_path) == [False] * 4


# Each analysis on models that are small, but made to take the paths of large ones.
ANALYSES = """
import json, sys
from evmarkov.compiler.kernels import cache

cache.SMALL = 1
used, load = set(), cache.Kernel._load
cache.Kernel._load = lambda self, args: used.add(self.name) or load(self, args)

import evmarkov as ev
from evmarkov.analyses.simulation import stepping
from evmarkov.compiler.states import successors
from evmarkov.solvers.elimination import dissection, gth
from helpers import kitting, shipped

gth.MAX_DENSE_STATES = 0
dissection._NARROW = 0
model = kitting(K=2, C=5, lam=[1, 1.3], mu=2.5).with_measures(["mean1"])
found = {}
for storage in ("box", "sparse"):
    chain = ev.compile(model, storage=storage)
    for solver in ("gth", "bicgstab", "gauss-seidel"):
        found[f"{storage} {solver}"] = ev.solve(chain, solver=solver, rtol=1e-11)["mean1"]
    found[f"{storage} transient"] = ev.transient(chain, [1], rtol=1e-11)["mean1"][0]
    found[f"{storage} passage"] = ev.passage(chain, until="x1 == 5", solver="gth").mean
found["series"] = ev.series(ev.compile(model, storage="box"), "mu", order=8).coefficients("mean1")[8]
for path in ("generated", "tape"):
    kanban = ev.solve(shipped("kanban", cards=1), solver="gth")
    found[f"{path} search"] = next(iter(kanban.measures.values())).value
    found[f"{path} simulation"] = ev.simulate(model, events=2000, seed=1)["mean1"]
    stepping._LARGEST_GENERATED = 0
    successors.compiles_quickly = lambda *_: False
print(json.dumps({"found": found, "kernels": sorted(used)}))
"""


@pytest.mark.long
def test_without_the_compiler(tmp_path):
    plain = json.loads(run(ANALYSES + BOX_KERNELS, tmp_path, NUMBA_DISABLE_JIT="1"))
    assert not machine_code(tmp_path)
    assert {"multiply", "relax", "moments", "term", "successors", "number", "factor", "walk"} <= set(plain["kernels"])
    usual_cache = os.environ.get("EVMARKOV_CACHE", "")  # which has many of these kernels already
    compiled = json.loads(run(ANALYSES + BOX_KERNELS, tmp_path, EVMARKOV_CACHE=usual_cache))
    assert plain["found"] == pytest.approx(compiled["found"], rel=1e-10, abs=0)


@pytest.mark.parametrize(
    "formula",
    [
        "1 / n",
        "-1.0 / n",
        "7 // n",
        "7 % n",
        "7.0 % n",
        "(n - 7) // 2",
        "0.0 ** (n - 1.0)",
        "(n - 8) ** 0.5",
        "10.0 ** (n + 400.0)",
        "(n + 3) ** (n + 50)",
        "np.log(n)",
        "np.uint64(n + 5) + np.uint64(n - 1)",
        "np.uint64(n + 5) + np.int64(n - 1)",
        "small[0] + small[1]",
        "(small[0] > 0) + (small[1] > 0)",
        "0 * np.int64(1 / n)",
    ],
)
def test_plain_python_has_the_arithmetic_of_a_compiled_kernel(formula):
    source = f"def f(n, small):\n    return {formula}\n"
    arguments = 0, np.array([100, 100], np.int8)
    np.testing.assert_equal(interpreted(source, "f")(*arguments), Kernel(source, "f", exact=True)(*arguments))
