"""Series."""

import numpy as np
from harness import isolated, shipped, table, timed

import evmarkov as ev


def expand(capacity, order):
    model = shipped("kitting", C=capacity).with_measures(["mean1"])
    ev.series(model, "mu", order=1)  # loads the kernel
    seconds, series = timed(lambda: ev.series(model, "mu", order=order))
    assert np.allclose(series.coefficients("mean1")[1 : min(capacity, order) + 1], -1, rtol=1e-9, atol=0)
    return seconds


def passes(size):
    x = np.ones(size)
    return timed(lambda: [np.multiply(x, 1.0000001, out=x) for _ in range(100)])[0]


def maclaurin():
    def rows():
        for capacity, order in ((40, 100), (1000, 20)):
            seconds, memory = isolated(expand, capacity, order)
            baseline = isolated(passes, 41**5)[0] if capacity == 40 else None
            yield (
                capacity,
                order,
                (capacity + 1) ** 5,
                seconds,
                memory,
                *((baseline, seconds / baseline) if baseline else ("", "")),
            )

    table("Maclaurin series, kitting K=5", ["C", "order", "states", "s", "MB", "100 NumPy passes s", "ratio"], rows())
    orders = (5, 10, 20, 50, 100)
    grid = ([capacity, *(expand(capacity, order) for order in orders)] for capacity in (10, 20, 30, 40))
    table("Seconds by capacity and order", ["C", *map(str, orders)], grid)
