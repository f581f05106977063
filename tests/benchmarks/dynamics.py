"""Transient measures, response times and simulation."""

import math
import random

import numpy as np
from harness import UNEQUAL, isolated, shipped, table, timed
from peers import prism_text, storm

import evmarkov as ev


def _at_twenty(model):
    return timed(lambda: ev.transient(model, 20, symmetry=False)["mean1"], 4)


def transient():
    model = shipped("kitting", C=15, lam=UNEQUAL, mu=1.5).with_measures(["mean1"])
    (seconds, value), _ = isolated(_at_twenty, model)
    (baseline, theirs), _ = isolated(storm, prism_text(model, "mean1"), 'R{"mean1"}=? [I=20]')
    assert math.isclose(value, theirs, rel_tol=1e-5)
    table("Kitting K=5, C=15: mean1 at t=20", ["s", "Storm s", "ratio"], [(seconds, baseline, baseline / seconds)])


def response():
    model, times = shipped("kitting", mu=1.5), np.linspace(0, 40, 101)
    ev.solve(model, symmetry=False)
    solve, solved = timed(lambda: ev.solve(model, symmetry=False), 3)
    seconds, found = timed(
        lambda: ev.response(model, arrival="arrive1", departure="assemble", queue="x1", times=times), 2
    )
    assert math.isclose(found.mean, solved["mean1"] / solved["throughput"], rel_tol=1e-8)
    table(
        "Kitting K=5, C=10: the response-time cdf at 101 times",
        ["s", "in unlumped solves"],
        [(seconds, seconds / solve)],
    )


def plain_loop(events, size=5, capacity=15, mu=1.5):
    """Kitting as a student would simulate it, with one measure."""
    parts, draw, now, area = [0] * size, random.Random(1), 0.0, 0.0
    for _ in range(events):
        rates = [1.0 if x < capacity else 0.0 for x in parts] + [mu if all(parts) else 0.0]
        total = sum(rates)
        stay = draw.expovariate(total)
        now, area = now + stay, area + stay * parts[0]
        level, chosen = draw.random() * total, 0
        while level >= rates[chosen]:
            level -= rates[chosen]
            chosen += 1
        if chosen < size:
            parts[chosen] += 1
        else:
            parts = [x - 1 for x in parts]
    return area / now


def simulation():
    baseline, plain = timed(lambda: plain_loop(2_000_000), 2)
    assert abs(plain - 7.8986) < 0.5

    def rows():
        whole = shipped("kitting", C=15, mu=1.5)
        for label, model, threads in (
            ("mean1", whole.with_measures(["mean1"]), 1),
            ("all 20", whole, 1),
            ("all 20", whole, None),
        ):
            with ev.resources(threads=threads):
                ev.simulate(model, events=1000)  # loads the kernel
                seconds, result = timed(lambda model=model: ev.simulate(model, events=10**8, seed=1), 2)
            assert abs(result["mean1"] - 7.89860344808) < 2 * result.error("mean1")
            yield label, str(threads or "all"), seconds, 50 * baseline / seconds

    table(
        "Simulating 1e8 events of kitting K=5, C=15",
        ["measures", "threads", "s", "ratio to a plain Python loop"],
        rows(),
    )
