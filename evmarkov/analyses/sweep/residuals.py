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

from evmarkov.analyses.sweep.blas import one_thread
from evmarkov.compiler import vectors
from evmarkov.compiler.operators import Operator, Side
from evmarkov.language.evaluation import Array
from evmarkov.runtime.resources import available_memory

# A solve's own times have Q v <= -1/2. Half of that is asked for between solves, so a return takes at most 4 v.
_LEAST_DRIFT = 0.25
# A state is seen if its flow is this many times the whole residual. Its balance then holds to three digits.
_SEEN = 1e3
_BLOCK = 40  # solves that share an array, so that one matrix product combines them; most lines need no more
_BLOCK_SHARE = 0.1  # of the free memory, at most, is set aside for solves that may never come


class Node(NamedTuple):
    """A solve, on the states of the closed class."""

    factor: float
    likely: int
    times: Array  # to reach that state
    mixing_time: float


class _Bracket(NamedTuple):
    """What the check needs between two neighbouring solves."""

    weights: Array  # of the residual in each state
    states: Array  # in which Q v may fail to be negative
    drifts: Array  # there, bounds on the three Bernstein coefficients of Q v
    exit_rates: Array  # there, at the two solves


class Residuals:
    """The solves of a line, in the order of their arrival. The first two are its ends, and give their operators."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._ends: list[Operator] = []
        self._blocks: list[Array] = []
        self._sorted: list[Node] = []
        self._brackets: dict[tuple[float, float], _Bracket] = {}

    def add(self, node: Node, vector: Array, operator: Operator) -> None:
        if len(self._ends) < 2:
            self._ends.append(operator)
        else:
            below, above = self._neighbours(node.factor)
            self._brackets.pop((below.factor, above.factor), None)
        row = len(self.nodes) - sum(map(len, self._blocks))  # counted from the end of the last block
        if row == 0:
            row = -int(np.clip(_BLOCK_SHARE * available_memory()[0] / vector.nbytes, 1, _BLOCK))
            self._blocks.append(np.empty((-row, len(vector))))
        self._blocks[-1][row] = vector
        self.nodes.append(node)
        bisect.insort(self._sorted, node, key=lambda node: node.factor)

    @one_thread()
    def combinations(self, weights: Array) -> Array:
        """The fitted vector for each row of weights."""
        by_block = np.split(weights, np.cumsum([len(block) for block in self._blocks[:-1]], dtype=int), axis=1)
        parts = (own @ block[: own.shape[1]] for own, block in zip(by_block, self._blocks))
        return sum(parts, next(parts))

    def distances(self, factors: Array, fitted: Array) -> Iterator[float]:
        """For each fitted vector, a bound on the error of any mean over the range of its function."""
        for factor, x in zip(factors.tolist(), fitted):
            if len(x) == 1:  # an absorbing state
                yield 0.0
                continue
            below, above = self._neighbours(factor)
            residual = self._product(factor, x, "left")
            np.abs(residual, out=residual)
            key = below.factor, above.factor
            if key not in self._brackets:
                self._brackets[key] = self._bracket(below, above)
            bracket = self._brackets[key]
            if _may_trap(bracket, _shares(*key, factor), x, vectors.absolute_sum(residual)):
                yield math.inf
            else:
                yield vectors.dot(residual, bracket.weights)

    def times(self, factor: float) -> Array:
        """A guess at the times to a likely state: between those on either side, if they lead to the same one."""
        below, above = self._neighbours(factor)
        s, t = _shares(below.factor, above.factor, factor)
        if below.likely == above.likely:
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

    def _bracket(self, below: Node, above: Node) -> _Bracket:
        """Both Q and v are affine between the solves, so Q v is a quadratic, below the largest of its coefficients."""
        middle = self._product(above.factor, below.times, "right")
        vectors.update(middle, 0.5, 0.5, self._product(below.factor, above.times, "right"))
        # At a solve Q v <= -1/2 but in its likely state, so only there and in the middle can it be too large.
        suspects = ~(middle <= -_LEAST_DRIFT)
        suspects[[below.likely, above.likely]] = True
        states = np.flatnonzero(suspects)
        drifts = np.array([_own_drift(below, states), middle[states], _own_drift(above, states)])
        shares = np.array([self._shares(below.factor), self._shares(above.factor)])
        exit_rates = np.einsum("ij,jk->ik", shares, [end.exit_rates()[states] for end in self._ends])
        weights = np.maximum(*(np.minimum(node.times, node.mixing_time / 2) for node in (below, above)))
        return _Bracket(weights, states, drifts, exit_rates)


def _own_drift(node: Node, states: Array) -> Array:
    """A bound on Q v at the solve itself."""
    return np.where(states == node.likely, math.inf, -0.5)


@np.errstate(invalid="ignore")  # a share that underflows, times no bound, is no bound
def _may_trap(bracket: _Bracket, shares: tuple[float, float], x: Array, residual: float) -> bool:
    s, t = shares
    drift = s * s * bracket.drifts[0] + 2 * s * t * bracket.drifts[1] + t * t * bracket.drifts[2]
    flow = x[bracket.states] * (s * bracket.exit_rates[0] + t * bracket.exit_rates[1])
    return not np.all((drift <= -_LEAST_DRIFT) | (flow > _SEEN * residual))


def _shares(first: float, second: float, between: float) -> tuple[float, float]:
    """The weights of two values in one between them."""
    return (second - between) / (second - first), (between - first) / (second - first)
