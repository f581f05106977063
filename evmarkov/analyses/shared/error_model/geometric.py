"""The error of a mean under a matrix-geometric distribution, in which block k has the probabilities x_k = x_0 R^k.

    error    = relative * (the sum of the sizes of the terms that make the mean)
    relative = boundary_error + EPSILON * (mean_block + (down + up) / (down - up)) * (2 + sqrt(phases))

Both are estimates. `boundary_error` is that of the finite chain from which x_0 and the levels below it come: see
`stationary`. The rest is rounding. The size of a term is its absolute value, weighted by how often R enters it.

In test_geometric_errors.py the worst ratio of the true error to this one is 0.05. Its models are queues at loads from
0.1 to 1 - 1e-9, with up to 30 phases, and its measures are moments, probabilities and a function that is no polynomial.
For the probability of a far tail, up to 250 or more customers, it is 0.21.
"""

from __future__ import annotations

import math

from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON

# A function that is no polynomial is summed block by block, and what is left out is not in the error. So the sum ends
# only where the latest terms are a hundredth of EPSILON beside those before, and where so little probability is left
# that the function would have to grow by a factor of 1e9 to lift it to EPSILON. Both are choices.
_NEGLIGIBLE_TERMS = 1e-18
_NEGLIGIBLE_PROBABILITY = 1e-25

# Not far below this, probabilities lose digits to underflow, which begins at 2e-308.
_UNDERFLOW = 1e-290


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


def sum_has_ended(latest: float, previous: float, size: float, probability_left: float) -> bool:
    """Whether to sum no further blocks. `latest` and `previous` are the absolute sums of the last two runs."""
    if not math.isfinite(latest) or probability_left < _UNDERFLOW:
        return True
    dying_away = latest < previous and latest <= _NEGLIGIBLE_TERMS * size
    return probability_left < _NEGLIGIBLE_PROBABILITY and dying_away


def size_of_remainder(latest: float, size: float, probability_left: float) -> float:
    """What a sum that has ended leaves out: anything at all, if underflow ended it before its terms had died away."""
    if probability_left > _UNDERFLOW or latest <= _NEGLIGIBLE_TERMS * size:
        return 0.0
    return math.inf


def mean_error(relative: float, size: float) -> float:
    """The error of a mean whose terms have this size in all."""
    return float(relative * size)
