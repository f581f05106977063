"""Check a fitted vector at the very point where it is used.

For a vector x that sums to 1, x f - pi f = -(x Q) h, where h solves Poisson's equation for f. From state i to a likely
state, h changes by at most the range of f times the mean time v[i] to get there (see longrun/proof.py), and by no more
than about that range times the mixing time. The residual x Q sums to 0, so only half of the latter counts. Weighted by
the lesser of the two times, the residual bounds the error of every mean, however rare the states that it counts.

The times are those of the solves on either side, and they would be far too short if the chain had a trap between them:
states that the fit hardly sees, but that the chain does not leave. So in all such states their combination v must still
have Q v < 0 at the point itself. By Foster's criterion the chain then returns from there within a time of the order v.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from evmarkov.compiler.operators import Operator, Side
from evmarkov.language.evaluation import Array
from evmarkov.solvers import vectors

# A solve's own times have Q v <= -1/2. Half of that is asked for between solves, so a return takes at most 4 v.
_LEAST_DRIFT = 0.25
# A state is seen if its flow is this many times the whole residual. Its balance then holds to three digits.
_SEEN = 1e3
_CHUNK = 1 << 12  # entries of each solve that are combined at a time: those of 80 solves still fit in the cache


class Node(NamedTuple):
    """A solve, on the states of the closed class."""

    factor: float
    vector: Array
    times: Array  # to reach a likely state
    mixing_time: float


class _Bracket(NamedTuple):
    """The states in which Q v may fail to be negative between two neighbouring solves."""

    states: Array
    drifts: Array  # there, the three Bernstein coefficients of Q v
    exit_rates: Array  # there, at the two solves


class Residuals:
    """The solves of a line, in the order of their arrival. The first two are its ends, and give their operators."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._ends: list[Operator] = []
        self._sorted: list[Node] = []
        self._brackets: dict[tuple[float, float], _Bracket] = {}

    def add(self, node: Node, operator: Operator) -> None:
        if len(self._ends) < 2:
            self._ends.append(operator)
        self.nodes.append(node)
        bisect.insort(self._sorted, node, key=lambda node: node.factor)

    def combinations(self, weights: Array) -> Array:
        """The fitted vector for each row of weights."""
        combined = np.empty((len(weights), len(self.nodes[0].vector)))
        for first in range(0, combined.shape[1], _CHUNK):
            chunk = slice(first, first + _CHUNK)
            combined[:, chunk] = weights @ np.array([node.vector[chunk] for node in self.nodes])
        return combined

    def distances(self, factors: Array, fitted: Array) -> Iterator[float]:
        """For each fitted vector, a bound on the error of any mean over the range of its function."""
        for factor, x in zip(factors.tolist(), fitted):
            if len(x) == 1:  # an absorbing state
                yield 0.0
                continue
            below, above = self._neighbours(factor)
            residual = self._product(factor, x, "left")
            np.abs(residual, out=residual)
            if self._may_trap(below, above, factor, x, float(residual.sum())):
                yield math.inf
            else:
                yield max(vectors.dot(residual, np.minimum(n.times, n.mixing_time / 2)) for n in (below, above))

    def times(self, factor: float) -> Array:
        """A guess at the times to a likely state: between those on either side, if they lead to the same one."""
        below, above = self._neighbours(factor)
        s, t = _shares(below.factor, above.factor, factor)
        if below.times.argmin() == above.times.argmin():
            return s * below.times + t * above.times
        return below.times if s > t else above.times

    def _neighbours(self, factor: float) -> list[Node]:
        place = bisect.bisect(self._sorted, factor, key=lambda node: node.factor)
        return self._sorted[place - 1 : place + 1]

    def _shares(self, factor: float) -> tuple[float, float]:
        return _shares(self.nodes[0].factor, self.nodes[1].factor, factor)

    def _product(self, factor: float, x: Array, side: Side) -> Array:
        """Q is a convex combination of its two ends, so nothing cancels in a rate."""
        first, second = self._shares(factor)
        product = self._ends[0].multiply(x, side)
        vectors.update(product, first, second, self._ends[1].multiply(x, side))
        return product

    def _may_trap(self, below: Node, above: Node, factor: float, x: Array, residual: float) -> bool:
        key = below.factor, above.factor
        if key not in self._brackets:
            self._brackets[key] = self._bracket(below, above)
        bracket = self._brackets[key]
        s, t = _shares(*key, factor)
        drift = np.array([s * s, 2 * s * t, t * t]) @ bracket.drifts
        flow = x[bracket.states] * (np.array([s, t]) @ bracket.exit_rates)
        return not np.all((drift <= -_LEAST_DRIFT) | (flow > _SEEN * residual))

    def _bracket(self, below: Node, above: Node) -> _Bracket:
        """Both Q and v are affine between the solves, so Q v is a quadratic, below the largest of its coefficients."""
        shares = np.array([self._shares(below.factor), self._shares(above.factor)])
        of_below, of_above = (
            shares @ np.array([end.multiply(node.times, "right") for end in self._ends]) for node in (below, above)
        )
        drifts = np.array([of_below[0], (of_below[1] + of_above[0]) / 2, of_above[1]])
        states = np.flatnonzero(~(drifts.max(axis=0) <= -_LEAST_DRIFT))
        exit_rates = shares @ np.array([end.exit_rates()[states] for end in self._ends])
        return _Bracket(states, drifts[:, states], exit_rates)


def _shares(first: float, second: float, between: float) -> tuple[float, float]:
    """The weights of two values in one between them."""
    return (second - between) / (second - first), (between - first) / (second - first)
