"""A sensor node that harvests energy while the source is on, and spends one unit on each packet that it sends.

De Cuypere, De Turck and Fiems, "Analysis of coupled queues" (2012).
"""

import math

import evmarkov as ev


def build(capacity: int = 10) -> ev.Model:
    """The battery holds `capacity` units, each of which leaks away at the rate `leak`."""
    m = ev.Model("energy harvesting")
    lam, mu = m.parameter("lam", 0.5), m.parameter("mu", 2)
    harvest, leak = m.parameter("harvest", 2), m.parameter("leak", 0.02)
    off, on = m.parameter("switch_off", 0.2), m.parameter("switch_on", 0.2)
    packets = m.variable("packets", 0, math.inf)
    energy = m.variable("energy", 0, capacity)
    source = ev.mmpp([harvest, 0], [[-off, off], [on, -on]])

    m.event("sense", {packets: packets + 1}, True, lam)
    m.event("charge", {energy: energy + 1}, energy < capacity, ev.arrivals(source))
    drain = m.event("drain", {energy: energy - 1}, energy > 0, leak * energy)
    transmit = m.event("transmit", {packets: packets - 1, energy: energy - 1}, (packets > 0) & (energy > 0), mu)

    m.measure("packets", packets)
    m.measure("energy", energy)
    m.measure("delay", ev.mean(packets) / ev.throughput(transmit))
    m.measure("depleted", energy == 0)
    m.measure("leaked", ev.throughput(drain))
    return m
