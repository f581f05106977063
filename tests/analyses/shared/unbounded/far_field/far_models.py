"""Models with several unbounded variables, and cuts of them."""

import itertools
import math

import numpy as np

import evmarkov as ev
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.lowering import lower
from evmarkov.language.evaluation import evaluate

INF = math.inf


def plane(events, initial=(0, 0), **options):
    """A model in x and y. `events(x, y)` lists an update, a condition and a rate for each event."""
    m = ev.Model("plane", **options)
    x = m.variable("x", 0, INF, initial=initial[0])
    y = m.variable("y", 0, INF, initial=initial[1])
    for number, event in enumerate(events(x, y)):
        m.event(f"event{number}", *event)
    return m


def line(arrival, services, back=0.0, servers=None):
    """Stations in series. The last sends a share of its customers back to the first."""
    m = ev.Model("line")
    queues = m.variables("n", 0, [INF] * len(services))
    m.event("arrive", {queues[0]: queues[0] + 1}, True, arrival)
    for k, (n, service, count) in enumerate(zip(queues, services, servers or [1] * len(services))):
        rate = service if count == 1 else service * (n if count == INF else ev.minimum(n, count))
        if n is not queues[-1]:
            m.event(f"pass{k}", {n: n - 1, queues[k + 1]: queues[k + 1] + 1}, n > 0, rate)
            continue
        m.event("leave", {n: n - 1}, n > 0, rate * (1 - back))
        if back:
            m.event("return", {n: n - 1, queues[0]: queues[0] + 1}, n > 0, rate * back)
    return m


def tandem(first=2.0, second=2.0, arrival=1.0, **options):
    """Two queues in series. A rate may be a clock, or a function of both queues."""

    def events(x, y):
        rates = [rate(x, y) if callable(rate) else rate for rate in (arrival, first, second)]
        return zip([{x: x + 1}, {x: x - 1, y: y + 1}, {y: y - 1}], [True, x > 0, y > 0], rates)

    return plane(events, **options)


def shortest_queue(count, load):
    m = ev.Model("shortest queue")
    queues = m.variables("q", 0, [INF] * count)
    least = ev.minimum(*queues)
    for k, q in enumerate(queues):
        m.event(f"join{k}", {q: q + 1}, q == least, load * count / sum(other == least for other in queues))
        m.event(f"serve{k}", {q: q - 1}, q > 0, 1.0)
    return m


def priority(second):
    """No pre-emption. The load is 0.3 + 2 * second."""
    m = ev.Model("priority")
    a = m.variable("a", 0, INF)
    b = m.variable("b", 0, INF)
    s = m.variable("s", 0, 2)
    m.event("a1", {a: a + 1, s: ev.where(s == 0, 1, s)}, True, 0.3)
    m.event("a2", {b: b + 1, s: ev.where(s == 0, 2, s)}, True, second)
    m.event("d1", {a: a - 1, s: ev.where(a > 1, 1, ev.where(b > 0, 2, 0))}, s == 1, 1.0)
    m.event("d2", {b: b - 1, s: ev.where(a > 0, 1, ev.where(b > 1, 2, 0))}, s == 2, 0.5)
    return m


def kitting(impatience=0.0):
    def events(x, y):
        yield from [({x: x + 1}, True, 1.0), ({y: y + 1}, True, 1.0), ({x: x - 1, y: y - 1}, (x > 0) & (y > 0), 3.0)]
        if impatience:
            yield from [({n: n - 1}, n > 0, impatience * n) for n in (x, y)]

    return plane(events)


def apart(up_x, down_x, up_y=lambda y: 1.0, down_y=lambda y: 2.0, initial=(0, 0)):
    """Two independent birth-death chains."""

    def events(x, y):
        for n, up, down in ((x, up_x, down_x), (y, up_y, down_y)):
            yield from [({n: n + 1}, True, up(n)), ({n: n - 1}, n > 0, down(n))]

    return plane(events, initial)


