import concurrent.futures
import os
import signal
import time

import distributed
import numpy as np
import pytest
from helpers import KITTING, cli, kitting, queue, shipped
from numpy.testing import assert_allclose

import evmarkov as ev
from evmarkov.compiler.kernels import parallel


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
        distributed.Client(cluster) as connected,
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
    ran = cli(
        "sweep",
        KITTING,
        "--set",
        "K=1",
        "--set",
        "C=1",
        "--over",
        "mu=1,3",
        "--json",
        "--scheduler",
        client.scheduler.address,
    )
    assert_allclose([p["measures"]["mean1"]["value"] for p in ran.json["points"]], [1 / 2, 1 / 4], rtol=1e-13, atol=0)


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
                os.kill(os.getpid(), signal.SIGKILL)
            return ev.solvers.Gth().solve(problem)

    sizes = np.arange(1, 13)
    sweep = ev.sweep(kitting(K=1, mu=1), {"C": sizes}, solver=Dying(), executor=client)
    assert (tmp_path / "died").exists()
    assert_allclose(sweep["mean1"], sizes / 2, rtol=1e-12, atol=0)
