import concurrent.futures
import json
import multiprocessing
import os
import subprocess
import sys
import time
from types import SimpleNamespace

import distributed
import numpy as np
import psutil
import pytest
from helpers import KITTING, cli, kitting, queue, shipped
from numpy.testing import assert_allclose

import evmarkov as ev
from evmarkov.cli.running import executor_for
from evmarkov.compiler.kernels import parallel
from evmarkov.runtime import resources, workers
from evmarkov.runtime.workers import spread, worker_count


@pytest.mark.parametrize(
    ("model", "storage"), [(kitting(), "box"), (kitting(), "sparse"), (shipped("kanban", cards=3), "sparse")]
)
def test_a_pipelined_sweep_is_the_sequential_one(model, storage, monkeypatch):
    monkeypatch.setattr(parallel, "GRAIN", 5000)
    chain, found = ev.compile(model, storage=storage), []
    for threads in (1, 2, 5):
        x = np.random.default_rng(0).random(chain.size)
        with ev.resources(threads=threads):
            for side in ("left", "right"):
                chain.relax(x, side=side, sweeps=7)
            found.append(chain.multiply(x))
    assert np.array_equal(found[0], found[1])
    assert np.array_equal(found[0], found[2])


def test_analyses_agree_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(parallel, "GRAIN", 5000)
    for threads in (1, 3):
        with ev.resources(threads=threads):
            box = ev.solve(kitting(lam=[0.8, 1, 1, 1, 1]), symmetry=False)["mean1"]
            grid = ev.solve(kitting(K=2, C=330, mu=1.5), symmetry=False)
            series = ev.series(kitting().with_measures(["mean1"]), "mu", symmetry=False).coefficients("mean1")[20]
        assert_allclose(
            [box, series, grid["throughput"]],
            [8.40578958558, 0.899249720663, 1 - grid["blocking2"]],
            rtol=1e-10,
            atol=0,
        )


@pytest.mark.parametrize(
    "solver", ["multilevel", ev.solvers.Multilevel(accelerated=False)], ids=["accelerated", "plain"]
)
def test_multilevel_on_a_slowly_mixing_chain(solver):
    result = ev.solve(kitting(K=3, C=60, mu=1.5), solver=solver)
    assert_allclose([result["mean1"], result["blocking1"]], [22.7560079448, 0.0132130511689], rtol=1e-9, atol=0)


def test_multilevel_takes_few_cycles_and_serves_every_kind_of_problem():
    model = kitting(K=3, C=24, lam=[1, 1.01, 1.02], mu=1.5)
    solver = ev.solvers.Multilevel(max_sweeps=600)
    for analysis in (
        lambda **how: ev.series(model, "mu", center=1.5, order=2, **how).coefficients("mean1"),
        lambda **how: ev.passage(model, until="x1 == 24", **how).variance,
    ):
        assert_allclose(analysis(solver=solver), analysis(solver="gth"), rtol=1e-8, atol=0)


def test_auto_chooses_by_shape():
    shapes = [(2, 1000), (3, 60), (3, 200), (5, 15)]
    chosen = [ev.inspect(kitting(K=size, C=capacity), symmetry=False).solver for size, capacity in shapes]
    assert chosen == ["gth", "bicgstab", "multilevel", "bicgstab"]


def test_local_processes_and_threads():
    arguments = [
        "sweep",
        KITTING,
        "--set",
        "K=2",
        "--over",
        "mu=0:3:21",
        "--over",
        "C=2,3",
        "--measure",
        "mean1",
        "--json",
    ]
    alone, shared = (
        [p["measures"]["mean1"]["value"] for p in cli(*arguments, *more).json["points"]]
        for more in ([], ["--jobs", "2"])
    )
    assert_allclose(shared, alone, rtol=2e-9, atol=0)
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert_allclose(
            ev.sweep(kitting(K=2, C=2), {"mu": np.linspace(0, 3, 21)}, executor=pool)["mean1"],
            alone[::2],
            rtol=2e-9,
            atol=0,
        )


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            host="127.0.0.1",
            n_workers=2,
            threads_per_worker=1,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.mark.filterwarnings("ignore")
def test_dask_workers_need_no_model_file(client, tmp_path):
    source = """import math
import evmarkov as ev

model = ev.Model("m")
n, a = model.variable("n", 0, 1), model.parameter("a", 1)
model.event("on", {n: 1}, n == 0, lambda s: math.hypot(s.a, 0))
model.event("off", {n: 0}, n == 1, 1)
"""
    (tmp_path / "m.py").write_text(source)
    model = ev.load(tmp_path / "m.py")
    (tmp_path / "m.py").unlink()
    assert_allclose(ev.sweep(model, {"a": [1, 3]}, executor=client)["mean_n"], [1 / 2, 3 / 4], rtol=1e-13, atol=0)
    runs = [ev.simulate(queue(5, 1, 2), events=10**5, seed=1, executor=executor)["mean"] for executor in (None, client)]
    assert runs[0] == runs[1]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.long
