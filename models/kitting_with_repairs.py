"""Kitting with one more event: repairs, which take one part from buffer 1 and two from buffer 2."""

import kitting

import evmarkov as ev


def build(K: int = 5, C: int | list[int] = 10) -> ev.Model:
    """As in kitting.py, with K at least 2."""
    m = kitting.build(K, C)
    m.name = "kitting with repairs"
    x1, x2 = m["x1"], m["x2"]
    nu = m.parameter("nu", 0.1)

    #                name      function                  condition            rate
    repair = m.event("repair", {x1: x1 - 1, x2: x2 - 2}, (x1 > 0) & (x2 > 1), nu)

    m.measure("repairs", ev.throughput(repair))
    return m
