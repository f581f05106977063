"""Series and sweeps."""

import numpy as np
from harness import UNEQUAL, isolated, shipped, table, timed

import evmarkov as ev


def expand(capacity, order):
    model = shipped("kitting", C=capacity).with_measures(["mean1"])
    ev.series(model, "mu", order=1, symmetry=False)  # loads the kernel
    seconds, series = timed(lambda: ev.series(model, "mu", order=order, symmetry=False))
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


def taylor():
    def rows():
        for label, settings in (
            ("K=5, C=15", {"C": 15}),
            ("K=6, C=10, rates 1 and 2", {"K": 6, "lam": [1, 1, 1, 2, 2, 2]}),
        ):
            model = shipped("kitting", mu=1.5, **settings)
            ev.series(model, "mu", center=1.5, order=1, symmetry=False)  # loads the kernels
            solve = timed(lambda model=model: ev.solve(model, symmetry=False))[0]
            seconds, series = timed(lambda model=model: ev.series(model, "mu", center=1.5, order=30, symmetry=False))
            assert np.isclose(series(2)["mean1"], ev.solve(model.with_parameters(mu=2))["mean1"], rtol=1e-6, atol=0)
            lumped = timed(lambda model=model: ev.series(model, "mu", center=1.5, order=30), 2)[0]
            yield label, series.size, seconds, seconds / solve, lumped

    table("Taylor series of order 30 around mu = 1.5", ["kitting", "states", "s", "in solves", "s, lumped"], rows())


def sweeps():
    def rows():
        values = np.linspace(0, 10, 201)
        for label, lam in (("equal", 1), ("unequal", UNEQUAL)):
            model = shipped("kitting", lam=lam)
            ev.sweep(model, {"mu": values[:9]})  # loads the kernels
            seconds, sweep = timed(lambda model=model: ev.sweep(model, {"mu": values}), 2)
            baseline, solved = timed(
                lambda model=model: [dict(ev.solve(model.with_parameters(mu=mu))) for mu in values]
            )
            worst = max(
                abs(sweep[name][k] - v) / (1e-3 + abs(v)) for k, row in enumerate(solved) for name, v in row.items()
            )
            yield label, sweep.solves, seconds, baseline, baseline / seconds, float(worst)

    header = ["arrival rates", "solves", "sweep s", "201 solves s", "ratio", "largest difference"]
    table("Sweep of kitting K=5, C=10 over mu=0:10:201", header, rows())
