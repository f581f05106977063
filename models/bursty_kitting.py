"""Kitting in which each source of parts switches on and off.

De Cuypere, De Turck and Fiems, "Analysis of coupled queues" (2012).
"""

import evmarkov as ev


def build(K: int = 2, C: int = 100) -> ev.Model:
    """K buffers of capacity C. Each source starts on, and delivers at the rate lam while it is on."""
    m = ev.Model("bursty kitting")
    lam = m.parameters("lam", [2.0] * K)
    mu = m.parameter("mu", 1.5)
    off, on = m.parameter("switch_off", 0.1), m.parameter("switch_on", 0.1)
    parts = m.variables("x", 0, [C] * K)
    ready = ev.all(x > 0 for x in parts)

    for k, x in enumerate(parts, 1):
        source = ev.mmpp([lam[k - 1], 0], [[-off, off], [on, -on]])
        m.event(f"arrive{k}", {x: x + 1}, x < C, ev.arrivals(source))
    assemble = m.event("assemble", {x: x - 1 for x in parts}, ready, mu)

    for k, x in enumerate(parts, 1):
        m.measure(f"mean{k}", x)
        m.measure(f"std{k}", ev.std(x))
    m.measure("starved", ~ready)
    m.measure("throughput", ev.throughput(assemble))
    return m