def test_the_command_line_reaches_a_cluster_from_a_process_of_its_own(client):
    def run(*arguments):
        command = [sys.executable, "-m", "evmarkov", *arguments, KITTING, "--set", "K=1", "--set", "C=1", "--json"]
        ran = subprocess.run(command, capture_output=True, text=True, check=False)
        assert ran.returncode == 0, ran.stderr
        return json.loads(ran.stdout)

    cluster = ["--scheduler", client.scheduler.address]
    points = run("sweep", "--over", "mu=1,3", *cluster)["points"]
    assert_allclose([p["measures"]["mean1"]["value"] for p in points], [1 / 2, 1 / 4], rtol=1e-13, atol=0)
    simulate = ["simulate", "--events", "1e5", "--seed", "1"]
    assert run(*simulate, *cluster)["measures"] == run(*simulate)["measures"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.long
def test_python_needs_no_default_client(client):
    script = """
import sys, distributed, evmarkov as ev
model = ev.load(sys.argv[2], K=1, C=1)
with distributed.Client(sys.argv[1], set_as_default=False) as client:
    print(*ev.sweep(model, {"mu": [1, 3]}, executor=client)["mean1"])
    print(*(ev.simulate(model, events=10**5, seed=1, executor=where)["mean1"] for where in (client, None)))
"""
    command = [sys.executable, "-c", script, client.scheduler.address, KITTING]
    ran = subprocess.run(command, capture_output=True, text=True, check=False)
    assert ran.returncode == 0, ran.stderr
    *swept, there, here = map(float, ran.stdout.split())
    assert_allclose(swept, [1 / 2, 1 / 4], rtol=1e-13, atol=0)
    assert there == here


def shares(executor, tasks):
    """The threads and the memory that each of so many tasks is allowed."""

    def task():
        yield resources.thread_count(), resources.current_settings().max_memory

    def lost(_, error):
        raise error

    return [share for _, share in spread([task] * tasks, executor, lost)]


@pytest.fixture(scope="module")
def processes():
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["processes", "client"])
def test_the_workers_of_a_machine_share_the_limits(kind, request):
    executor = request.getfixturevalue(kind)
    left = 1e10 - psutil.Process().memory_info().rss
    with ev.resources(max_memory="10GB", threads=6):
        assert_allclose(shares(executor, 3), [(3, left / 2)] * 3, rtol=1e-3, atol=0)
        assert_allclose(shares(executor, 1), [(6, left)], rtol=1e-3, atol=0)


def test_threads_share_the_cores_and_are_measured_together():
    with concurrent.futures.ThreadPoolExecutor(2) as pool, ev.resources(max_memory="10GB", threads=6):
        assert shares(pool, 3) == [(3, 1e10)] * 3


@pytest.mark.filterwarnings("ignore")
def test_a_worker_counts_its_own_cores(client, monkeypatch):
    cores = resources.core_count()
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(1000), raising=False)  # only the client has so many
    assert shares(client, 2) == [(max(cores // 2, 1), np.inf)] * 2


def test_only_workers_on_the_same_machine_share(monkeypatch):
    cluster = {"tcp://near:1": 2, "tcp://near:2": 2, "tcp://far:1": 16}
    budget = workers._Budget(
        max_memory=8e9,
        threads=16,
        host="the caller's",
        process=os.getpid(),
        caller_memory=10**9,
        tasks=100,
        workers=20,
        dask_threads=cluster,
    )
    found = []
    for address, threads in [*cluster.items(), ("tcp://late:1", 4)]:
        worker = SimpleNamespace(address=address, state=SimpleNamespace(nthreads=threads))
        monkeypatch.setattr(distributed, "get_worker", lambda worker=worker: worker)
        found.append((budget.share().threads, budget.share().max_memory))
    assert found == [(4, 4e9), (4, 4e9), (1, 8e9), (4, 8e9)]


def test_jobs_keep_to_max_memory():
    allowed = psutil.Process().memory_info().rss + 1.2e9
    model = [KITTING, "--set", "K=6", "--no-symmetry", "--measure", "mean1"]
    ran = cli("sweep", *model, "--over", "C=1,14", "--jobs", "2", "--max-memory", f"{allowed:.0f}", "--json")
    small, large = (point["measures"]["mean1"] for point in ran.json["points"])
    assert (ran.status, "status" in small, large["status"]) == (3, False, "failed")
    assert "this worker's share of --max-memory" in large["reason"]


def test_windows_gets_no_more_jobs_than_it_allows(monkeypatch, capsys):
    monkeypatch.setenv("PYTHONWARNINGS", "")  # so that it is restored
    monkeypatch.setattr(sys, "platform", "win32")  # which is what ProcessPoolExecutor goes by
    with executor_for(64, None) as pool:
        assert worker_count(pool) == 61
    assert "at most 61 jobs" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore")
def test_a_worker_that_dies_loses_no_point(client, tmp_path):
    class Dying:
        name = "dying"

        def refusal(self, chain):
            return None

        def solve(self, problem):
            time.sleep(0.05)
            if problem.chain.size == 7 and not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                os._exit(1)
            return ev.solvers.Gth().solve(problem)

    sizes = np.arange(1, 13)
    sweep = ev.sweep(kitting(K=1, mu=1), {"C": sizes}, solver=Dying(), executor=client)
    assert (tmp_path / "died").exists()
    assert_allclose(sweep["mean1"], sizes / 2, rtol=1e-12, atol=0)
