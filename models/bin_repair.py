"""Two bins of spare parts; a repair takes one part from the first and two from the second.

The example of Winfried Grassmann's talk "Queueing Theory in a World where most Queueing Problems are Solved by
Simulation".
"""

import evmarkov as ev


def build(N1: int = 10, N2: int = 20) -> ev.Model:
    """N1 and N2 are the sizes of the bins."""
    m = ev.Model("bin repair")
    lam1, lam2 = m.parameters("lam", [1.0, 2.0])
    mu = m.parameter("mu", 1.5)
    x1, x2 = m.variables("x", 0, [N1, N2])

    #       name          function      condition  rate
    m.event("replenish1", {x1: x1 + 1}, x1 < N1, lam1)
    m.event("replenish2", {x2: x2 + 1}, x2 < N2, lam2)
    repair = m.event("repair", {x1: x1 - 1, x2: x2 - 2}, (x1 > 0) & (x2 > 1), mu)

    m.measure("mean1", x1)
    m.measure("mean2", x2)
    m.measure("repairs", ev.throughput(repair))
    m.measure("shelf_time1", ev.mean(x1) / ev.throughput(repair))
    return m
