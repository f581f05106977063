"""Quasi-birth-death processes, by logarithmic reduction."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import attrs
import numpy as np

from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.runtime.resources import count, report, require_memory
from evmarkov.solvers.elimination.dense_gth import Underflow, fundamental, product
from evmarkov.solvers.problem import ChainLike, Problem

_MOST_DOUBLINGS = 64  # a process that may climb 2**64 blocks before it comes down is taken never to come down
_NEGLIGIBLE_PROBABILITY = 1e-18  # a row of G sums to 1, so a remainder below this is lost in its rounding
_FLUSHED_BELOW = 1e-150  # a product of two smaller numbers may be subnormal, which is very slow
_MATRICES = 14  # about how many of a block's size are held at once


@attrs.frozen
class Qbd:
    """The matrix-geometric solution of a model with one unbounded variable and a repeating structure.

    It finds the stationary distribution with no truncation, by the logarithmic reduction of Latouche and Ramaswami
    (1993). `auto` takes it wherever it applies, so choose it only to be sure that no other method is used. The cost is
    about a hundred products of matrices with one row for each phase, however high the load.

    It refuses every finite chain, and any model whose rates or conditions depend on the unbounded variable at high
    levels. It raises `AccuracyError` if there are phases from which that variable never comes down.

    An M/M/1 queue at load 0.9 holds 0.9 / (1 - 0.9) customers on average:

    >>> import evmarkov as ev
    >>> import math
    >>> m = ev.Model("queue")
    >>> n = m.variable("n", 0, math.inf)
    >>> _ = m.event("arrive", {n: n + 1}, True, 0.9)
    >>> _ = m.event("serve", {n: n - 1}, n > 0, 1)
    >>> _ = m.measure("mean", n)
    >>> round(ev.solve(m, solver=ev.solvers.Qbd())["mean"], 6)
    9.0
    """

    name: ClassVar[str] = "qbd"

    # The stationary analysis recognises this solver, and calls `first_passages`. Only a finite chain gets here.

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, which is finite."""
        return "it is for one unbounded variable that no rate or condition depends on at high levels"

    def solve(self, problem: Problem) -> Array:
        """Raises `AccuracyError`, since a finite problem is not for this method."""
        raise AccuracyError(f"qbd cannot solve a finite chain: {self.refusal(problem.chain)}.")


class _Walk(NamedTuple):
    """The process seen only when it reaches another of the watched blocks, which are evenly spaced.

    Entry [i, j] is the probability that from phase i it next reaches the watched block above, or below, in phase j.
    """

    rise: Array
    fall: Array


def first_passages(up: Array, local: Array, down: Array) -> tuple[Array, Array]:
    """The matrices G and R of a process with these rates to the next block up, within a block, and to the next down.

    With A for `local` and its diagonal, they are the least solutions that are not negative of

        down + A G + up G^2 = 0    and    up + R A + R^2 down = 0.

    G[i, j] is the probability that from phase i the next block down is first entered in phase j. R takes the stationary
    probabilities of one block to those of the next one up.
    """
    phases = len(up)
    require_memory(8 * _MATRICES * phases**2, f"A repeating block of {count(phases)} states")
    try:
        passages = _logarithmic_reduction(up, local, down)
        if passages is not None:
            # The mean times in a block until the process first goes below it. By G, each trip up comes back at once.
            times = fundamental(local + product(up, passages), down.sum(axis=1), np.eye(phases))
            return passages, product(up, times)
    except Underflow:
        pass  # some phases cannot be left downwards, which is the same fault
    raise AccuracyError("qbd found phases from which the unbounded variable never comes down.")


def _logarithmic_reduction(up: Array, local: Array, down: Array) -> Array | None:
    """G, or None if the process does not surely come down.

    This is the method of Latouche and Ramaswami (1993), with the inverses of Ye (2002), which do not subtract. Each
    round watches only every other one of the blocks that the round before watched. It adds to G the paths that climb
    to the new spacing before they come down.
    """
    walk = _next_watched(local, (up + down).sum(axis=1), np.hstack([up, down]))
    passages = walk.fall.copy()
    still_climbing = walk.rise  # the paths that G does not hold yet
    for _ in range(_MOST_DOUBLINGS):
        if still_climbing.sum(axis=1).max() < _NEGLIGIBLE_PROBABILITY:
            passages /= passages.sum(axis=1, keepdims=True)
            return passages
        walk = _doubled(walk)
        passages += product(still_climbing, walk.fall)
        still_climbing = _flushed(product(still_climbing, walk.rise))
        report("reducing the levels")
    return None


def _doubled(walk: _Walk) -> _Walk:
    """The walk on every other one of the watched blocks. Two steps either come back, or go on to such a block."""
    rise, fall = walk
    returning = product(rise, fall) + product(fall, rise)
    onward = np.hstack([product(rise, rise), product(fall, fall)])
    return _next_watched(returning, onward.sum(axis=1), onward)


def _next_watched(within: Array, leaving: Array, up_and_down: Array) -> _Walk:
    """Where the process leaves a block, given the rates within it, their totals out of it, and those up and down."""
    probabilities = _flushed(fundamental(within, leaving, up_and_down))
    rise, fall = np.hsplit(probabilities, 2)
    return _Walk(rise, fall)


def _flushed(matrix: Array) -> Array:
    """The same matrix, with its tiny entries set to 0 in place."""
    matrix[matrix < _FLUSHED_BELOW] = 0
    return matrix
