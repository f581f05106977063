"""Textbook models without an upper bound. As a model file, it takes the one to build from `--set name=...`."""

import itertools
import math

import evmarkov as ev


def branching():
    m = ev.Model("branching")
    size = m.variable("n", 0, math.inf, initial=1)
    m.event("split", {size: size + 1}, size > 0, m.parameter("lam", 2) * size)
    m.event("die", {size: size - 1}, size > 0, 1.0 * size)
    m.measure("extinct", size == 0)
    m.measure("mean", size)
    return m


def gene():
    """Its protein switches it on, so there is one mode near 10 and another near 506."""
    m = ev.Model("gene")
    proteins = m.variable("n", 0, math.inf)
    feedback = 500 * proteins**4 / (150.0**4 + proteins**4)
    m.event("express", {proteins: proteins + 1}, True, m.parameter("base", 10) + feedback)
    m.event("degrade", {proteins: proteins - 1}, proteins > 0, 1.0 * proteins)
    m.measure("mean", proteins)
    return m


def allee():
    """A small population shrinks, but one that passes 68 by chance settles near 532."""
    m = ev.Model("Allee effect")
    size = m.variable("n", 0, math.inf, initial=1)
    m.event("breed", {size: size + 1}, True, size * (0.3 + 0.7 * size / 60))
    m.event("die", {size: size - 1}, size > 0, size * (1 + 0.7 * size * size / 36000))
    return m


def single_server():
    m = ev.Model("M/M/1")
    queue = m.variable("n", 0, math.inf)
    m.event("arrive", {queue: queue + 1}, True, m.parameter("lam", 0.99))
    m.event("serve", {queue: queue - 1}, queue > 0, 1.0)
    return m


def _in_series(arrival, services, feedback=0.0):
    """The model, and its queues. The share `feedback` of those who leave the last queue join the first."""
    m = ev.Model("queues in series")
    queues = m.variables("n", 0, [math.inf] * len(services))
    first, last = queues[0], queues[-1]
    m.event("arrive", {first: first + 1}, True, m.parameter("lam", arrival))
    for (here, onward), rate in zip(itertools.pairwise(queues), services):
        m.event(f"serve_{here.name}", {here: here - 1, onward: onward + 1}, here > 0, rate)
    leaving = {last: last - 1}
    if feedback:
        leaving = ev.choice([(1 - feedback, leaving), (feedback, {**leaving, first: first + 1})])
    m.event("leave", leaving, last > 0, services[-1])
    return m, queues


def two_queues():
    m, (first, second) = _in_series(0.2, [1.0, 1.0])
    crowded = first + second >= 80
    m.measure("over", crowded)
    m.measure("given", ev.mean(first * crowded) / ev.mean(crowded))
    return m


def jackson(feedback=0.0):
    m, queues = _in_series(1.0, [2.0, 1.6, 1.4], feedback)
    m.measure("T", ev.mean(sum(queues)) / m["lam"])
    return m


def line(stations):
    """Every server has the rate 1, so `lam` is the load."""
    m, queues = _in_series(0.5, [1.0] * stations)
    m.measure("total", sum(queues))
    m.measure("last", queues[-1])
    m.measure("empty", sum(queues) == 0)
    return m


def shortest_queue():
    """Four servers at the load 0.9. A newcomer picks at random among the shortest queues."""
    m = ev.Model("shortest queue")
    queues = m.variables("q", 0, [math.inf] * 4)
    arrival = 0.9 * len(queues)
    shortest = [queue == ev.minimum(*queues) for queue in queues]
    for queue, chosen in zip(queues, shortest):
        m.event(f"join_{queue.name}", {queue: queue + 1}, chosen, arrival / sum(shortest))
        m.event(f"serve_{queue.name}", {queue: queue - 1}, queue > 0, 1.0)
    m.measure("T", ev.mean(sum(queues)) / arrival)
    return m


def priority():
    """The urgent go first, but interrupt nobody. `serving` is 0 if idle, 1 for an urgent job, 2 for a routine one."""
    m = ev.Model("priority")
    urgent = m.variable("urgent", 0, math.inf)
    routine = m.variable("routine", 0, math.inf)
    serving = m.variable("serving", 0, 2)

    def next_served(urgent_left, routine_left):
        return ev.where(urgent_left > 0, 1, ev.where(routine_left > 0, 2, 0))

    m.event("urgent_in", {urgent: urgent + 1, serving: ev.where(serving == 0, 1, serving)}, True, 0.3)
    m.event("routine_in", {routine: routine + 1, serving: ev.where(serving == 0, 2, serving)}, True, 0.25)
    m.event("urgent_out", {urgent: urgent - 1, serving: next_served(urgent - 1, routine)}, serving == 1, 1.0)
    m.event("routine_out", {routine: routine - 1, serving: next_served(urgent, routine - 1)}, serving == 2, 0.5)
    return m


def epidemic():
    """It has bounds, but half a million states, of which few hold any probability at one time."""
    m = ev.Model("epidemic")
    healthy = m.variable("healthy", 0, 1000, initial=990)
    ill = m.variable("ill", 0, 1000, initial=10)
    m.event("infect", {healthy: healthy - 1, ill: ill + 1}, (healthy > 0) & (ill > 0), 0.5 / 1000 * healthy * ill)
    m.event("recover", {ill: ill - 1}, ill > 0, 0.25 * ill)
    m.measure("S", healthy)
    m.measure("I", ill)
    return m


def build(name: str = "single_server", feedback: float = 0.0, stations: int = 3) -> ev.Model:
    if name == "jackson":
        return jackson(feedback)
    if name == "line":
        return line(stations)
    plain = (branching, gene, allee, single_server, two_queues, shortest_queue, priority, epidemic)
    return {builder.__name__: builder for builder in plain}[name]()
