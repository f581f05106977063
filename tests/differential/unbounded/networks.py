"""Families of open networks of two or three queues."""

import math

from ..oracle.product_form import Network
from . import questions as ask
from .drawn import STABLE, UNSTABLE, Drawn, short

# By the number of queues: low enough for a solve of about a second.
_LOADS = {2: (0.5, 0.2, 0.35, 0.65, 0.8), 3: (0.2, 0.1, 0.3, 0.4)}
_SERVERS = (1, 1, 1, 2, 3, math.inf)


def _station(choose, size):
    return choose.one_of(_SERVERS), choose.one_of(_LOADS[size])


def _drawn(choose, arrivals, routing, stations):
    """The rates of service are those that give each station its load."""
    overloaded = choose.percent(15)
    if overloaded:
        stations[choose.below(len(stations))] = (choose.between(1, 2), choose.one_of([1.5, 1.05, 1.2]))
    servers = tuple(count for count, _ in stations)
    network = Network(tuple(arrivals), tuple(routing), (), servers)
    services = []
    for flow, (count, load) in zip(network.flows(), stations):
        services.append(short(float(flow) / (load * (3 if count == math.inf else count))))
    network = network.but(services=tuple(services))
    questions = (ask.transient, ask.cdf) if len(stations) == 2 else ()
    if overloaded:
        return Drawn(network, UNSTABLE, (ask.product_form, *questions))
    return Drawn(network, STABLE, (ask.product_form, ask.network_tail, *questions))


def routed(choose):
    """Each station feeds the next, and may send some customers back."""
    size = choose.one_of([2, 2, 3])
    arrivals = [1.0] + [choose.one_of([0, 0, 0.5]) for _ in range(size - 1)]
    routing = []
    for station in range(size):
        row = [0] * size
        if station > 0:
            row[choose.below(station)] = choose.one_of([0, 0.125, 0.25])
        if station < size - 1:
            row[station + 1] = choose.one_of([1 - sum(row), 0.5])
        routing.append(tuple(row))
    return _drawn(choose, arrivals, routing, [_station(choose, size) for _ in range(size)])


def symmetric(choose):
    """The stations are interchangeable, unless one is overloaded."""
    size = choose.between(2, 3)
    chance = choose.one_of([0.25, 0, 0.125])
    routing = [tuple(chance * (to != station) for to in range(size)) for station in range(size)]
    return _drawn(choose, [1.0] * size, routing, [_station(choose, size)] * size)


def slow_far_out(choose):
    """One of two queues in series is overloaded in a far band, which makes a second mode, or from a level on."""
    loads = [choose.between(15, 40) / 100 for _ in range(2)]
    network = Network((1.0, 0), ((0, 1), (0, 0)), tuple(short(1 / load) for load in loads), (1, 1))
    name, load = choose.one_of(list(zip(network.names, loads)))
    first = choose.between(25, 60)
    last = first + math.ceil(-first * math.log2(load) * choose.one_of([1.0, 0.6, 0.8]))
    fate, slow = choose.one_of([(STABLE, f"({name} >= {first}) & ({name} < {last})"), (UNSTABLE, f"{name} >= {first}")])
    network = network.but(speeds={name: f"ev.where({slow}, {short(load / 2)}, 1)"})
    return Drawn(network, fate, (ask.product_form, ask.transient))
