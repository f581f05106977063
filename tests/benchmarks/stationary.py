"""Stationary solves."""

import math

import numpy as np
import scipy.sparse.linalg
from harness import UNEQUAL, isolated, shipped, table, timed
from peers import prism_text, storm

import evmarkov as ev

MILLION = {"C": 15, "lam": UNEQUAL, "mu": 1.5}
AGAINST_STORM = [
    ("kitting K=5, C=15", "kitting", MILLION, "mean1"),
    ("kitting K=3, C=60", "kitting", {"K": 3, "C": 60, "mu": 1.5}, "mean1"),
    ("kanban, 4 cards", "kanban", {"cards": 4}, "throughput"),
    ("polling, 15 stations", "polling", {"n": 15}, "waiting1"),
    ("tandem, c=255", "tandem", {"c": 255}, "jobs"),
]


def solve(name, settings, measure, repeats=3, symmetry=False):
    """Seconds for the first call in a process, which loads the cached kernels, and for a later one."""
    model = shipped(name, **settings)

    def work():
        result = ev.solve(model, symmetry=symmetry)
        return result.size, result[measure], result.error(measure)

    first, found = timed(work)
    return first, timed(work, repeats)[0] if repeats else first, *found


def against_storm():
    def rows():
        for label, name, settings, measure in AGAINST_STORM:
            isolated(solve, name, settings, measure, 0)  # fills the kernel cache
            (first, _, states, value, error), memory = isolated(solve, name, settings, measure, 0)
            later = isolated(solve, name, settings, measure)[0][1]
            text = prism_text(shipped(name, **settings), measure)
            (seconds, theirs), their_memory = isolated(storm, text, f'R{{"{measure}"}}=? [LRA]')
            assert math.isclose(value, theirs, rel_tol=1e-4), (label, value, theirs)
            yield (
                label,
                states,
                later,
                seconds,
                seconds / later,
                seconds / first,
                error / value,
                abs(theirs / value - 1),
                memory,
                their_memory,
            )

    header = ["model", "states", "s", "Storm s", "ratio", "first call", "error", "Storm's error", "MB", "Storm MB"]
    table("Against Storm", header, rows())


def proofs():
    model = shipped("kitting", **MILLION)
    plain, _ = timed(lambda: ev.solve(model), 4)
    seconds, proven = timed(lambda: ev.solve(model, prove=True), 4)
    assert abs(proven["mean1"] - 2.04671658879) <= proven.error("mean1") + 1e-10
    row = plain, seconds, seconds / plain, 2 * proven.error("mean1") / proven["mean1"]
    table("Proving kitting K=5, C=15", ["plain s", "proven s", "ratio", "relative width for mean1"], [row])


def by_splu(q):
    """The stationary vector by SciPy's LU, in the fastest of its orderings for these matrices."""
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    x = np.append(1, scipy.sparse.linalg.splu(q[1:, 1:].T.tocsc(), **options).solve(-q[[0], 1:].toarray()[0]))
    return x / x.sum()


def _grid_by_splu(settings):
    chain = ev.compile(shipped("kitting", **settings))
    q = chain.generator()
    seconds, x = timed(lambda: by_splu(q))
    return seconds, x @ chain.states[:, 0]


def against_splu():
    settings = {"K": 2, "C": 1000, "mu": 1.5}
    (_, seconds, states, value, _), memory = isolated(solve, "kitting", settings, "mean1", 2)
    (baseline, theirs), their_memory = isolated(_grid_by_splu, settings)
    assert math.isclose(value, 251.622482, rel_tol=1e-8)
    assert math.isclose(value, theirs, rel_tol=1e-6)
    row = "kitting K=2, C=1000", states, seconds, baseline, baseline / seconds, memory, their_memory
    table("Against SciPy's splu", ["model", "states", "s", "splu s", "ratio", "MB", "splu MB"], [row])


def largest():
    cases = [
        ("kanban, 5 cards", "kanban", {"cards": 5}, "throughput", 0.3071247593),
        ("kitting K=10, C=10, lumped", "kitting", {"K": 10, "mu": 1.5}, "mean1", 6.32561284465),
        ("kitting K=20, C=5, lumped", "kitting", {"K": 20, "C": 5, "mu": 1.5}, "mean1", 3.59383241912),
        ("kitting K=7, C=12", "kitting", {"K": 7, "C": 12, "mu": 1.5, "lam": [0.7, *UNEQUAL, 1.3]}, "mean1", None),
    ]

    def rows():
        for label, name, settings, measure, known in cases:
            if known:
                isolated(solve, name, settings, measure, 0, True)  # fills the kernel cache
            (seconds, _, states, value, error), memory = isolated(solve, name, settings, measure, 0, True)
            assert known is None or math.isclose(value, known, rel_tol=2e-9), (label, value)
            yield label, states, seconds, memory, f"{measure} = {value:.10g}", error / value

    table("The largest cases, as a first call", ["model", "states", "s", "MB", "answer", "error"], rows())


def _pass_cost(size):
    import psutil

    chain = ev.compile(shipped("kitting", K=size, C=9, mu=1.5, lam=[0.7, *UNEQUAL, 1.3][:size]))
    x = np.ones(chain.size)
    chain.relax(x)
    seconds = timed(lambda: chain.relax(x, sweeps=10), 5)[0] / 10
    x = None
    idle = psutil.Process().memory_info().rss / 1e6
    ev.solve(chain)
    return chain.size, seconds, idle


def scaling():
    def rows():
        for size in (6, 7):
            isolated(_pass_cost, size)  # fills the kernel cache
            (states, seconds, idle), memory = isolated(_pass_cost, size)
            yield states, 1e3 * seconds, 1e9 * seconds / states, memory - idle, 1e6 * (memory - idle) / states

    table(
        "Ten times the states (kitting C=9, K=6 and 7)",
        ["states", "ms a pass", "ns a state", "MB of a solve", "bytes a state"],
        rows(),
    )


def repeating_levels():
    def rows():
        for capacity in (20, 100, 500):
            model = shipped("decoupling_inventory", capacity=capacity)
            seconds, exact = timed(lambda model=model: ev.solve(model, solver="qbd"), 2)
            levels = int(np.count_nonzero(exact.marginal("backlog")[::-1].cumsum() > 1e-11))
            q, backlog = _truncated(capacity, levels)
            baseline, x = timed(lambda q=q: by_splu(q), 2)
            yield capacity, seconds, q.shape[0], baseline, baseline / seconds, abs(x @ backlog / exact["backlog"] - 1)

    header = ["stock up to", "qbd s", "truncated states", "splu s", "ratio", "difference"]
    table("Decoupling inventory", header, rows())


def _truncated(capacity, levels):
    """Counted down from a full stock, so that the first state is a likely one."""
    m = ev.Model("truncated")
    backlog, missing = m.variable("backlog", 0, levels), m.variable("missing", 0, capacity)
    m.event("order", {backlog: backlog + 1}, backlog < levels, 0.85)
    m.event("produce", {missing: missing - 1}, missing > 0, 1)
    m.event("finish", {backlog: backlog - 1, missing: missing + 1}, (backlog > 0) & (missing < capacity), 1)
    chain = ev.compile(m, storage="sparse")
    return chain.generator(), chain.states[:, 0]
