"""A decoupling inventory: products are made to stock, and finished to order. Orders wait without limit.

De Cuypere, De Turck and Fiems, "Analysis of coupled queues" (2012).
"""

import math

import evmarkov as ev


def build(capacity: int = 20, threshold: int | None = None, setup: bool = False) -> ev.Model:
    """Production stops at `capacity`, and starts again once the stock is down to `threshold` (by default, at once).

    With `setup`, starting again takes an exponential time, whose mean is the parameter setup_time.
    """
    threshold = capacity - 1 if threshold is None else threshold
    if not 0 <= threshold < capacity:
        raise ev.ModelError(f"threshold is {threshold}, but must lie in 0..{capacity - 1}, below the capacity.")

    m = ev.Model("decoupling inventory")
    lam_p, lam_o, mu = m.parameter("lam_p", 1), m.parameter("lam_o", 0.85), m.parameter("mu", 1)
    backlog = m.variable("backlog", 0, math.inf)
    stock = m.variable("stock", 0, capacity)
    running = m.variable("running", 0, 1, initial=1)
    restarts = running if setup else ev.where(stock - 1 <= threshold, 1, running)

    order = m.event("order", {backlog: backlog + 1}, True, lam_o)
    m.event("produce", {stock: stock + 1, running: stock + 1 < capacity}, running == 1, lam_p)
    m.event("finish", {backlog: backlog - 1, stock: stock - 1, running: restarts}, (backlog > 0) & (stock > 0), mu)
    if setup:
        m.event("set_up", {running: 1}, (running == 0) & (stock <= threshold), 1 / m.parameter("setup_time", 1))

    m.measure("backlog", backlog)
    m.measure("stock", stock)
    m.measure("lead_time", ev.mean(backlog) / ev.throughput(order))
    m.measure("stock_out", stock == 0)
    return m
