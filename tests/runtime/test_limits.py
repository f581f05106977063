"""Limits and the kernel cache: what happens at the edges of the machine."""

import json
import os
import subprocess
import sys

import numpy as np
import psutil
import pytest
from helpers import KITTING, MODELS, cli, queue
from numpy.testing import assert_allclose

import evmarkov as ev
from evmarkov.compiler.kernels import cache

COMMAND = [sys.executable, "-m", "evmarkov"]

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses the limits, pipes and folders of Linux")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", KITTING, "--set", "K=50", "--set", "C=100"], "about 1.64e100 states"),
        (["solve", KITTING, "--set", "K=8", "--no-symmetry", "--max-memory", "4GB"], "--max-memory"),
        (["series", KITTING, "--set", "C=999", "--parameter", "mu", "--order", "500"], "lower order"),
        (["series", KITTING, "--set", "C=999", "--parameter", "mu", "--center", "1"], "states needs about"),
        (["passage", KITTING, "--set", "C=999", "--until", "x1 == 999"], "states needs about"),
        (["series", KITTING, "--parameter", "mu", "--order", "1e5"], "limit on the order"),
        (["sweep", KITTING, "--over", "mu=0:1:1e9"], "limit on points"),
        (["sweep", KITTING, "--over", "mu=0:1:2000", "--over", "lam1=0:1:2000"], "limit on points"),
        (["export", KITTING, "--set", "C=999", "--format", "npz", "--out", "q.npz"], "states needs about"),
    ],
)
def test_a_refusal_names_its_limit(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ran = cli(*arguments)
    assert (ran.status, ran.out) == (3, "")
    assert message in ran.err


def test_a_search_stops_at_the_limit():
    allowed = psutil.Process().memory_info().rss + 5e8
    ran = cli("solve", MODELS / "kanban.py", "--set", "cards=40", "--max-memory", f"{allowed:.0f}")
    assert (ran.status, "more than" in ran.err, "--max-memory" in ran.err) == (3, True, True)


@pytest.mark.long
@linux_only
def test_under_ulimit():
    def run(*arguments):
        return subprocess.run(
            ["bash", "-c", 'ulimit -v 3000000 && exec "$@"', "-", *COMMAND, *arguments],
            capture_output=True,
            text=True,
            check=False,
        )

    refused = run("solve", KITTING, "--set", "K=7", "--set", "C=12", "--no-symmetry")
    assert (refused.returncode, "ulimit -v" in refused.stderr) == (3, True)
    solved = json.loads(run("solve", KITTING, "--no-symmetry", "--json").stdout)
    assert_allclose(solved["measures"]["mean1"]["value"], 9.01163840338, rtol=1e-9, atol=0)


@pytest.mark.long
def test_two_thousand_events():
    m = ev.Model("ring")
    x = m.variable("x", 0, 1999)
    for k in range(2000):
        m.event(f"e{k}", {x: (k + 1) % 2000}, x == k, k + 1)
    m.measure("first", x == 0)
    assert_allclose(ev.solve(m)["first"], 1 / np.sum(1 / np.arange(1, 2001)), rtol=1e-12, atol=0)


def test_a_sum_of_two_thousand_terms():
    m = queue(3, 1, 1)
    n = m["n"]
    long = sum((n + k) % 2 for k in range(2000))
    m.event("slow", {n: n}, True, long / 1000)
    m.measure("long", long)
    m.measure("flow", ev.throughput("slow"))
    result = ev.solve(ev.compile(m, storage="box"))
    assert_allclose([result["long"], result["flow"]], [1000, 1], rtol=1e-12, atol=0)


def test_depth_and_branches():
    m = queue(3, 1, 1)
    deep = m["n"]
    for _ in range(1000):
        deep = abs(deep - 1)
    assert_allclose(ev.solve(m).mean(deep), 0.5, rtol=1e-13, atol=0)
    with pytest.raises(ev.ModelError, match="limit on expression depth"):
        for _ in range(5000):
            deep = abs(deep - 1)
    m.event("bushy", {}, True, lambda s: sum(1 for k in range(13) if s.n + k > 7))
    assert "limit on traced branches" in ev.inspect(m).findings["event bushy"]


@linux_only
def test_a_closed_pipe_is_quiet():
    with subprocess.Popen(
        [*COMMAND, "solve", MODELS / "bin_repair.py"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


SCRIPT = """
import sys, numpy as np, evmarkov as ev
m = ev.Model("m")
n = m.variable("n", 0, 2)
m.event("up", {n: n + 1}, n < 2, float(sys.argv[1]))
print(ev.compile(m, storage="box").multiply(np.ones(3)).tolist())
"""


def start(environment, rate=1):
    command = [sys.executable, "-c", SCRIPT, str(rate)]
    return subprocess.Popen(
        command, env={**os.environ, **environment}, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def assert_multiplies(process, rate=1):
    assert process.communicate()[0] == f"{[-1.0 * rate, 0.0, 1.0 * rate]}\n"


@linux_only
@pytest.mark.long
def test_the_cache_survives_races_and_damage(tmp_path):
    environment = {"EVMARKOV_CACHE": str(tmp_path / "cache")}
    for process in [start(environment) for _ in range(3)]:
        assert_multiplies(process)
    files = [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
    assert sorted(path.suffix for path in files) == [".nbc", ".nbi", ".py"]
    assert not next((tmp_path / "cache").iterdir()).stat().st_mode & 0o077
    stamps = [path.stat().st_mtime_ns for path in files]
    assert_multiplies(start(environment))
    assert stamps == [path.stat().st_mtime_ns for path in files]  # served from the cache
    for path in files:
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        assert_multiplies(start(environment))
    next(path for path in files if path.suffix == ".nbc").unlink()  # as a writer that was killed leaves it
    assert_multiplies(start(environment))
    assert_multiplies(start(environment, rate=3), rate=3)


@linux_only
def test_an_unusable_cache_is_done_without(tmp_path):
    (tmp_path / "home").write_text("not a folder, which stops even the superuser")
    assert_multiplies(start({"EVMARKOV_CACHE": "", "XDG_CACHE_HOME": "", "HOME": str(tmp_path / "home")}))
    shared = tmp_path / f"kernels-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    assert_multiplies(start({"EVMARKOV_CACHE": str(tmp_path)}))
    assert not list(shared.iterdir())


def test_the_cache_has_a_bound_and_follows_the_source(tmp_path, monkeypatch):
    monkeypatch.setenv("EVMARKOV_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "MAX_CACHE_BYTES", 60_000)
    assert [cache.Kernel(f"def add(x):\n    return x + {k}\n", "add")(1) for k in range(8)] == list(range(1, 9))
    assert 0 < sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file()) <= 60_000
