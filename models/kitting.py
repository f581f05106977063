"""Kitting: K buffers of parts, and an assembly that takes one part from each at once.

De Cuypere, De Turck and Fiems, "A Maclaurin-series expansion approach to multiple paired queues".
"""

import evmarkov as ev


def build(K: int = 5, C: int | list[int] = 10) -> ev.Model:
    """K buffers. C is the capacity of each, or a list of K capacities."""
    capacities = list(C) if hasattr(C, "__len__") else [C] * K
    if K < 1 or len(capacities) != K:
        raise ev.ModelError(f"K is {K} and C is {C}. Set K to at least 1, and C to one number or a list of K.")

    m = ev.Model("kitting")
    lam = m.parameters("lam", [1.0] * K)
    mu = m.parameter("mu", 0.5)
    parts = m.variables("x", 0, capacities)
    ready = ev.all(x > 0 for x in parts)

    #           name          function    condition   rate
    for k, x in enumerate(parts, 1):
        m.event(f"arrive{k}", {x: x + 1}, x < x.high, lam[k - 1])
    assemble = m.event("assemble", {x: x - 1 for x in parts}, ready, mu)

    for k, x in enumerate(parts, 1):
        m.measure(f"mean{k}", x)
    for k, x in enumerate(parts, 1):
        m.measure(f"std{k}", ev.std(x))
    for k, x in enumerate(parts, 1):
        m.measure(f"blocking{k}", x == x.high)
    m.measure("starved", ~ready)
    m.measure("load", ready)
    m.measure("throughput", ev.throughput(assemble))
    m.measure("total", sum(parts))
    m.measure("total_std", ev.std(sum(parts)))
    return m
