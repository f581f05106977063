"""The error of a mean under a matrix-geometric distribution, in which block k has the probabilities x_k = x_0 R^k.

    error    = relative * (the sum of the sizes of the terms that make the mean) + a bound on those left out
               + what the differences of a polynomial's rounded values lose
    relative = boundary_error + EPSILON * (mean_block + (down + up) / (down - up)) * (2 + sqrt(phases))

Both are estimates. `boundary_error` is that of the finite chain from which x_0 and the levels below it come: see
`stationary`. The rest is rounding. The size of a term is its absolute value, weighted by how often R enters it.

In test_geometric_errors.py the worst ratio of the true error to this one is 0.05. Its models are queues at loads from
0.1 to 1 - 1e-9, with up to 30 phases, and its measures are moments, probabilities and a function that is no polynomial.
For the probability of a far tail, up to 250 or more customers, it is 0.21.
"""

from __future__ import annotations

import math

import numpy as np

from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON

# A function that is no polynomial is summed block by block, and a bound on the rest joins the error. The sum ends where
# that is a hundredth of EPSILON beside the terms before. The bound is dear, so it waits until little probability is
# left. Both are choices.
_NEGLIGIBLE_TERMS = 1e-18
_NEGLIGIBLE_PROBABILITY = 1e-18

UNDERFLOW = 1e-290
"""Not far below this, probabilities lose digits to underflow, which begins at 2e-308."""

LEAST_PROBABILITY = 2e-323
"""A probability that has underflowed counts as this much: a few of the smallest floats."""

LEAST_RATIO = 1e-12
"""A smaller ratio between two blocks is found as a difference from 1, and so may be rounding."""

LOG_NOTHING = -750
"""A function that is only sampled is followed until the probabilities have this logarithm, which no float has."""


def relative_error(boundary_error: float, mean_block: float, up: float, down: float, phases: int) -> float:
    """The relative error of the probabilities. `up` and `down` are the drifts, and blocks are counted from 1.

    In an M/M/1 queue of load r, a relative change d in a rate changes 1 / (1 - r), the sum of all powers of R, by
    d r / (1 - r). Both `mean_block` and the quotient of the drifts are of that size there. With phases either can be
    the larger: the first where bursts make the queue long, the second where it is nearly unstable.

    An entry of R is made of sums over the phases, whose roundings add up like a random walk.
    """
    amplification = mean_block + (down + up) / (down - up)
    return boundary_error + EPSILON * amplification * (2 + math.sqrt(phases))


def size_of_blocks(absolute_sum: float, first_block: int, relative: float) -> float:
    """The size of the terms of a run of blocks. Each product with R on the way to them adds EPSILON to their error."""
    return absolute_sum * (1 + first_block * EPSILON / relative)


def size_of_difference(order: int, weights: Array, differences: Array) -> float:
    """The size of the term x R^j (I - R)^-(j + 1) D^j f, for j = `order`. Each of its j + 1 inverses adds its error."""
    return ((order + 1) * weights) @ abs(differences)


def roundings_of(values: Array) -> Array:
    """For each phase, the rounding of a function's values, which have a row for each block. Whole numbers have none."""
    is_exact = (values == np.rint(values)) & (abs(values) < 1 / EPSILON)
    return np.asarray(EPSILON * np.where(is_exact, 0, abs(values)).max(axis=0))


def cancelled(order: int, weights: Array, roundings: Array) -> float:
    """The error that those give the term of that order: each difference can double them."""
    return float(2.0**order * (weights @ roundings))


def may_end(latest: float, size: float, probability_left: float) -> bool:
    """Whether to look at the rest of a sum. `latest` is the absolute sum of the last run of blocks."""
    if not math.isfinite(latest) or probability_left <= LEAST_PROBABILITY:
        return True
    return probability_left < _NEGLIGIBLE_PROBABILITY and latest <= _NEGLIGIBLE_TERMS * size


def sum_has_ended(remainder: float, size: float, probability_left: float) -> bool:
    """Whether to sum no further blocks, given a bound on all of those."""
    if not math.isfinite(size) or probability_left <= LEAST_PROBABILITY:
        return True
    return remainder <= _NEGLIGIBLE_TERMS * size


def mean_error(relative: float, size: float) -> float:
    """The error of a mean whose terms have this size in all."""
    return float(relative * size)
