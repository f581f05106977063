"""Answers obtained without evmarkov: a state-by-state builder, and linear algebra in exact fractions."""

from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np


@dataclass
class Spec:
    """A model as plain functions of a tuple, which work on numbers and on evmarkov's expressions alike."""

    ranges: list  # (low, high, initial)
    events: list  # (update, condition, rate); update gives {place: value}; rate takes the state and the parameter
    parameter: float = 1.0
    measures: dict = field(default_factory=dict)

    @property
    def start(self):
        return tuple(initial for _, _, initial in self.ranges)


def explore(spec, parameter=None):
    """The reachable states in lexicographic order, and the rates between them as {(i, j): Fraction}."""
    parameter = Fraction(spec.parameter if parameter is None else parameter)
    found, pending, moves = {spec.start}, [spec.start], []
    while pending:
        state = pending.pop()
        for update, condition, rate in spec.events:
            if condition(state) and (rate(state, Fraction(7, 3)) or rate(state, parameter)):
                target = tuple(update(state).get(k, x) for k, x in enumerate(state))
                moves.append((state, target, Fraction(rate(state, parameter))))
                if target not in found:
                    found.add(target)
                    pending.append(target)
    states = sorted(found)
    number = {state: k for k, state in enumerate(states)}
    rates = {}
    for state, target, rate in moves:
        if state != target and rate:
            rates[number[state], number[target]] = rates.get((number[state], number[target]), 0) + rate
    return states, rates


def generator(size, rates, kind=float):
    q = np.array([[kind(0)] * size for _ in range(size)])
    for (i, j), rate in rates.items():
        q[i, j] += kind(rate)
        q[i, i] -= kind(rate)
    return q


def solve_exactly(matrix, rhs):
    """Gauss-Jordan elimination on lists of fractions."""
    rows = [[*map(Fraction, row), Fraction(b)] for row, b in zip(matrix, rhs)]
    for k in range(len(rows)):
        pivot = next(i for i in range(k, len(rows)) if rows[i][k])
        rows[k], rows[pivot] = rows[pivot], rows[k]
        rows[k] = [entry / rows[k][k] for entry in rows[k]]
        for i, row in enumerate(rows):
            if i != k and row[k]:
                rows[i] = [a - row[k] * b if b else a for a, b in zip(row, rows[k])]
    return [row[-1] for row in rows]


def descendants(size, rates):
    reach = np.eye(size, dtype=bool)
    for i, j in rates:
        reach[i, j] = True
    for k in range(size):
        reach |= np.outer(reach[:, k], reach[k])
    return reach


def closed_classes(size, rates):
    reach = descendants(size, rates)
    return sorted({tuple(np.flatnonzero(reach[i]).tolist()) for i in range(size) if reach[reach[i], i].all()})


def limit(size, rates, start):
    """The exact limiting distribution from one state."""
    q = generator(size, rates, Fraction)
    classes = closed_classes(size, rates)
    transient = [i for i in range(size) if not any(i in members for members in classes)]
    times = solve_exactly(-q[np.ix_(transient, transient)].T, [int(i == start) for i in transient]) if transient else []
    x = [Fraction(0)] * size
    for members in classes:
        weight = int(start in members) + sum(t * q[i, j] for i, t in zip(transient, times) for j in members)
        balance = [*q[np.ix_(members, members)].T[1:], [1] * len(members)]
        for i, share in zip(members, solve_exactly(balance, [0] * (len(members) - 1) + [1])):
            x[i] = weight * share
    return x


def means(spec, parameter=None):
    states, rates = explore(spec, parameter)
    x = limit(len(states), rates, states.index(spec.start))
    return {name: sum(p * Fraction(f(state)) for p, state in zip(x, states)) for name, f in spec.measures.items()}


def series(spec, centre, order):
    """Exact coefficients of each measure, for rates that are affine in the parameter and one closed class."""
    states, at_centre = explore(spec, centre)
    q0 = generator(len(states), at_centre, Fraction)
    q1 = generator(len(states), explore(spec, Fraction(centre) + 1)[1], Fraction) - q0
    terms = []
    for n in range(order + 1):
        load = list(-(terms[-1] @ q1)) if n else [0] * len(states)
        terms.append(np.array(solve_exactly([*q0.T[1:], [1] * len(states)], [*load[1:], int(n == 0)])))
    return {name: [term @ [Fraction(f(s)) for s in states] for term in terms] for name, f in spec.measures.items()}
