"""Stationary solves."""

import math

from harness import UNEQUAL, isolated, shipped, table, timed
from peers import prism_text, storm

import evmarkov as ev

AGAINST_STORM = [
    ("kitting K=5, C=15", "kitting", {"C": 15, "lam": UNEQUAL, "mu": 1.5}, "mean1"),
]


def solve(name, settings, measure, repeats=3):
    """Seconds for the first call in a process, which loads the cached kernels, and for a later one."""
    model = shipped(name, **settings)

    def work():
        result = ev.solve(model)
        return result.size, result[measure], result.error(measure)

    first, found = timed(work)
    return first, timed(work, repeats)[0] if repeats else first, *found


def against_storm():
    def rows():
        for label, name, settings, measure in AGAINST_STORM:
            isolated(solve, name, settings, measure, 0)  # fills the kernel cache
            (first, later, states, value, error), memory = isolated(solve, name, settings, measure)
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

    header = [
        "model",
        "states",
        "evmarkov s",
        "Storm s",
        "ratio",
        "ratio, first call",
        "our error",
        "Storm's error",
        "our MB",
        "Storm MB",
    ]
    table("Against Storm", header, rows())
