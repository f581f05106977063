"""Check a fitted vector x at the very point where it is used, by its residual x Q.

A residual becomes an error when it is weighted by the mean times v to reach a likely state; error_model/sweep.py has
the formula. The times are those of the support points on either side, and they would be far too short if the chain had
a trap between the two: states that the fit hardly sees, but that the chain does not leave. So in all such states the
interpolated times must still have a negative drift Q v at the point itself. By Foster's criterion (1953) the chain then
returns from there within a time of the order of v.
"""

from __future__ import annotations

import bisect
import math
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.shared.error_model import sweep as error_model
from evmarkov.analyses.sweep.blas import one_thread
from evmarkov.compiler import vectors
from evmarkov.compiler.operators import Operator, Side
from evmarkov.language.evaluation import Array
from evmarkov.runtime.resources import available_memory

# Solved vectors are the rows of blocks, so that one matrix product combines many. Most lines need only one block.
_MOST_BLOCK_ROWS = 40
# A block sets memory aside for solves that may never come, so it takes at most this share of what is free.
_BLOCK_MEMORY_SHARE = 0.1


class SupportPoint(NamedTuple):
    """What the check needs to know of a solved point. States are numbered within the closed class."""

    factor: float
    likely_state: int
    hitting_times: Array  # from each state to the likely one


class _Bracket(NamedTuple):
    """What the check needs anywhere between two neighbouring support points.

    With the weights s and t of the two, both Q and v are affine there. So the drift Q v is the quadratic
    s^2 drift_below + 2 s t drift_cross + t^2 drift_above. The drifts are upper bounds. They and the exit rates are kept
    only for the suspects, the states in which the drift may fail to be negative enough.
    """

    residual_weights: Array
    suspects: Array
    drift_below: Array
    drift_cross: Array
    drift_above: Array
    exit_rates_below: Array
    exit_rates_above: Array


class SolvedVectors:
    """The stationary vectors at the support points, in the order of their arrival."""

    def __init__(self) -> None:
        self._blocks: list[Array] = []
        self._free_rows = 0  # in the last block

    def add(self, vector: Array) -> None:
        if self._free_rows == 0:
            free_bytes, _ = available_memory()
            affordable_rows = _BLOCK_MEMORY_SHARE * free_bytes / vector.nbytes
            self._free_rows = int(np.clip(affordable_rows, 1, _MOST_BLOCK_ROWS))
            self._blocks.append(np.empty((self._free_rows, len(vector))))
        self._blocks[-1][-self._free_rows] = vector
        self._free_rows -= 1

    @one_thread()
    def combinations(self, weights: Array) -> Array:
        """The fitted vector for each row of weights."""
        first_block, *other_blocks = self._blocks
        fitted = _combine(weights, first_block)
        offset = len(first_block)
        for block in other_blocks:
            fitted += _combine(weights[:, offset:], block)
            offset += len(block)
        return fitted


def _combine(weights: Array, block: Array) -> Array:
    """Combine the rows of a block that are in use, by the first columns of `weights`."""
    rows = min(weights.shape[1], len(block))
    return weights[:, :rows] @ block[:rows]


