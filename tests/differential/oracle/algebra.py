"""Linear algebra on small chains, whose rates are a dict for each state. Nothing is subtracted.

Elimination runs in 60 digits. Powers of a matrix run in NumPy's longest float, since they take many more operations.
"""

import collections
import decimal
import math
from decimal import Decimal

import numpy as np

PRECISION = decimal.Context(prec=60)

_OUTSIDE = -1
# With at least 64 steps of at most a quarter of a jump each, no path that counts has over 18 jumps in one step.
_LEAST_HALVINGS = 6
_JUMPS = 18


def descendants(rates, roots):
    found = set(roots)
    pending = list(found)
    while pending:
        for target in rates[pending.pop()]:
            if target not in found:
                found.add(target)
                pending.append(target)
    return found


def ancestors(rates, roots):
    backwards = [[] for _ in rates]
    for source, row in enumerate(rates):
        for target in row:
            backwards[target].append(source)
    return descendants(backwards, roots)


def closed_classes(rates):
    classes = []
    undecided = set(range(len(rates)))
    while undecided:
        state = max(undecided)
        ahead = descendants(rates, [state])
        behind = ancestors(rates, [state])
        if ahead <= behind:
            classes.append(sorted(ahead))
        undecided -= behind  # each of these is in this class, or in none
    return classes


class Elimination:
    """Factors of A, which is minus the generator within a set of states that the chain is certain to leave."""

    def __init__(self, rates, inside):
        self._order = sorted(inside, reverse=True)
        rows = {state: collections.defaultdict(Decimal) for state in self._order}
        sources = collections.defaultdict(set)
        for state, row in rows.items():
            for target, rate in rates[state].items():
                row[target if target in rows else _OUTSIDE] += rate
                sources[target].add(state)
        self._exits = {}
        self._onward = {}
        self._factors = {}
        for state in self._order:
            onward = rows.pop(state)
            self._exits[state] = sum(onward.values())
            self._factors[state] = {}
            for source in sources[state] & rows.keys():
                row = rows[source]
                factor = self._factors[state][source] = row.pop(state) / self._exits[state]
                for target, rate in onward.items():
                    if target != source:
                        row[target] += factor * rate
                        sources[target].add(source)
            onward.pop(_OUTSIDE, None)
            self._onward[state] = onward

    def occupation(self, inflow):
        """x with x A = inflow: the time spent in each state."""
        x = {state: inflow.get(state, 0) for state in self._order}
        for state in self._order:
            x[state] /= self._exits[state]
            for target, rate in self._onward[state].items():
                x[target] += x[state] * rate
        for state in reversed(self._order):
            x[state] += sum(x[source] * factor for source, factor in self._factors[state].items())
        return x

    def accumulated(self, reward):
        """v with A v = reward: what is earned from each state until the set is left."""
        v = {state: reward[state] for state in self._order}
        for state in self._order:
            for source, factor in self._factors[state].items():
                v[source] += factor * v[state]
        for state in reversed(self._order):
            later = sum(rate * v[target] for target, rate in self._onward[state].items())
            v[state] = (v[state] + later) / self._exits[state]
        return v


def normalised(weights):
    total = sum(weights.values())
    return {state: weight / total for state, weight in weights.items()}


def limit(rates, start):
    """For each closed class, the probability of ending in it and its stationary distribution."""
    classes = closed_classes(rates)
    passing = set(range(len(rates))).difference(*classes)
    entering = collections.defaultdict(Decimal, start)
    for state, time in Elimination(rates, passing).occupation(start).items():
        for target, rate in rates[state].items():
            entering[target] += time * rate
    found = []
    for root, *others in classes:
        between_visits = Elimination(rates, others).occupation(rates[root])
        found.append(
            (sum(entering[state] for state in (root, *others)), normalised({root: Decimal(1)} | between_visits))
        )
    return found


def evolve(rates, start, time, discrete):
    """The distribution at a time, and the time spent in each state until then. In slots, that of the slots before."""
    size = len(rates)
    matrix = np.zeros((size, size), np.longdouble)
    for source, row in enumerate(rates):
        for target, rate in row.items():
            matrix[source, target] = np.longdouble(str(rate))
    x = np.array([np.longdouble(str(start.get(state, 0))) for state in range(size)])
    now, spent = _slots(matrix, x, int(time)) if discrete else _squared(matrix, x, time)
    return tuple({state: Decimal(str(p)) for state, p in enumerate(vector)} for vector in (now, spent))


def _slots(matrix, x, count):
    """Here the matrix has its diagonal, since the chance of staying would be a difference."""
    spent = np.zeros_like(x)
    for _ in range(count):
        spent += x
        x = x @ matrix
    return x, spent


def _squared(matrix, x, time):
    exits = matrix.sum(axis=1)
    uniform = 2 * exits.max() + 1 / np.longdouble(time or 1)  # so that the chance of staying loses no digits
    halvings = max(_LEAST_HALVINGS, math.ceil(math.log2(4 * uniform * time or 1)))
    mean_jumps = uniform * time / np.longdouble(2) ** halvings
    jump = (matrix + np.diag(uniform - exits)) / uniform
    poisson = np.cumprod([np.exp(-mean_jumps), *(mean_jumps / k for k in range(1, _JUMPS + 1))])
    power = np.eye(len(x), dtype=np.longdouble)
    step = np.zeros_like(power)
    spent = np.zeros_like(x)
    for k in range(_JUMPS):
        step += poisson[k] * power
        spent += poisson[k + 1 :].sum() / uniform * (x @ power)
        power = power @ jump
    for _ in range(halvings):
        spent += spent @ step
        step = step @ step
        step /= step.sum(axis=1, keepdims=True)  # or the rounding of the sums would double with each squaring
    return x @ step, spent