def activation(n):
    """Less the decay n, this is 0 near 10, 113 and 506."""
    return 10 + 500 * n**4 / (150.0**4 + n**4)


def protein(made):
    """x is mRNA, made at a rate that depends on the protein y. In balance, y = made(y)."""

    def events(x, y):
        yield from [({x: x + 1}, True, made(y)), ({x: x - 1}, x > 0, 10.0 * x)]
        yield from [({y: y + 1}, x > 0, 10.0 * x), ({y: y - 1}, y > 0, 1.0 * y)]

    return plane(events)


def toggle(strength):
    def events(x, y):
        for n, other in ((x, y), (y, x)):
            yield from [({n: n + 1}, True, strength / (1 + (other / 10) ** 2)), ({n: n - 1}, n > 0, 1.0 * n)]

    return plane(events, (int(strength), 0))


def branching(birth):
    """x matures into y or dies, and y bears x or dies. It is critical at birth = 2."""

    def events(x, y):
        yield from [({x: x - 1, y: y + 1}, x > 0, 1.0 * x), ({x: x - 1}, x > 0, 1.0 * x)]
        yield from [({x: x + 1}, y > 0, birth * y), ({y: y - 1}, y > 0, 1.0 * y)]

    return plane(events, (1, 0))


def ruins(up_x, up_y, together=False):
    """Two walks that step down at the rate 1. Each stops at 0, or `together` both do when one is there."""

    def events(x, y):
        for n, up in ((x, up_x), (y, up_y)):
            playing = (x > 0) & (y > 0) if together else n > 0
            yield from [({n: n + 1}, playing, up), ({n: n - 1}, playing, 1.0)]

    return plane(events, (2, 2))


def epidemic(contact):
    """x is infectious, and y has recovered."""
    return plane(lambda x, y: [({x: x + 1}, x > 0, contact * x), ({x: x - 1, y: y + 1}, x > 0, 1.0 * x)], (1, 0))


def reached(table, count=2000, keep=lambda rows: np.ones(len(rows), bool)):
    """About the first `count` states that a search finds among those to `keep`."""
    seen = dict.fromkeys(table.start)
    layer = list(seen)
    flows = [bind(move.flow, table.values) for move in table.moves]
    while layer and len(seen) < count:
        columns = table.at(dict(zip(table.variables, np.array(layer).T)))
        targets = []
        for move, flow in zip(table.moves, flows):
            values = [evaluate(move.update.get(variable, variable), columns) for variable in table.variables]
            *values, rates = np.broadcast_arrays(*values, evaluate(flow, columns), np.zeros(len(layer)))[:-1]
            targets.append(np.column_stack(values)[rates > 0].astype(int))
        rows = np.vstack(targets)
        layer = [state for state in dict.fromkeys(map(tuple, rows[keep(rows)].tolist())) if state not in seen]
        seen |= dict.fromkeys(layer)
    return np.array(list(seen))


def near_start(model, count=300):
    """The arguments of `instability` and `escape`."""
    table = lower(model)
    return table, reached(table, count)


def boxed(model, tops, bottoms=0):
    """The arguments of `inward`, for a cut with the unbounded variables between these, and weights that fall in it."""
    table = lower(model)
    columns = [column for column, variable in enumerate(table.variables) if variable.high == INF]

    def inside(rows):
        return np.all((rows[:, columns] <= tops) & (rows[:, columns] >= bottoms), axis=1)

    if len(columns) < len(table.variables):
        states = reached(table, INF, inside)
    else:
        ends = np.broadcast_arrays(bottoms, tops, columns)[:2]
        states = np.array(list(itertools.product(*[range(low, high + 1) for low, high in zip(*ends)])))
    weights = 0.5 ** np.abs(states - next(iter(table.start))).sum(axis=1)
    return table, states, weights / weights.sum(), inside