class ResidualCheck:
    """Checks vectors between support points. The first two that are added must be the ends of the line."""

    def __init__(self) -> None:
        self._support: list[SupportPoint] = []  # by rising factor
        self._end_factors: list[float] = []
        self._end_operators: list[Operator] = []
        self._brackets: dict[tuple[float, float], _Bracket] = {}  # by the factors of their two support points

    @property
    def support_size(self) -> int:
        return len(self._support)

    def add(self, point: SupportPoint, operator: Operator) -> None:
        """Take in a support point. Only the operators of the ends are kept, since they determine Q everywhere."""
        if len(self._end_operators) < 2:
            self._end_factors.append(point.factor)
            self._end_operators.append(operator)
        else:
            below, above = self._neighbours(point.factor)
            self._brackets.pop((below.factor, above.factor), None)
        bisect.insort(self._support, point, key=lambda other: other.factor)

    def weighted_residual(self, factor: float, vector: Array) -> float:
        """The error of any mean under a fitted vector, per unit of the function's range. Infinite if it may trap."""
        if len(vector) == 1:  # an absorbing state
            return 0.0
        below, above = self._neighbours(factor)
        residual = self._multiply(factor, vector, "left")
        np.abs(residual, out=residual)

        key = (below.factor, above.factor)
        if key not in self._brackets:
            self._brackets[key] = self._bracket(below, above)
        bracket = self._brackets[key]

        s, t = _convex_weights(below.factor, above.factor, factor)
        if _may_trap(bracket, s, t, vector, vectors.absolute_sum(residual)):
            return math.inf
        return vectors.dot(residual, bracket.residual_weights)

    def guess_hitting_times(self, factor: float) -> Array:
        """Between the times on either side if they lead to the same state, and else those of the nearer side."""
        below, above = self._neighbours(factor)
        s, t = _convex_weights(below.factor, above.factor, factor)
        if below.likely_state == above.likely_state:
            return s * below.hitting_times + t * above.hitting_times
        if s > t:
            return below.hitting_times
        return above.hitting_times

    def _neighbours(self, factor: float) -> list[SupportPoint]:
        """The support points just below and just above a factor."""
        position = bisect.bisect(self._support, factor, key=lambda point: point.factor)
        return self._support[position - 1 : position + 1]

    def _end_weights(self, factor: float) -> tuple[float, float]:
        first, second = self._end_factors
        return _convex_weights(first, second, factor)

    def _multiply(self, factor: float, vector: Array, side: Side) -> Array:
        """The product with Q at a factor. Q is a convex combination of its two ends, so nothing cancels in a rate."""
        first, second = self._end_operators
        first_weight, second_weight = self._end_weights(factor)
        product = first.multiply(vector, side)
        vectors.update(product, first_weight, second_weight, second.multiply(vector, side))
        return product

    def _bracket(self, below: SupportPoint, above: SupportPoint) -> _Bracket:
        """The drifts are the Bernstein coefficients of Q v, so Q v is nowhere above the largest of the three."""
        cross = self._multiply(above.factor, below.hitting_times, "right")
        vectors.update(cross, 0.5, 0.5, self._multiply(below.factor, above.hitting_times, "right"))

        # At a support point the drift is low enough in every state but the likely one. The negation also catches NaN.
        is_suspect = ~(cross <= error_model.REQUIRED_DRIFT)
        is_suspect[below.likely_state] = True
        is_suspect[above.likely_state] = True
        suspects = np.flatnonzero(is_suspect)

        end_weights = np.array([self._end_weights(below.factor), self._end_weights(above.factor)])
        end_exit_rates = [operator.exit_rates()[suspects] for operator in self._end_operators]
        exit_rates_below, exit_rates_above = np.einsum("ij,jk->ik", end_weights, end_exit_rates)

        return _Bracket(
            residual_weights=error_model.residual_weights(below.hitting_times, above.hitting_times),
            suspects=suspects,
            drift_below=_drift_at_support(below, suspects),
            drift_cross=cross[suspects],
            drift_above=_drift_at_support(above, suspects),
            exit_rates_below=exit_rates_below,
            exit_rates_above=exit_rates_above,
        )


def _drift_at_support(point: SupportPoint, states: Array) -> Array:
    """A bound on Q v at a support point itself. There is none in the likely state."""
    return np.where(states == point.likely_state, math.inf, error_model.SOLVED_DRIFT)


@np.errstate(invalid="ignore")  # a weight that underflows to 0, times inf, gives NaN, which counts as no bound
def _may_trap(bracket: _Bracket, s: float, t: float, vector: Array, total_residual: float) -> bool:
    """Whether some state is neither left quickly enough nor resolved by the fit, at the convex weights s and t."""
    drift = s * s * bracket.drift_below + 2 * s * t * bracket.drift_cross + t * t * bracket.drift_above
    exit_rates = s * bracket.exit_rates_below + t * bracket.exit_rates_above
    outflow = vector[bracket.suspects] * exit_rates
    is_left_quickly = drift <= error_model.REQUIRED_DRIFT
    is_resolved = outflow > error_model.RESOLVED_FLOW * total_residual
    return not np.all(is_left_quickly | is_resolved)


def _convex_weights(first: float, second: float, between: float) -> tuple[float, float]:
    """The s and t with s + t = 1 and s first + t second = between. Taking one as 1 less the other would cancel."""
    width = second - first
    return (second - between) / width, (between - first) / width
